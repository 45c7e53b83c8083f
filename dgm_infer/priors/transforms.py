"""Apply the transforms of a `TransformedDistribution` without losing its tails.

Powers, logarithms and logits magnify the rounding of a number near 0 or 1. So they are applied to
a `Scaled` or an `Odds`. Any other transform, or one that overrides torch's, is called as it is.
The result is kept off the bounds of its support, where rounding would put it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import logsigmoid

from dgm_infer.jit.torch_internals import TRANSFORM_METHODS
from dgm_infer.priors import tails
from dgm_infer.priors.overrides import overridden, torch_class
from dgm_infer.priors.tails import Number, Odds, Scaled, to_tensor

Bound = Tensor | float | None
METHODS = ("__call__", "inv", *TRANSFORM_METHODS)  # These define a transform.
_Inverse = type(dist.ExpTransform().inv)
_KINDS: dict[type, str] = {
    dist.ExpTransform: "exp",
    dist.SigmoidTransform: "sigmoid",
    dist.PowerTransform: "power",
    dist.AffineTransform: "affine",
    dist.SoftplusTransform: "softplus",
    dist.TanhTransform: "tanh",
    dist.ComposeTransform: "compose",
}
_INVERSES = {"exp": "log", "sigmoid": "logit"}
MAGNIFYING = {"power", "log", "logit"}  # The kinds that magnify rounding near 0 or 1.


class Bounds(NamedTuple):
    """The ends of the range of a prior's values. `None` is an end that is infinite or unknown.

    Attributes:
        direction: Positive where `first` is the lower end, and negative where it is the upper.
    """

    first: Bound = None
    last: Bound = None
    direction: Tensor | float = 1.0

    @property
    def is_positive(self) -> bool:
        """Whether the lower end is known to be zero."""
        return _is_number(self.first, 0) and _is_number(self.direction, 1)

    def after(self, transform: dist.Transform) -> "Bounds":
        """The bounds of the values after `transform`."""
        kind = kind_of(transform)
        if isinstance(transform, dist.AffineTransform) and kind:
            loc, scale = transform.loc, transform.scale
            first, last = (None if end is None else loc + scale * end for end in self[:2])
            direction = self.direction * scale
            if not isinstance(direction, Tensor):
                direction = math.copysign(1, direction)
            return Bounds(first, last, direction)
        if kind == "exp" and self.is_positive:
            return Bounds(1.0)
        if kind in ("exp", "softplus") or (kind == "power" and self.is_positive):
            return POSITIVE
        return {"sigmoid": UNIT, "tanh": Bounds(-1.0, 1.0)}.get(kind or "", Bounds())

    def simplified(self) -> "Bounds":
        """`POSITIVE`, the common and fast case, if the tensors' values equal it; else `self`."""
        if self.first is None or self.last is not None:
            return self
        conditions = (self.first == 0, self.direction > 0)
        return POSITIVE if all(torch.as_tensor(each).all() for each in conditions) else self

    def inside(self, x: Tensor) -> Tensor:
        """`x`, with values that have rounded onto a bound moved to the next number."""
        if self.is_positive:
            if self.last is None:
                return tails.clamp_positive(x)
            if _is_number(self.last, 1):
                return tails.clamp_fraction(x)
        for end, inward in ((self.first, self.direction), (self.last, -self.direction)):
            if end is not None:
                x = _moved_off_bound(x, _tensor_like(end, x), _tensor_like(inward, x).sign())
        return x


POSITIVE, NEGATIVE, UNIT = Bounds(0.0), Bounds(0.0, None, -1.0), Bounds(0.0, 1.0)


def _tensor_like(value: Tensor | float, x: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().to(x)
    return torch.full((), value, dtype=x.dtype, device=x.device)


def _moved_off_bound(x: Tensor, bound: Tensor, inward: Tensor) -> Tensor:
    gap = (x.detach() - bound) * inward
    least = tails.clamp_positive(tails.rounding_at(bound))
    # Only what is within rounding moves, in case a transform's parameters have changed since.
    return x + inward * torch.where(gap.abs() < least, least - gap, 0)


def chained(
    bounds: Bounds, transforms: list[dist.Transform], is_fixed: bool
) -> Callable[[Number], Tensor]:
    """A function that applies `transforms` to values within `bounds`, and rounds the result.

    The values of the transforms' tensors are read only if `is_fixed`.
    """
    steps = [_step_for(each) for each in transforms]
    if transforms and kind_of(transforms[-1]) == "exp":  # Nothing follows that needs its logarithm.
        steps[-1] = lambda x: to_tensor(x).exp()
    for transform in transforms:
        bounds = bounds.after(transform)
        if is_fixed:
            bounds = bounds.simplified()

    def finish(x: Number) -> Tensor:
        for step in steps:
            x = step(x)
        return bounds.inside(to_tensor(x))

    return finish


def kind_of(transform: dist.Transform) -> str | None:
    """What `transform` computes, such as "exp", or `None` if it is overridden or unknown."""
    if overridden(transform, METHODS):
        return None
    if torch_class(transform) is _Inverse:
        return _INVERSES.get(kind_of(transform.inv) or "")
    return _KINDS.get(torch_class(transform))


def applied_by(prior: dist.Distribution) -> list[dist.Transform]:
    """The transforms that `prior` applies to its base distribution, if it has one."""
    return _flattened(prior.transforms) if isinstance(prior, dist.TransformedDistribution) else []


def _flattened(transforms: Sequence[dist.Transform]) -> list[dist.Transform]:
    """`transforms`, with each `ComposeTransform` replaced by its parts."""
    parts: list[dist.Transform] = []
    for each in transforms:
        is_composed = isinstance(each, dist.ComposeTransform) and kind_of(each) == "compose"
        parts += _flattened(vars(each)["parts"]) if is_composed else [each]
    return parts


def _step_for(transform: dist.Transform) -> Callable[[Number], Number]:
    """`transform` as a closure, since one that caches or holds weak references resists copying."""
    kind = kind_of(transform)

    def step(x: Number) -> Number:
        if isinstance(x, Odds) and kind in MAGNIFYING:
            if kind == "logit":
                return x.logit
            if kind == "log":
                return logsigmoid(x.logit)
            x = Scaled.exp(logsigmoid(x.logit))
        if isinstance(x, Scaled):
            if kind == "log":
                return x.log()
            if kind == "logit":
                return x.log() - torch.log1p(-tails.clamp_fraction(x.value()))
            if isinstance(transform, dist.PowerTransform) and kind:
                return x.power(transform.exponent)
        if isinstance(transform, dist.AffineTransform) and kind:
            return _affine(x, transform)
        if kind == "exp":
            return Scaled.exp(to_tensor(x))
        return Odds(to_tensor(x)) if kind == "sigmoid" else transform(to_tensor(x))

    return step


def _affine(x: Number, transform: dist.AffineTransform) -> Number:
    if isinstance(x, Odds) and is_reflection(transform):
        return Odds(-x.logit)
    if isinstance(x, Scaled) and _is_number(transform.loc, 0):
        return x.times(transform.scale)
    return transform(to_tensor(x))


def is_reflection(transform: dist.Transform) -> bool:
    """Whether `transform` is `1 - x`."""
    if not isinstance(transform, dist.AffineTransform) or not kind_of(transform):
        return False
    return _is_number(transform.loc, 1) and _is_number(transform.scale, -1)


def _is_number(value: Tensor | float | None, number: float) -> bool:
    """Whether `value` is that Python number. A tensor is not read, since it may be batched."""
    return not isinstance(value, Tensor) and value == number
