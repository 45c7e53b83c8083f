"""Keep a prior's values off the bounds of its support, where rounding would put them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from dgm_infer.priors.tails import fraction, positive, rounding_at
from dgm_infer.priors.transforms import is_number, kind_of

Bound = Tensor | float | None


class Bounds(NamedTuple):
    """The ends of the values' range. `None` is an end that is infinite or unknown.

    Attributes:
        direction: Positive where `first` is the lower end, and negative where it is the upper.
    """

    first: Bound = None
    last: Bound = None
    direction: Tensor | float = 1.0

    @property
    def is_positive(self) -> bool:
        """Whether the lower end is known to be zero."""
        return is_number(self.first, 0) and is_number(self.direction, 1)

    def after(self, transform: dist.Transform) -> "Bounds":
        """The bounds of the transformed values."""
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
        """Reads the tensors among them, to find the commonest case, which is the fastest."""
        if self.first is None or self.last is not None:
            return self
        conditions = (self.first == 0, self.direction > 0)
        return POSITIVE if all(torch.as_tensor(each).all() for each in conditions) else self

    def inside(self, x: Tensor) -> Tensor:
        """`x`, with values that have rounded onto a bound moved to the next number."""
        if self.is_positive:
            if self.last is None:
                return positive(x)
            if is_number(self.last, 1):
                return fraction(x)
        for end, inward in ((self.first, self.direction), (self.last, -self.direction)):
            if end is not None:
                x = _off(x, _beside(end, x), _beside(inward, x).sign())
        return x


POSITIVE, NEGATIVE, UNIT = Bounds(0.0), Bounds(0.0, None, -1.0), Bounds(0.0, 1.0)


def _beside(value: Tensor | float, x: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().to(x)
    return torch.full((), value, dtype=x.dtype, device=x.device)


def _off(x: Tensor, bound: Tensor, inward: Tensor) -> Tensor:
    gap, least = (x.detach() - bound) * inward, positive(rounding_at(bound))
    # Only what is within rounding moves, in case a transform's parameters have changed since.
    return x + inward * torch.where(gap.abs() < least, least - gap, 0)
