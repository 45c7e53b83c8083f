"""Tabulate the quantile function of any scalar density, from its logarithm and its bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import PPoly
from torch import Tensor

from dgm_infer.priors.tables import quantile_table
from dgm_infer.priors.tables.coordinates import FORMULAS
from dgm_infer.priors.tables.quadrature import LogDensity, Quantiles, Untabulable
from dgm_infer.priors.tables.quantile_table import FURTHEST, NODES, POWERS, Array, QuantileTable
from dgm_infer.priors.tables.survey import surveyed

_OUTER = quantile_table.in_ratio(4.0, 2)
FIRST_KNOTS = np.concatenate([-_OUTER[::-1], np.arange(-3.5, 4, 0.5), _OUTER])
CHECKS = np.array([0.04, 0.5, 0.96])  # Where in a piece the quintic's error is largest.
TOLERANCE, MOST_PIECES, DEEPEST, MOST_DISTINCT = 1e-10, 8192, 36, 500


class ScalarDensity(NamedTuple):
    """A log density, which need not be normalised; its bounds; and points where it may live."""

    log_prob: LogDensity
    low: float
    high: float
    hints: Array


class Tabulated(NamedTuple):
    """The quantile at Φ(u) is `formula(table(u), *parameters)`."""

    table: QuantileTable
    formula: Callable[..., Tensor]
    parameters: list[Tensor]


def tabulated(
    densities: Sequence[ScalarDensity], rows: NDArray[np.intp], like: Tensor
) -> Tabulated:
    """For elements whose densities are `densities[rows]`. Raises `Untabulable`."""
    if len(densities) > MOST_DISTINCT:
        raise Untabulable(f"differs among more than {MOST_DISTINCT} entries")
    with np.errstate(all="ignore"):
        found = [surveyed(*each) for each in densities]
        fits = [_fit(quantiles) for _, quantiles in found]
    coordinates = [coordinate for coordinate, _ in found]
    if len({each.kind for each in coordinates}) > 1:
        raise Untabulable("is bounded for some entries and not for others")
    knots = np.unique(np.concatenate([fit.x for fit in fits]))
    if len(fits) * len(knots) * 6 > quantile_table.MAX_COEFFICIENTS:
        raise Untabulable("needs too large a table")
    # Each row's polynomials, expanded about the knots of all rows.
    factorials = np.array([120, 24, 6, 2, 1, 1])
    taylor = np.array([[fit(knots[:-1], order) for order in POWERS] for fit in fits])
    scales = quantile_table.scales_of(knots)
    pieces = taylor.transpose(0, 2, 1) / factorials / scales[:, None] ** POWERS
    fields = torch.tensor(coordinates, dtype=torch.float64, device="cpu")[torch.from_numpy(rows)]
    table = QuantileTable(knots, scales, pieces, rows, like)
    return Tabulated(table, FORMULAS[coordinates[0].kind], list(fields.to(like).unbind(-1)))


def _fit(quantiles: Quantiles) -> PPoly:
    """Quintic pieces, each halved until it matches the quantiles between its nodes."""
    lower, median, upper = quantiles(np.array([-1.0, 0.0, 1.0]))
    left, right = FIRST_KNOTS[:-1], FIRST_KNOTS[1:]
    starts, fitted = [], []
    for depth in range(DEEPEST + 1):
        nodes = quantile_table.nodes_of(left, right, np.concatenate([NODES, CHECKS]))
        values, checks = np.split(quantiles(nodes.ravel()).reshape(nodes.shape), [6], axis=1)
        expected = (values - values[:, :1]) @ (
            np.vander(CHECKS, 6) @ quantile_table.TO_COEFFICIENTS
        ).T
        error = np.abs(expected - (checks - values[:, :1])).max(axis=1)
        size = upper - lower + np.abs(values[:, 0] - median)
        # The error as a share of the piece's rise, times its width squared. So a narrow piece,
        # at a kink or in rounding noise, may be rougher.
        width = (right - left) / np.maximum(1, np.abs(left))
        allowed = TOLERANCE * (values[:, -1] - values[:, 0]) / width**2
        is_rough = ~(error <= np.minimum(allowed, 1e-5 * size) + 1e-14 * np.abs(values[:, 0]))
        middle = ((left + right) / 2).astype(np.float32).astype(np.float64)
        split = is_rough & (left < middle) & (middle < right) & (depth < DEEPEST)
        if not (error <= 1e-3 * size)[~split].all():
            raise Untabulable("has modes with almost no probability between them")
        starts.append(left[~split])
        fitted.append(values[~split])
        if not split.any():
            break
        left, right = (
            np.concatenate([left[split], middle[split]]),
            np.concatenate([middle[split], right[split]]),
        )
        if len(left) + sum(map(len, starts)) > MOST_PIECES:
            raise Untabulable("is too rough to tabulate")
    order = np.concatenate(starts).argsort()
    knots = np.append(np.concatenate(starts)[order], FURTHEST)
    pieces = quantile_table.interpolated(knots, np.concatenate(fitted)[order])
    return PPoly((pieces * quantile_table.scales_of(knots)[:, None] ** POWERS).T, knots)
