"""Quantiles of the log-gamma and logit-beta distributions, where tail probabilities underflow.

Both densities are log-concave. Far out, such a tail is nearly exponential, so a short
Gauss–Laguerre rule gives its mass relative to the density at its start.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from dgm_infer.priors.tables.quantile_table import Array

LAGUERRE = special.roots_laguerre(6)
MOST_STEPS, COARSE = 60, 48


class LogGamma(NamedTuple):
    """The logarithm of a Gamma(shape, 1)."""

    shape: Array

    def log_density(self, y: Array) -> Array:
        return self.shape * y - np.exp(y) - special.gammaln(self.shape)

    def score(self, y: Array) -> Array:
        return self.shape - np.exp(y)

    def change(self, y: Array, step: Array) -> Array:
        """`log_density(y + step) - log_density(y)`, without cancellation."""
        return self.shape * step - np.exp(y) * np.expm1(step)


class LogitBeta(NamedTuple):
    """The logit of a Beta(a, b)."""

    a: Array
    b: Array

    def log_density(self, y: Array) -> Array:
        a, b = self
        return a * special.log_expit(y) + b * special.log_expit(-y) - special.betaln(a, b)

    def score(self, y: Array) -> Array:
        return self.a * special.expit(-y) - self.b * special.expit(y)

    def change(self, y: Array, step: Array) -> Array:
        """`log_density(y + step) - log_density(y)`, without cancellation."""
        size, is_down = np.abs(step), step < 0
        rest = special.expit(np.where(is_down, y, -y)) * np.expm1(-size)
        return -np.where(is_down, self.a, self.b) * size - (self.a + self.b) * np.log1p(rest)


def tail_quantiles(family: LogGamma | LogitBeta, u: Array, start: Array) -> Array:
    """Quantiles `(input, parameter set)` at Φ(u), for inputs far out in one tail.

    `start` holds those at the innermost input. One that cannot be found is NaN.
    """
    size = np.log(np.abs(u))
    coarse = np.linspace(size.min(), size.max(), COARSE)
    with np.errstate(all="ignore"):
        guess = _solve(family, np.exp(coarse), np.tile(start, (COARSE, 1)))
        if not np.isfinite(guess).all():
            return np.full((len(u), len(start)), np.nan)
        # The first solve takes many steps; from its spline the others take two or three.
        return _solve(family, np.abs(u), np.sinh(CubicSpline(coarse, np.arcsinh(guess))(size)))


def _solve(family: LogGamma | LogitBeta, size: Array, y: Array) -> Array:
    """Newton's method on `log(-log tail)`, which is nearly linear even for a gamma's upper tail."""
    wanted = -special.log_ndtr(-size)[:, None]
    for _ in range(MOST_STEPS):
        length = -1 / family.score(y)  # Its sign points outward.
        terms = (
            w * np.exp(t + family.change(y, t * length)) for t, w in zip(*LAGUERRE, strict=True)
        )
        mills_ratio = length * sum(terms)
        depth = -family.log_density(y) - np.log(np.abs(mills_ratio))
        gap = np.log(wanted / depth)
        y = y + gap * depth * mills_ratio
        if (np.abs(gap) < 1e-7).all():  # The step just taken squares this error.
            break
    return np.where(np.abs(gap) < 1e-7, y, np.nan)
