"""What stands for an output that is a distribution: its mean or its log density.

A model gives tensors. It passes each distribution to the current `Reading`, within its call for one
draw, and returns what that gives.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import constraints

from dgm_infer.priors.evaluation import support_of
from dgm_infer.priors.overrides import DENSITY, without_independent

Data = dict[str, Tensor]  # For some outputs `(*shape, 2)`: the values, and 1 where they are known.


class Reading:
    """Gives the mean, or NaN where there is none. That is what a plain call of a model returns.

    Attributes:
        shared, own: The `Data` that all draws have in common, and that with a row for each.
        is_random: Whether it draws random numbers.
    """

    is_random = False

    def __init__(self, shared: Data | None = None, own: Data | None = None) -> None:
        self.shared, self.own = shared or {}, own or {}

    def __call__(self, name: str, output: dist.Distribution, data: Data, like: Tensor) -> Tensor:
        """The variable `name`. `like` is a floating-point tensor that differs between draws."""
        with suppress(NotImplementedError, RuntimeError):  # `vmap` refuses some formulas.
            return output.mean
        return like.new_full(output.batch_shape + output.event_shape, torch.nan)

    def over_draws(self, mapper: Callable[..., Any], function: Any, *rows: Any) -> Any:
        """`mapper(function, *rows)`, where `function` takes one draw's `Data` first."""
        shared = self.shared
        return mapper(
            lambda own, *rest: function(shared | own, *rest),
            self.own,
            *rows,
            is_random=self.is_random,
        )

    def note_logits(self) -> None:
        """Called when a decoder returns a `Bernoulli`, whose logits then become its output."""


_CURRENT: ContextVar[Reading] = ContextVar("reading", default=Reading())  # noqa: B039
current_reading = _CURRENT.get


@contextmanager
def read_as(reading: Reading) -> Iterator[Any]:
    """While this lasts, models pass their distributions to `reading`."""
    token = _CURRENT.set(reading)
    try:
        yield reading
    finally:
        _CURRENT.reset(token)


class DistributionShape(NamedTuple):
    """A distribution's name, the axes of one of its events, and its support if that is fixed."""

    name: str
    event_axes: int
    support: constraints.Constraint | None


class ShapeReading(Reading):
    """Notes the shape of each distribution in `found`, and whether the output `is_logits`."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, DistributionShape] = {}
        self.is_logits = False

    def __call__(self, name: str, output: dist.Distribution, data: Data, like: Tensor) -> Tensor:
        inner = without_independent(output, unless_overridden=DENSITY)
        support = support_of(inner)
        if support is not None and not all(
            isinstance(x, int | float) for x in vars(support).values()
        ):
            is_whole = support.is_discrete and not support.event_dim
            support = constraints.integer_interval(-(2**53), 2**53) if is_whole else None
        self.found[name] = DistributionShape(type(inner).__name__, len(inner.event_shape), support)
        return super().__call__(name, output, data, like)

    def note_logits(self) -> None:
        self.is_logits = True


class LogDensities(Reading):
    """Gives the log density of each event of the data, and 0 where it is missing.

    Args:
        with_gaps: The outputs of which some data are missing.
    """

    def __init__(self, shared: Data, own: Data, with_gaps: set[str]) -> None:
        super().__init__(shared, own)
        self._with_gaps = with_gaps

    def __call__(self, name: str, output: dist.Distribution, data: Data, like: Tensor) -> Tensor:
        if name not in data:
            return super().__call__(name, output, data, like)
        output = without_independent(output, unless_overridden=DENSITY)
        values, flags = data[name].unbind(-1)
        support = support_of(output)
        if name in self._with_gaps:
            values = values.where(flags > 0, _possible_value(output, support, values))
        log_densities = output.log_prob(values)
        if support is not None and not constraints.is_dependent(support):
            log_densities = log_densities.where(support.check(values), -torch.inf)
        if name not in self._with_gaps:
            return log_densities
        is_known = (
            flags.reshape(*flags.shape[: flags.ndim - len(output.event_shape)], -1)[..., 0] > 0
        )
        return log_densities.where(is_known, 0.0)


def _possible_value(output: dist.Distribution, support: Any, like: Tensor) -> Tensor:
    """A value with a finite log density, to stand in for one that is missing."""
    zeros = torch.zeros_like(like)
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        parts = output.component_distribution  # type: ignore[attr-defined]
        axis = -1 - len(output.event_shape)
        every = zeros.unsqueeze(axis).expand(parts.batch_shape + parts.event_shape)
        return _possible_value(parts, support.base_constraint, every).select(axis, 0)
    if support is None or support.is_discrete:
        if support is constraints.one_hot:
            return torch.cat([zeros[..., :1] + 1, zeros[..., 1:]], dim=-1)
        return zeros + getattr(support, "lower_bound", 0)
    transform = dist.transform_to(support)
    return transform(like.new_zeros(transform.inverse_shape(like.shape))).detach()
