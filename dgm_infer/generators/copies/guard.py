"""Turn torch's checks on one draw into NaN for that draw, where they would raise for the batch.

A distribution validates its parameters and values, and a factorisation its matrix. One chain that
strays would then stop them all, and a check that branches on values also prevents recording.
"""

import inspect
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Geometric, constraints
from torch.overrides import TorchFunctionMode

from dgm_infer.jit.torch_internals import VALIDATION_NAME
from dgm_infer.jit.trees import tree_leaves, tree_map
from dgm_infer.priors.formulas import log_cdf

# The forms that report failure in a last output, in place of raising.
NON_RAISING: dict[Any, Callable[..., Any]] = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
}
NEED_FINITE_INPUT = {
    torch.linalg.eigh, torch.linalg.eigvalsh, torch.linalg.pinv, torch.linalg.svd,
    torch.linalg.svdvals,
}  # fmt: skip
BRANCHING_CHECKS = Geometric.__module__, constraints.__name__


class Guard(nn.Module):
    """Calls a function of one draw. Once active, a draw that fails a check gives NaN.

    Attributes:
        is_active: False until a run sets it, so that a direct call raises as torch does.
        has_checks: Whether an active call has met any check, or a function that it replaces.
        factorises: Whether one of those was a factorisation's.
        reports_factorisations: Whether a failed factorisation raises all the same.
    """

    def __init__(self) -> None:
        super().__init__()
        self.is_active = False
        self.has_checks = False
        self.factorises = False
        self.reports_factorisations = False

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """`function(*args, **kwargs)`, called inside the `vmap` over draws."""
        if not self.is_active:
            return function(*args, **kwargs)
        with _Checks(self.reports_factorisations) as checks:
            output = function(*args, **kwargs)
        self.has_checks |= checks.has_replaced
        if not checks.passed:
            return output
        self.has_checks = True
        self.factorises |= checks.factorises
        if not all(_can_be_nan(each) for each in tree_leaves(output)):
            return function(*args, **kwargs)
        passed = reduce(torch.logical_and, (each.reshape(-1).all(0) for each in checks.passed))
        return tree_map(lambda value: value.where(passed, torch.nan), output)


def is_branching_check() -> bool:
    """Whether the caller is one of torch's checks that use a plain `if`, as a covariance's does."""
    frames = islice(traceback.walk_stack(inspect.currentframe()), 8)
    return any(frame.f_globals.get("__name__") in BRANCHING_CHECKS for frame, _ in frames)


def is_close(
    input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Tensor:
    """`torch.isclose`, over which `vmap` would loop with a warning."""
    is_near = ((input - other).abs() <= atol + rtol * other.abs()) & other.isfinite()
    return (input == other) | is_near | (input.isnan() & other.isnan() & equal_nan)


def guards_in(module: nn.Module) -> list[Guard]:
    """Every `Guard` among the submodules of `module`."""
    return [part for part in module.modules() if isinstance(part, Guard)]


@contextmanager
def reporting_factorisations(guards: Sequence[Guard]) -> Iterator[None]:
    """While this lasts, a factorisation that fails raises as it would without `guards`."""
    for guard in guards:
        guard.reports_factorisations = True
    try:
        yield
    finally:
        for guard in guards:
            guard.reports_factorisations = False


def _can_be_nan(value: object) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


class _Checks(TorchFunctionMode):
    def __init__(self, reports_factorisations: bool) -> None:
        super().__init__()
        self.passed: list[Tensor] = []
        self.factorises = self.has_replaced = False
        self._reports_factorisations = reports_factorisations

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == VALIDATION_NAME or (name == "__bool__" and is_branching_check()):
            self.passed.append(args[0])
            return True
        if func is torch.special.log_ndtr and not options:  # `vmap` would loop over the draws.
            self.has_replaced = True
            return log_cdf(*args)
        if func is torch.isclose:
            return is_close(*args, **options)
        if func in NON_RAISING and "out" not in options and not self._reports_factorisations:
            self.factorises = True
            value, info = NON_RAISING[func](*args, **options)
            self.passed.append(info == 0)
            return value
        if func in NEED_FINITE_INPUT and args:
            self.passed.append(is_finite := args[0].isfinite())
            return func(args[0].where(is_finite, 0.0), *args[1:], **options)
        return func(*args, **options)
