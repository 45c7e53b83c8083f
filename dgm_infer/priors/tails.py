"""Numbers far in a tail, which are too small or too near a bound for floating point."""

from typing import NamedTuple

import torch
from torch import Tensor

MODERATE_LOG = 20.0  # `Scaled.exp` keeps a logarithm up to this size in the head.


class Scaled(NamedTuple):
    """The number `head * exp(log_factor)`.

    The factor is one except far in a tail. There it holds what would make the head, or a
    derivative of a power or logarithm of the head, underflow or overflow.
    """

    head: Tensor
    log_factor: Tensor

    @classmethod
    def exp(cls, log: Tensor) -> "Scaled":
        moderate = log.detach().clamp(-MODERATE_LOG, MODERATE_LOG)
        return cls(moderate.exp(), log - moderate)

    def times(self, scale: Tensor | float) -> "Scaled":
        return Scaled(scale * self.head, self.log_factor)

    def power(self, exponent: Tensor) -> "Scaled":
        return Scaled(self.head.pow(exponent), self.log_factor * exponent)

    def log(self) -> Tensor:
        return self.head.log() + self.log_factor

    def value(self) -> Tensor:
        return self.head * self.log_factor.exp()


class Odds(NamedTuple):
    """A number between 0 and 1, held as its logit."""

    logit: Tensor

    def value(self) -> Tensor:
        return self.logit.sigmoid()


Number = Tensor | Scaled | Odds


def to_tensor(number: Number) -> Tensor:
    """The value of `number`, rounded to floating point."""
    return number if isinstance(number, Tensor) else number.value()


def sign(u: Tensor) -> Tensor:
    """The sign, but 1 at zero, so that `u * sign(u)` has a slope there."""
    return 1 - 2 * (u < 0).to(u.dtype)


def clamp_positive(x: Tensor) -> Tensor:
    """`x`, or the smallest normal number where it has underflowed."""
    return x.clamp(min=torch.finfo(x.dtype).tiny)


def clamp_fraction(x: Tensor) -> Tensor:
    """`x`, kept strictly between 0 and 1."""
    limits = torch.finfo(x.dtype)
    return x.clamp(limits.tiny, 1 - limits.eps / 2)


def widened_gap(bound: Tensor, gap: Tensor) -> Tensor:
    """The distance `gap` from `bound`, widened where adding it would round to the bound itself.

    Beside a bound other than zero, the derivative stays that of the true distance.
    """
    gap = clamp_positive(gap)
    return gap + (rounding_at(bound) - gap.detach()).clamp(min=0)


def rounding_at(bound: Tensor) -> Tensor:
    """0.6 to 1.2 units in the last place of `bound`: adding it gives the neighbouring number."""
    return 0.6 * torch.finfo(bound.dtype).eps * bound.detach().abs()
