"""Normal tail probabilities, and numbers too small or too near a bound for floating point."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

ROOT_TWO = math.sqrt(2)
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


def plain(number: Number) -> Tensor:
    """The value, rounded to floating point."""
    return number if isinstance(number, Tensor) else number.value()


def cdf(u: Tensor) -> Tensor:
    """Φ(u)."""
    return torch.erfc(-u / ROOT_TWO) / 2


def sign(u: Tensor) -> Tensor:
    """The sign, but 1 at zero, so that `u * sign(u)` has a slope there."""
    return 1 - 2 * (u < 0).to(u.dtype)


def log_cdf(u: Tensor) -> Tensor:
    """log Φ(u), accurate in both tails."""
    # `torch.special.log_ndtr` has no batching rule, so `vmap` would loop over it.
    low, high = torch.where(u < 0, u, 0), torch.where(u < 0, 0, u)
    below = torch.log(torch.special.erfcx(-low / ROOT_TWO) / 2) - low.square() / 2
    return torch.where(u < 0, below, torch.log1p(-cdf(-high)))


def tail_start(u: Tensor) -> float:
    """The size of input up to which the cube of a tail probability does not underflow."""
    return 20.0 if u.dtype == torch.float64 else 6.5


def cut_lower_tail(u: Tensor) -> tuple[Tensor, Tensor]:
    """`near`, which is `u` held at the start of the lower tail, and `log Φ(u) - log Φ(near)`.

    A quantile that is proportional to Φ(u) in that tail is its value at `near`, times this factor.
    """
    start, square = tail_start(u), u * u
    depth = square + _inverse_mills_squared(square).log()
    beyond = (start**2 + math.log(_inverse_mills_squared(start**2)) - depth) / 2
    is_far = u < -start
    return torch.where(is_far, -start, u), torch.where(is_far, beyond, 0)


def _inverse_mills_squared(square: Any) -> Any:
    """(φ(u) / Φ(-|u|))² from u², within a share 39 / u⁸: a Padé form of the asymptotic series.

    It compiles to far fewer steps than `erfcx`.
    """
    return square + 2 - 3 / (square + 16 / 3)


def positive(x: Tensor) -> Tensor:
    """`x`, or the smallest normal number where it has underflowed."""
    return x.clamp(min=torch.finfo(x.dtype).tiny)


def fraction(x: Tensor) -> Tensor:
    """`x`, kept strictly between 0 and 1."""
    limits = torch.finfo(x.dtype)
    return x.clamp(limits.tiny, 1 - limits.eps / 2)


def away_from(bound: Tensor, gap: Tensor) -> Tensor:
    """A distance from `bound`, widened where adding it would round to the bound itself.

    Beside a bound other than zero, the derivative stays that of the true distance.
    """
    gap = positive(gap)
    return gap + (rounding_at(bound) - gap.detach()).clamp(min=0)


def rounding_at(bound: Tensor) -> Tensor:
    """0.6 to 1.2 units in the last place: added to `bound`, it gives the neighbouring number."""
    return 0.6 * torch.finfo(bound.dtype).eps * bound.detach().abs()
