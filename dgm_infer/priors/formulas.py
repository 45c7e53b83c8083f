"""Quantile functions at Φ(u) for standard-normal `u`, in closed form or from a table's value.

Written as `icdf(Φ(u))` they break once Φ(u) rounds to one, near u = 5 in float32. So each uses
whichever tail probability is small, and its logarithm where that would underflow.
"""

import math
from typing import Any

import torch
from torch import Tensor

from dgm_infer.priors.special import erfc, erfcx, ndtri
from dgm_infer.priors.tails import Scaled, sign, widened_gap

ROOT_TWO = math.sqrt(2)


def cdf(u: Tensor) -> Tensor:
    """Φ(u)."""
    return erfc(-u / ROOT_TWO) / 2


def log_cdf(u: Tensor) -> Tensor:
    """log Φ(u), accurate in both tails."""
    # `torch.special.log_ndtr` has no batching rule, so `vmap` would loop over it.
    low, high = torch.where(u < 0, u, 0), torch.where(u < 0, 0, u)
    below = torch.log(erfcx(-low / ROOT_TWO) / 2) - low.square() / 2
    return torch.where(u < 0, below, torch.log1p(-cdf(-high)))


def tail_start(u: Tensor) -> float:
    """The largest `|u|` at which the cube of the tail probability does not underflow."""
    return 20.0 if u.dtype == torch.float64 else 6.5


def cut_lower_tail(u: Tensor) -> tuple[Tensor, Tensor]:
    """`near`, which is `u` clamped at `-tail_start(u)`, and `log Φ(u) - log Φ(near)`.

    A quantile that is proportional to Φ(u) in that tail is its value at `near`, times this factor.
    """
    start = tail_start(u)
    square = u * u
    depth = square + _inverse_mills_squared(square).log()
    beyond = (start**2 + math.log(_inverse_mills_squared(start**2)) - depth) / 2
    is_far = u < -start
    return torch.where(is_far, -start, u), torch.where(is_far, beyond, 0)


def _inverse_mills_squared(square: Any) -> Any:
    """(φ(u) / Φ(-|u|))² from u², to a relative 39 / u⁸: a Padé form of the asymptotic series.

    It compiles to far fewer steps than `erfcx`.
    """
    return square + 2 - 3 / (square + 16 / 3)


def normal(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    return loc + scale * u


def multivariate_normal(u: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
    return loc + torch.einsum("...ij,...j->...i", scale_tril, u)


def uniform(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    side = sign(u)
    bound = torch.where(u < 0, low, high)
    return bound - side * widened_gap(bound, (high - low) * cdf(-u * side))


def scaled_uniform(u: Tensor, low: Tensor, high: Tensor) -> Scaled:
    """A uniform for a power or logarithm to take, which would magnify rounding beside zero."""
    near, log_factor = cut_lower_tail(u)
    from_zero = low == 0
    head = uniform(torch.where(from_zero, near, u), low, high)
    return Scaled(head, torch.where(from_zero, log_factor, 0))


def log_of_unit(u: Tensor, *ends: Tensor) -> Tensor:
    """The logarithm of a uniform on (0, 1)."""
    return log_cdf(u)


def logit_of_unit(u: Tensor, *ends: Tensor) -> Tensor:
    return log_cdf(u) - log_cdf(-u)


def log_of_uniform(u: Tensor, low: Tensor, high: Tensor) -> Scaled:
    is_unit = (low == 0) & (high == 1)
    head, log_factor = scaled_exponential(-u, 1.0)
    head = torch.where(is_unit, -head, scaled_uniform(u, low, high).log())
    return Scaled(head, torch.where(is_unit, log_factor, 0))


def logit_of_uniform(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return scaled_uniform(u, low, high).log() - scaled_uniform(-u, 1 - high, 1 - low).log()


def exponential(u: Tensor, rate: Tensor | float) -> Tensor:
    return -log_cdf(-u) / rate


def scaled_exponential(u: Tensor, rate: Tensor | float) -> Scaled:
    near, log_factor = cut_lower_tail(u)
    return Scaled(exponential(near, rate), log_factor)


def laplace(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    side = sign(u)
    return loc - scale * side * (math.log(2) + log_cdf(-u * side))


def gumbel(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    return loc - scale * scaled_exponential(-u, 1.0).log()


def kumaraswamy(u: Tensor, a: Tensor, b: Tensor) -> Scaled:
    near, log_factor = cut_lower_tail(u)
    return Scaled(-torch.expm1(log_cdf(-near) / b), log_factor).power(1 / a)


def cauchy(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    near, log_factor = cut_lower_tail(-u * sign(u))
    head = scale * torch.sin(math.pi / 2 * torch.erf(u / ROOT_TWO)) / (math.pi * cdf(near)).sin()
    return loc + Scaled(head, -log_factor).value()


def half_cauchy(u: Tensor, scale: Tensor) -> Scaled:
    side = -sign(u)
    near, log_factor = cut_lower_tail(u * side)
    near = near * side
    head = scale * torch.sin(math.pi / 2 * cdf(near)) / torch.sin(math.pi / 2 * cdf(-near))
    return Scaled(head, log_factor * side)


def half_normal(u: Tensor, scale: Tensor) -> Scaled:
    """A half-normal without a table, for a distribution that is made anew in each call."""
    start = tail_start(u)
    near, log_factor = cut_lower_tail(u)
    lower = ROOT_TWO * torch.erfinv(cdf(torch.where(u < 0, near, 0)))
    upper = -ndtri(cdf(-torch.where((u < 0) | (u > start), 0, u)) / 2)
    # Further out, Newton's method solves log Φ(-far - shift) = log Φ(-far) - log 2.
    far = u.clamp(min=start)
    shift = math.log(2) / far
    mills = erfcx(far / ROOT_TWO)
    for _ in range(2):
        shifted = erfcx((far + shift) / ROOT_TWO)
        excess = (2 * shifted / mills).log() - shift * (far + shift / 2)
        shift = shift + excess * shifted * math.sqrt(math.pi / 2)
    head = torch.where(u < 0, lower, torch.where(u > start, far + shift, upper))
    return Scaled(scale * head, log_factor)


def gamma_from_log(log_gamma: Tensor, rate: Tensor) -> Scaled:
    head, log_factor = Scaled.exp(log_gamma)
    return Scaled(head / rate, log_factor)


def half_normal_from_log(log_gamma: Tensor, scale: Tensor) -> Scaled:
    """A half-normal, from the logarithm of a Gamma(1/2, 1)."""
    return Scaled.exp(log_gamma / 2).times(ROOT_TWO * scale)


def student_from_logit(logit: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """A Student's t, from the logit of a Beta(df / 2, df / 2)."""
    return loc + scale * df.sqrt() * torch.sinh(logit / 2)
