"""The functions of a `Density`, made ready to run on flat points."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import Placement, working_copy
from dgm_infer.generators.decoder import as_module
from dgm_infer.jit.isolation import Isolation
from dgm_infer.probing.faults import RANDOM, is_random, mend_nan_gradients
from dgm_infer.targets.conditioned.likelihood import COMPLEX, as_log_density, imaginary_rounding

Function = Callable[[Tensor], Tensor]
SUPPORT = (
    "If `x` can leave a distribution's support, return -inf there, or write the density in "
    "unconstrained coordinates."
)
PLAUSIBLE = 1e3  # Exceptions are reported within this many times the size of the first points.
MOST_PROBES, PROBE_NUMBERS = 48, 2**16  # Limits on the points tried, and on their total size.


class _Pointwise(nn.Module):
    """A function of a batch, called on one point at a time so that a `Guard` can watch it."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function, self.guard = as_module(function), Guard()

    def forward(self, points: Tensor) -> Tensor:
        return vmap(lambda point: self.guard.run(self.function, point[None])[0])(points)


class PointFunction:
    """A working copy of the user's function `name`, for flat points like the three of `example`.

    It is NaN at a point where the function raises.

    Args:
        is_log_density: Whether it must give one number for each point, and may give booleans.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        shape: tuple[int, ...],
        example: Tensor,
        is_log_density: bool = False,
    ) -> None:
        self._name, self._shape, self._is_log_density = name, shape, is_log_density
        placement = Placement(example.device, example.dtype)
        points = example.reshape(3, *shape)
        self._expected = (
            f"Write it for `x` of shape (..., *{shape}), keeping the leading axes apart."
        )
        try:
            module = working_copy(as_module(function), placement)
            self.placed = Placed[Any](module, placement, points)
            self._check(example)
        except ModelError:
            raise
        except Exception as error:
            advice = SUPPORT if "support" in str(error) else self._expected
            raise ModelError(
                f"`{name}` failed with {type(error).__name__}: {error}\n{advice}"
            ) from error
        self._guard_checks(function, points)
        plausible = PLAUSIBLE * (1 + float(example.abs().max()))
        self.isolation = Isolation(self.call, example[:1], plausible=plausible)
        mend_nan_gradients(self.call, _points_around(example), [self.placed])

    def __call__(self, flat: Tensor) -> Tensor:
        return self.isolation(flat)

    def call(self, flat: Tensor) -> Tensor:
        """The function's values. Unlike a plain call, this raises if the function does."""
        values = self.placed(flat.reshape(-1, *self._shape).clone())
        if self._is_log_density:
            values = as_log_density(self._name, values, flat)
        return values.real.to(flat.dtype)

    @torch.no_grad()
    def _check(self, example: Tensor) -> None:
        name, first = self._name, self.placed.example_output
        if not isinstance(first, Tensor):
            raise ModelError(f"`{name}` returned a {type(first).__name__}. Return a tensor.")
        if first.is_complex() and (first.imag.abs() > imaginary_rounding(first)).any():
            raise ModelError(COMPLEX.format(name))
        whole, part = self.call(example), self.call(example[1:])
        is_scalar = whole.numel() == 3 or not self._is_log_density
        if (whole.shape[:1], part.shape[:1]) != ((3,), (2,)) or not is_scalar:
            one_each = " Return one number for each point." if self._is_log_density else ""
            raise ModelError(
                f"`{name}` gave shape {tuple(part.shape)} for 2 points. {self._expected}{one_each}"
            )
        slack = torch.finfo(torch.float32).eps ** 0.5
        if not torch.allclose(whole[1:], part, slack, slack, equal_nan=True):
            raise ModelError(
                f"`{name}` gave other values for the same points, so it is random or mixes the "
                f"points of a batch. {self._expected}"
            )
        if whole.numel() and is_random(self.call, example):
            raise ModelError(RANDOM.format(f"`{name}`"))

    def _guard_checks(self, function: Function, points: Tensor) -> None:
        """Run point by point, if the function has checks that one chain might fail."""
        placement, expected = self.placed.placement, self.placed.example_output
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            module = working_copy(_Pointwise(function), placement)
            guarded = Placed[Any](module, placement, points, guards=True)
            if module.guard.is_active:
                torch.testing.assert_close(guarded.example_output, expected, equal_nan=True)
                self.placed = guarded


def _points_around(example: Tensor) -> Tensor:
    """Points at distances of about 1 and 10 from the first of `example`."""
    count = max(2, min(MOST_PROBES, PROBE_NUMBERS // example.shape[1]))
    shifts = probe_inputs(count, example.shape[1], Placement(example.device, example.dtype))
    shifts[::2] *= 10
    return example[0] + shifts


def has_gradient(function: Function, example: Tensor) -> bool:
    """Whether autograd can differentiate `function` at `example`, or `function` is constant."""
    points = example.clone().requires_grad_()
    try:
        if (values := function(points)).requires_grad:
            return torch.autograd.grad(values.sum(), points)[0] is not None
    except RuntimeError:
        return False
    finite = values[values.isfinite()]
    return bool((finite == finite[:1]).all())
