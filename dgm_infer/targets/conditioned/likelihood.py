"""A likelihood that the user writes as a function of one draw."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import vmap

from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import Placement, working_copy
from dgm_infer.generators.decoder import as_module
from dgm_infer.jit.isolation import Isolation, working_row

COMPLEX = "`{}` returned complex numbers. Return real ones, as `abs` and `real` give."


@contextmanager
def explaining_failure() -> Iterator[None]:
    """Turn an exception from the user's `likelihood` into a `ModelError` with advice."""
    try:
        yield
    except Exception as error:
        raise ModelError(
            f"`likelihood` failed with {type(error).__name__}: {error}\nIt takes `(predicted, "
            "observed)`, each the known entries of one draw, and returns log densities. It runs "
            "under `vmap`, so it cannot branch on values; if a distribution's own checks do, give "
            "that `validate_args=False`."
        ) from error


class ComplexSides(NamedTuple):
    """Which sides of a comparison are complex. If either is, both hold real and imaginary parts."""

    predicted: bool = False
    observed: bool = False


def imaginary_rounding(values: Tensor) -> Tensor:
    """The largest imaginary parts with which complex `values` still count as real."""
    return 1e-4 * (1 + values.real.abs())


def as_log_density(name: str, values: object, like: Tensor) -> Tensor:
    """What the user's function `name` returned, as real log densities.

    Booleans say where the density is not zero, so true is 0 and false is -inf.
    """
    if not isinstance(values, Tensor):
        raise ModelError(f"`{name}` returned a {type(values).__name__}. Return a tensor.")
    if values.dtype == torch.bool:
        return torch.zeros_like(values, dtype=like.dtype).where(values, -torch.inf)
    if values.is_complex():
        # A product with a conjugate is real but for rounding. Anything else has no density.
        return values.real.where(values.imag.abs() <= imaginary_rounding(values), torch.nan)
    return values if values.is_floating_point() else values.to(like.dtype)


def violations_in(log_densities: Tensor) -> Tensor:
    """How many along the last axis are not finite, as floats."""
    return torch.ones_like(log_densities).where(~log_densities.isfinite(), 0.0).sum(-1)


class _Total(nn.Module):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], sides: ComplexSides) -> None:
        super().__init__()
        self.function, self.sides = as_module(function), sides
        self.guard = Guard()

    def forward(self, pairs: Tensor) -> Tensor:
        """Log likelihoods `(chain,)`, from `(chain, 2, m)`: predictions, and then data."""
        return vmap(self._guarded)(*pairs.unbind(1))

    def by_problem(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return vmap(vmap(self._guarded, in_dims=(0, None)))(predicted, observed).flatten()

    def violations(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """With the shapes of `by_problem`, how many of the log densities are not finite."""

        def count(*pair: Tensor) -> Tensor:
            return violations_in(as_log_density("likelihood", self.call(*pair), pair[0]).flatten())

        one_draw = partial(self.guard.run, count)
        return vmap(vmap(one_draw, in_dims=(0, None)))(predicted, observed).flatten()

    def _guarded(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return self.guard.run(self._one_draw, predicted, observed)

    def _one_draw(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return as_log_density("likelihood", self.call(predicted, observed), predicted).sum()

    def call(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """What the user's function gives for one draw."""
        given = [predicted.clone(), observed.clone()]  # The function may write to them.
        if any(self.sides):
            pairs = zip(given, self.sides, strict=True)
            given = [torch.complex(x[::2], x[1::2]) if both else x[::2] for x, both in pairs]
        return self.function(*given)


class UserLikelihood:
    """A working copy of `function`, tried on `predicted` `(n, m)` and `observed` `(m,)`.

    Attributes:
        is_float64: Whether it returns float64, whatever the run's precision.
        looks_like_a_test: Whether the probe saw it give what booleans cast to numbers would.
        violations: From the last two arguments of a call, how many terms are not finite.
        raised: What it first raised at a likely point, if anything.
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        sides: ComplexSides,
        predicted: Tensor,
        observed: Tensor,
    ) -> None:
        placement = Placement(predicted.device, predicted.dtype)
        self._total = working_copy(_Total(function, sides), placement)
        usable = predicted.where(predicted.isfinite(), observed)
        example = torch.stack([usable, observed.expand_as(usable)], dim=1)
        with explaining_failure():
            self.placed = Placed[Tensor](
                self._total, placement, example, guards=True, keeps_float64=True
            )
        self._example = working_row(example, self.placed.example_output)
        self.is_float64 = self.placed.example_output.dtype == torch.float64
        self._by_problem = self.placed.running(self._total.by_problem)
        self.violations = self.placed.running(self._total.violations)
        self.looks_like_a_test = False
        self.raised: str | None = None

    def __call__(self, inputs: Tensor, predicted: Tensor, observed: Tensor) -> Tensor:
        """Log likelihoods `(problem × chain,)` of `predicted` `(problem, chain, m)`.

        `observed` is `(problem, m)`. `inputs` only tell a likely point's error from a divergence.
        """
        try:
            return self._by_problem(predicted, observed).to(predicted.dtype)
        except Exception as error:
            pairs = torch.stack([predicted, observed[:, None].expand_as(predicted)], dim=2)
            # Problems may differ in their number of entries, so the example is fitted to these.
            places = torch.arange(pairs.shape[-1], device=pairs.device) % self._example.shape[-1]
            isolation = Isolation(
                lambda _, rows: self.placed(rows), inputs[:1], self._example[..., places]
            )
            totals = isolation.recover(error, inputs, pairs.flatten(0, 1))
            self.raised = self.raised or isolation.raised
            return totals.to(predicted.dtype)

    def explain(self, predicted: Tensor, observed: Tensor) -> None:
        """Raise what torch has to say of one draw at which the likelihood is NaN, if anything."""
        with explaining_failure():
            values = self.placed.running(self._total.call)(predicted, observed)
        if values.is_complex():
            raise ModelError(COMPLEX.format("likelihood"))
