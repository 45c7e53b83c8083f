"""Tables of the gamma and beta quantile functions, which torch lacks.

Within `REACH`, SciPy's quantiles and their exact first and second derivatives are joined by quintic
Hermite pieces. Further out the probabilities underflow, so `log_concave` solves for the quantiles.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from scipy.interpolate import BPoly, PPoly
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.priors.tables.log_concave import LogGamma, LogitBeta, tail_quantiles
from dgm_infer.priors.tables.quantile_table import (
    MAX_COEFFICIENTS,
    Array,
    QuantileTable,
    in_ratio,
    interpolated,
    nodes_of,
    scales_of,
)

# From inputs u and parameters: the quantile y, its log density and that log density's slope.
Quantile = Callable[..., tuple[Array, Array, Array]]

REACH = 16.0  # Tail probability 1e-57.
TOLERANCE = 1e-9
PIECES = (512, 2048, 8192, 32768)
UNDERFLOW = -60.0  # Below this log quantile, the leading term of the series is exact.
PER_DOUBLING = 8  # Pieces of a tail, for each doubling of the input.
TAIL_KNOTS = in_ratio(REACH, PER_DOUBLING)
CHUNK = 64  # Parameter sets whose tails are solved together.


class ShapeTable(QuantileTable):
    """A row for each distinct set of shape parameters."""

    def __init__(
        self, quantile: Quantile, family: type[LogGamma | LogitBeta], *parameters: Tensor
    ) -> None:
        like = parameters[0]
        stacked = torch.stack([p.detach().cpu().double().flatten() for p in parameters], dim=1)
        distinct, rows = np.unique(stacked.numpy(), axis=0, return_inverse=True)
        centre = _fit_centre(quantile, distinct)
        lower = _fit_tail(family, distinct, -TAIL_KNOTS[::-1], centre[:, 0, -1])
        upper = _fit_tail(family, distinct, TAIL_KNOTS, centre[:, -1, -1])
        inner = np.linspace(-REACH, REACH, centre.shape[1] - 1)
        knots = np.concatenate([-TAIL_KNOTS[:0:-1], inner, TAIL_KNOTS[1:]])
        scales = np.where(np.abs(knots[:-1] + knots[1:]) < 2 * REACH, 1.0, scales_of(knots))
        pieces = np.concatenate([lower, centre[:, 1:-1], upper], axis=1)
        super().__init__(knots, scales, pieces, rows.reshape(like.shape), like)
        # The tangents at ±REACH are never evaluated, but checkpoints count them in their sums.
        self.register_parts("tangents", centre[:, [0, -1]], like)

    def locate(self, u: Tensor) -> Tensor:
        """By arithmetic on the regular knots, which is faster than a search."""
        each_side = len(self.knots) // 2
        per_unit = (each_side - len(TAIL_KNOTS) + 1) / REACH
        near = u.clamp(-REACH, REACH)
        # Not `log2`, which an attempt to fuse would have to decompose, at a second of imports.
        position = near * (per_unit + PER_DOUBLING / REACH / math.log(2) * (u / near).log())
        return position.nan_to_num().floor().clamp(-each_side - 1, each_side).long() + (
            each_side + 1
        )

    def identifying(self) -> list[Tensor]:
        """The centre alone, as the checkpoints of version 1 record it."""
        centre = slice(len(TAIL_KNOTS), -len(TAIL_KNOTS))
        parts = zip(self.parts("pieces"), self.parts("tangents"), strict=True)
        return [*(torch.cat([pieces[:, centre], ends], 1) for pieces, ends in parts), self.rows]


def _fit_tail(
    family: type[LogGamma | LogitBeta], parameters: Array, knots: Array, start: Array
) -> Array:
    """Coefficients `(parameter set, piece, 6)`, given the quantiles `start` at the inner knot."""
    nodes, values = nodes_of(knots[:-1], knots[1:]), []
    for first in range(0, len(parameters), CHUNK):
        chunk = slice(first, first + CHUNK)
        values.append(tail_quantiles(family(*parameters[chunk].T), nodes.ravel(), start[chunk]).T)
    table = np.concatenate(values).reshape(-1, *nodes.shape)
    if not np.isfinite(table).all():
        raise _refusal(parameters)
    return interpolated(knots, table)


def _fit_centre(quantile: Quantile, parameters: Array) -> Array:
    """Coefficients `(parameter set, piece + 2, 6)`, highest power first, with linear ends."""
    for pieces in PIECES:
        if len(parameters) * pieces * 6 > MAX_COEFFICIENTS:
            break
        u = np.linspace(-REACH, REACH, 2 * pieces + 1)[:, None]
        with np.errstate(all="ignore"):
            y, log_density, score = quantile(u, *parameters.T)
            slope = np.exp(-(u**2 + np.log(2 * np.pi)) / 2 - log_density)
            curvature = -slope * (u + score * slope)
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


def _log_gamma(u: Array, shape: Array) -> tuple[Array, Array, Array]:
    tail = special.ndtr(-np.abs(u))
    x = np.where(u < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    leading = (special.log_ndtr(u) + special.gammaln(shape + 1)) / shape
    y = np.where(leading < UNDERFLOW, leading, np.log(x))
    return y, shape * y - np.exp(y) - special.gammaln(shape), shape - np.exp(y)


def _log_beta(u: Array, a: Array, b: Array) -> Array:
    tail = special.ndtr(-np.abs(u))
    x = np.where(u < 0, special.betaincinv(a, b, tail), special.betainccinv(a, b, tail))
    leading = (special.log_ndtr(u) + np.log(a) + special.betaln(a, b)) / a
    # SciPy's inverse can be NaN or far off in the lower tail. There the series is near, and
    # Newton's method on the log probability finishes the work.
    far = (u < 0) & (leading + np.log1p(b) < -8)
    y = np.where(far, leading, np.log(x))
    for _ in range(3):
        log_cdf = np.log(special.betainc(a, b, np.exp(y)))
        log_density = a * y + (b - 1) * np.log1p(-np.exp(y)) - special.betaln(a, b)
        y = np.where(far, y - (log_cdf - special.log_ndtr(u)) * np.exp(log_cdf - log_density), y)
    return np.where(leading < UNDERFLOW, leading, y)


def _logit_beta(u: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    # Of x and 1 - x, only the smaller can be found accurately.
    lower = np.where(
        u < 0,
        special.ndtr(u) < special.betainc(a, b, 0.5),
        special.ndtr(-u) > special.betaincc(a, b, 0.5),
    )
    side = np.where(lower, 1, -1)
    small = _log_beta(side * u, np.where(lower, a, b), np.where(lower, b, a))
    y = side * (small - np.log1p(-np.exp(small)))
    log_density = a * special.log_expit(y) + b * special.log_expit(-y) - special.betaln(a, b)
    return y, log_density, a * special.expit(-y) - b * special.expit(y)


def log_gamma_table(shape: Tensor) -> QuantileTable:
    """Normal inputs to the logarithm of Gamma(shape, 1)."""
    return ShapeTable(_log_gamma, LogGamma, shape)


def logit_beta_table(a: Tensor, b: Tensor) -> QuantileTable:
    """Normal inputs to the logit of Beta(a, b)."""
    return ShapeTable(_logit_beta, LogitBeta, a, b)
