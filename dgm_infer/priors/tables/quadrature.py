"""Quantiles of a density on the real line, by adaptive quadrature of its logarithm."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dgm_infer.priors.tables.quantile_table import Array

LogDensity = Callable[[Array], Array]

# A Gauss–Lobatto rule on [0, 1]. It includes the ends, so it sees a jump just inside either.
_inner, _weights = special.roots_jacobi(18, 1, 1)
NODES = (np.concatenate([[-1], _inner, [1]]) + 1) / 2
WEIGHTS = np.concatenate([[2 / 380], _weights / (1 - _inner**2), [2 / 380]]) / 2
NEGLIGIBLE = 36.0  # A fall in log density, past which a cell adds only rounding error.
MAX_HALVINGS, MAX_CELLS = 40, 100_000  # The limits on refining the grid.
MAX_STEPS = 80  # Iterations of the root finder.


class Untabulable(Exception):
    """A density has no accurate table. The message completes "its density ..."."""


class Quantiles:
    """The quantile function at Φ(u), of a density that need not be normalised.

    Args:
        log_density: Finite between the ends of `grid`.
        grid: Increasing points that show every mode. Past its ends the tails are exponential.
        rates: The rates at which the lower and the upper tail decay there.
    """

    def __init__(self, log_density: LogDensity, grid: Array, rates: tuple[float, float]) -> None:
        grid = _refined(log_density, grid)
        cells = _log_mass(log_density, grid[:-1], grid[1:])
        ends = log_density(grid[[0, -1]]) - np.log(rates)
        total = special.logsumexp([*ends, *cells])
        self._lower = _LowerHalf(lambda y: log_density(y) - total, grid, cells - total, rates[0])
        self._upper = _LowerHalf(
            lambda y: log_density(-y) - total, -grid[::-1], cells[::-1] - total, rates[1]
        )

    def __call__(self, u: Array) -> Array:
        y = np.empty_like(u)
        log_tail = special.log_ndtr(-np.abs(u))
        y[u < 0] = self._lower.solve(log_tail[u < 0])
        y[u >= 0] = -self._upper.solve(log_tail[u >= 0])
        return y


class _LowerHalf:
    """Inverts the log of the cumulative probability, which is accurate up to the median."""

    def __init__(self, log_density: LogDensity, grid: Array, cells: Array, rate: float) -> None:
        self.log_density, self.grid, self.rate = log_density, grid, rate
        first = log_density(grid[:1]) - np.log(rate)
        self.below = np.logaddexp.accumulate(np.concatenate([first, cells]))

    def solve(self, wanted: Array) -> Array:
        y = self.grid[0] + (wanted - self.below[0]) / self.rate
        inside = wanted > self.below[0]
        y[inside] = self._within_cells(wanted[inside])
        return y

    def _within_cells(self, wanted: Array) -> Array:
        """Regula falsi, with the correction of Anderson & Björck (1973)."""
        cell = np.searchsorted(self.below, wanted).clip(1, len(self.grid) - 1) - 1
        start, before = self.grid[cell], self.below[cell]
        kept, last = start.copy(), self.grid[cell + 1]
        kept_gap, last_gap = before - wanted, self.below[cell + 1] - wanted
        for _ in range(MAX_STEPS):
            is_open = np.abs(last_gap) > 1e-14 * np.abs(wanted)
            (k,) = np.nonzero(is_open & (np.abs(last - kept) > 1e-15 * np.abs(last)))
            if not len(k):
                break
            y = last[k] - (last[k] - kept[k]) * (last_gap[k] / (last_gap[k] - kept_gap[k]))
            gap = np.logaddexp(before[k], _log_mass(self.log_density, start[k], y)) - wanted[k]
            crossed = gap * last_gap[k] < 0
            shrink = 1 - gap / last_gap[k]
            shrunk = kept_gap[k] * np.where(shrink > 0, shrink, 0.5)
            kept[k] = np.where(crossed, last[k], kept[k])
            kept_gap[k] = np.where(crossed, last_gap[k], shrunk)
            last[k], last_gap[k] = y, gap
        return last


def _log_mass(log_density: LogDensity, left: Array, right: Array) -> Array:
    """The log mass of each cell, in which the log density must be nearly linear, however steep."""
    at_left, at_right = np.split(log_density(np.concatenate([left, right])), 2)
    span = (right - left) * np.minimum(1, NEGLIGIBLE / np.abs(at_left - at_right))
    top, step = np.where(at_left > at_right, (left, span), (right, -span))
    values = log_density((top[:, None] + step[:, None] * NODES).ravel()).reshape(-1, len(NODES))
    peak = values.max(axis=1)
    return peak + np.log(np.abs(span) * (np.exp(values - peak[:, None]) @ WEIGHTS))


def _refined(log_density: LogDensity, grid: Array) -> Array:
    """`grid`, with cells halved until halving changes no cell's mass."""
    points = [grid]
    left, right = grid[:-1], grid[1:]
    whole = _log_mass(log_density, left, right)
    for depth in range(MAX_HALVINGS):
        middle = (left + right) / 2
        first, second = _log_mass(log_density, left, middle), _log_mass(log_density, middle, right)
        if not np.isfinite(first + second).all():
            raise Untabulable("is zero, infinite or NaN between points where it is positive")
        a, b, c = np.split(log_density(np.concatenate([left, middle, right])), 3)
        is_bent = np.abs(a + c - 2 * b) > 1 + 0.1 * np.abs(a - c) + 1e-6 * np.abs(b)
        # A smaller cell holds less of the mass, so a jump or rounding noise ends the halving.
        allowed = 1e-9 * 4.0**depth + 1e-12 * np.abs(whole)
        split = is_bent | (np.abs(np.logaddexp(first, second) - whole) > allowed)
        split &= (left < middle) & (middle < right)
        points.append(middle[split])
        if not split.any():
            break
        if sum(map(len, points)) > MAX_CELLS:
            raise Untabulable("is too rough to integrate")
        left, right, whole = (
            np.concatenate([x[split], y[split]])
            for x, y in ((left, middle), (middle, right), (first, second))
        )
    return np.unique(np.concatenate(points))
