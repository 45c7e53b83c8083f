"""Tables of the gamma and beta quantile functions, which torch lacks.

Within `CENTRE`, SciPy's quantiles and their exact first two derivatives are joined by quintic
Hermite pieces. Further out the probabilities underflow, and Newton's method finds the quantiles.
The log-gamma and logit-beta densities are log-concave, so their far tails are nearly exponential,
and a short Gauss–Laguerre rule gives a tail's mass relative to the density at its start.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from scipy.interpolate import BPoly, CubicSpline, PPoly
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.priors.tables import quantile_table
from dgm_infer.priors.tables.quantile_table import Array, QuantileTable, scales_of

CENTRE = 16.0  # The largest `|u|` given to SciPy: a tail probability of 1e-57.
PIECES = (512, 2048, 8192, 32768)  # The numbers of pieces to try in the centre.
TOLERANCE = 1e-9  # The centre's error in a quantile y, as a share of 1 + |y|.
UNDERFLOW = -60.0  # Below this log quantile, the leading term of the series is exact.
PER_DOUBLING = 8  # Pieces of a tail, for each doubling of the input.
TAIL_KNOTS = quantile_table.geometric_knots(CENTRE, PER_DOUBLING)
CHUNK = 64  # Parameter sets whose tails are solved together.
COARSE = 48  # Points of the grid on which a tail is solved first.
MAX_STEPS = 60  # Newton iterations.
LAGUERRE = special.roots_laguerre(6)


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

    def quantile(self, u: Array) -> Array:
        shape = self.shape
        tail = special.ndtr(-np.abs(u))
        x = np.where(u < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        leading = (special.log_ndtr(u) + special.gammaln(shape + 1)) / shape
        return np.where(leading < UNDERFLOW, leading, np.log(x))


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

    def quantile(self, u: Array) -> Array:
        a, b = self
        # Of x and 1 - x, only the smaller can be found accurately.
        lower = np.where(
            u < 0,
            special.ndtr(u) < special.betainc(a, b, 0.5),
            special.ndtr(-u) > special.betaincc(a, b, 0.5),
        )
        side = np.where(lower, 1, -1)
        small = _log_beta_quantile(side * u, np.where(lower, a, b), np.where(lower, b, a))
        return side * (small - np.log1p(-np.exp(small)))


Family = LogGamma | LogitBeta


class ShapeTable(QuantileTable):
    """The quantiles of `family` at Φ(u), with a row for each distinct set of shape parameters."""

    def __init__(self, family: type[Family], *parameters: Tensor) -> None:
        like = parameters[0]
        stacked = torch.stack([p.detach().cpu().double().flatten() for p in parameters], dim=1)
        distinct, rows = np.unique(stacked.numpy(), axis=0, return_inverse=True)
        centre = _fit_centre(family, distinct)
        lower = _fit_tail(family, distinct, -TAIL_KNOTS[::-1], centre[:, 0, -1])
        upper = _fit_tail(family, distinct, TAIL_KNOTS, centre[:, -1, -1])
        inner = np.linspace(-CENTRE, CENTRE, centre.shape[1] - 1)
        knots = np.concatenate([-TAIL_KNOTS[:0:-1], inner, TAIL_KNOTS[1:]])
        scales = np.where(np.abs(knots[:-1] + knots[1:]) < 2 * CENTRE, 1.0, scales_of(knots))
        pieces = np.concatenate([lower, centre[:, 1:-1], upper], axis=1)
        super().__init__(knots, scales, pieces, rows.reshape(like.shape), like)
        # The tangents at ±CENTRE are never evaluated, but checkpoints count them in their sums.
        self.register_parts("tangents", centre[:, [0, -1]], like)

    def locate(self, u: Tensor) -> Tensor:
        """The number of knots at or below each input, by arithmetic, which beats a search."""
        each_side = len(self.knots) // 2
        per_unit = (each_side - len(TAIL_KNOTS) + 1) / CENTRE
        near = u.clamp(-CENTRE, CENTRE)
        # Not `log2`, which an attempt to fuse would have to decompose, at a second of imports.
        position = near * (per_unit + PER_DOUBLING / CENTRE / math.log(2) * (u / near).log())
        from_middle = position.nan_to_num().floor().clamp(-each_side - 1, each_side).long()
        return from_middle + (each_side + 1)

    def identifying(self) -> list[Tensor]:
        """The central pieces and the rows, which are what format-1 checkpoints record."""
        centre = slice(len(TAIL_KNOTS), -len(TAIL_KNOTS))
        parts = zip(self.parts("pieces"), self.parts("tangents"), strict=True)
        return [*(torch.cat([pieces[:, centre], ends], 1) for pieces, ends in parts), self.rows]


def _fit_tail(family: type[Family], parameters: Array, knots: Array, start: Array) -> Array:
    """Coefficients `(parameter set, piece, 6)`, given the quantiles `start` at the inner knot."""
    nodes = quantile_table.nodes_of(knots[:-1], knots[1:])
    values = []
    for first in range(0, len(parameters), CHUNK):
        chunk = slice(first, first + CHUNK)
        values.append(_tail_quantiles(family(*parameters[chunk].T), nodes.ravel(), start[chunk]).T)
    table = np.concatenate(values).reshape(-1, *nodes.shape)
    if not np.isfinite(table).all():
        raise _refusal(parameters)
    return quantile_table.interpolated(knots, table)


def _tail_quantiles(family: Family, u: Array, start: Array) -> Array:
    """Quantiles `(input, parameter set)` at Φ(u), for inputs far out in one tail.

    `start` holds the quantiles at the innermost input. A quantile that cannot be found is NaN.
    """
    size = np.log(np.abs(u))
    coarse = np.linspace(size.min(), size.max(), COARSE)
    with np.errstate(all="ignore"):
        guess = _solve(family, np.exp(coarse), np.tile(start, (COARSE, 1)))
        if not np.isfinite(guess).all():
            return np.full((len(u), len(start)), np.nan)
        # The first solve takes many steps; from its spline the others take two or three.
        return _solve(family, np.abs(u), np.sinh(CubicSpline(coarse, np.arcsinh(guess))(size)))


def _solve(family: Family, size: Array, y: Array) -> Array:
    """Newton's method on `log(-log tail)`, which is nearly linear even for a gamma's upper tail."""
    wanted = -special.log_ndtr(-size)[:, None]
    for _ in range(MAX_STEPS):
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


def _fit_centre(family: type[Family], parameters: Array) -> Array:
    """Coefficients `(parameter set, piece + 2, 6)`, highest power first, with linear ends."""
    distribution = family(*parameters.T)
    for pieces in PIECES:
        if len(parameters) * pieces * 6 > quantile_table.MAX_COEFFICIENTS:
            break
        u = np.linspace(-CENTRE, CENTRE, 2 * pieces + 1)[:, None]
        with np.errstate(all="ignore"):
            y = distribution.quantile(u)
            slope = np.exp(-(u**2 + np.log(2 * np.pi)) / 2 - distribution.log_density(y))
            curvature = -slope * (u + distribution.score(y) * slope)
            inner = _hermite(u[::2, 0], y[::2], slope[::2], curvature[::2])
            error = np.abs(inner(u[1::2, 0]) - y[1::2]) / (1 + np.abs(y[1::2]))
        if (error < TOLERANCE).all():
            table = np.pad(inner.c.T, ((0, 0), (1, 1), (0, 0)))
            for end in (0, -1):
                table[:, end, 4], table[:, end, 5] = slope[end], y[end]
            return table
    raise _refusal(parameters)


def _refusal(parameters: Array) -> ModelError:
    return ModelError(
        f"Cannot tabulate a quantile function for {len(parameters)} distinct shape parameters "
        f"from {parameters.min():g} to {parameters.max():g}. Use at most 10,000 of them, between "
        "0.01 and 100,000, or use a transformed normal."
    )


def _hermite(knots: Array, value: Array, slope: Array, curvature: Array) -> PPoly:
    """The quintic through values and two derivatives, from its Bernstein control points."""
    width = knots[1] - knots[0]
    first, second = slope * width / 5, curvature * width**2 / 20
    leaving = np.stack([value, value + first, value + 2 * first + second])[:, :-1]
    arriving = np.stack([value - 2 * first + second, value - first, value])[:, 1:]
    return PPoly.from_bernstein_basis(BPoly(np.concatenate([leaving, arriving]), knots))


def _log_beta_quantile(u: Array, a: Array, b: Array) -> Array:
    tail = special.ndtr(-np.abs(u))
    x = np.where(u < 0, special.betaincinv(a, b, tail), special.betainccinv(a, b, tail))
    leading = (special.log_ndtr(u) + np.log(a) + special.betaln(a, b)) / a
    # SciPy's inverse can be NaN or far off in the lower tail. There the series is near, and
    # Newton's method on the log probability finishes the work.
    far = (u < 0) & (leading + np.log1p(b) < -8)
    y = np.where(far, leading, np.log(x))
    far = far | (u == 0)  # The median of a symmetric beta can be off in its eighth digit.
    for _ in range(3):
        log_cdf = np.log(special.betainc(a, b, np.exp(y)))
        log_density = a * y + (b - 1) * np.log1p(-np.exp(y)) - special.betaln(a, b)
        y = np.where(far, y - (log_cdf - special.log_ndtr(u)) * np.exp(log_cdf - log_density), y)
    return np.where(leading < UNDERFLOW, leading, y)
