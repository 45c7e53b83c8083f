"""Tabulate a distribution of which only the quantile function, or the CDF, is known."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from dgm_infer.priors.tables import quantile_table
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array, QuantileTable

# Past 6.5 a probability near one has too few digits, so the table goes on as a straight line.
KNOTS = np.arange(-208, 209) / 32
BISECTIONS, LARGEST = 64, 700.0  # Of the inverse hyperbolic sine of a quantile.


def table_of(icdf: Callable[[Array], Array], shape: tuple[int, ...], like: Tensor) -> QuantileTable:
    """From `icdf`, which maps probabilities `(n, entry)` to quantiles. Raises `Untabulable`."""
    size = int(np.prod(shape))
    if 6 * size * len(KNOTS) > quantile_table.MAX_COEFFICIENTS:
        raise Untabulable("needs too large a table")
    nodes = quantile_table.nodes_of(KNOTS[:-1], KNOTS[1:])
    values = icdf(np.tile(special.ndtr(nodes).reshape(-1, 1), size)).T
    if not np.isfinite(values).all() or (np.diff(values) < -1e-6 * np.abs(values[:, 1:])).any():
        raise Untabulable("has quantiles that are not finite, or do not increase")
    pieces = quantile_table.interpolated(KNOTS, values.reshape(size, *nodes.shape))
    rows = np.arange(size).reshape(shape)
    return QuantileTable(KNOTS, quantile_table.scales_of(KNOTS), pieces, rows, like)


def inverted(cdf: Callable[[Array], Array], low: Array, high: Array) -> Callable[[Array], Array]:
    """The inverse of `cdf`, on points `(n, entry)` between the entries' bounds."""

    def icdf(probabilities: Array) -> Array:
        lower, upper = (np.arcsinh(end).clip(-LARGEST, LARGEST) for end in (low, high))
        for _ in range(BISECTIONS):
            middle = np.broadcast_to((lower + upper) / 2, probabilities.shape)
            found = cdf(np.sinh(middle).clip(low, high))
            # Far out, a formula may overflow.
            is_short = np.where(np.isnan(found), middle < 0, found < probabilities)
            lower, upper = np.where(is_short, middle, lower), np.where(is_short, upper, middle)
        return np.sinh(upper)

    return icdf


def within(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`x`, kept within its bounds where a table's straight ends would pass them."""
    return torch.minimum(torch.maximum(x, low), high)
