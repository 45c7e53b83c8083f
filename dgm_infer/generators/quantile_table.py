"""Quantile functions that have no closed form, as piecewise polynomials of a normal input.

torch has no inverse incomplete gamma or beta function. SciPy's are tabulated once, with their
exact first and second derivatives, and joined by quintic Hermite pieces. The result is twice
continuously differentiable, stays on the device, and works under every `torch.func` transform.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from scipy.interpolate import BPoly, PPoly
from torch import Tensor, nn

from dgm_infer.errors import ModelError

Array = NDArray[np.float64]
# From inputs u and parameters: the quantile y, its log density and that log density's slope.
Quantile = Callable[..., tuple[Array, Array, Array]]

REACH = 16.0  # Tail probability 1e-57. Past it the table goes on as a straight line.
TOLERANCE = 1e-9
PIECES = (512, 2048, 8192, 32768)
MAX_COEFFICIENTS = 2**25
UNDERFLOW = -60.0  # Below this log quantile, the leading term of the series is exact.


class QuantileTable(nn.Module):
    """Evaluates, for each element of the inputs, the polynomial table of its parameters."""

    high: Tensor
    low: Tensor
    rows: Tensor

    def __init__(self, quantile: Quantile, *parameters: Tensor) -> None:
        super().__init__()
        like = parameters[0]
        stacked = torch.stack([p.detach().cpu().double().flatten() for p in parameters], dim=1)
        distinct, rows = np.unique(stacked.numpy(), axis=0, return_inverse=True)
        coefficients = torch.from_numpy(_fit(quantile, distinct))
        # Held as a sum of two, so that float32 buffers still serve a run in float64.
        high = coefficients.to(like.dtype)
        self.register_buffer("high", high.to(like.device))
        self.register_buffer("low", (coefficients - high).to(like))
        self.register_buffer("rows", torch.from_numpy(rows).reshape(like.shape).to(like.device))

    def forward(self, u: Tensor) -> Tensor:
        pieces = self.high.shape[1] - 2
        width = 2 * REACH / pieces
        knot = ((u.detach().nan_to_num() + REACH) / width).floor().clamp(-1, pieces)
        offset = u - (knot.clamp(min=0) * width - REACH)
        where = (self.rows[..., None], knot.long()[..., None] + 1)  # `vmap` refuses a 0-d index.
        table = self.high[where].to(u.dtype) + self.low[where].to(u.dtype)
        value, *rest = table.squeeze(-2).unbind(-1)
        for coefficient in rest:
            value = value * offset + coefficient
        return value


def _fit(quantile: Quantile, parameters: Array) -> Array:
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
    raise ModelError(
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
    return QuantileTable(_log_gamma, shape)


def logit_beta_table(a: Tensor, b: Tensor) -> QuantileTable:
    """Normal inputs to the logit of Beta(a, b)."""
    return QuantileTable(_logit_beta, a, b)
