"""Tabulate the quantile function of any scalar density, from its logarithm and its bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import PPoly
from torch import Tensor

from dgm_infer.priors.tables import quantile_table
from dgm_infer.priors.tables.coordinates import FORMULAS, Coordinate
from dgm_infer.priors.tables.quadrature import LogDensity, Quantiles, Untabulable
from dgm_infer.priors.tables.quantile_table import FURTHEST, NODES, POWERS, Array, QuantileTable

# Distances from 1e-300 to 1e300, closest together near one.
DISTANCES = 10 ** np.sinh(np.linspace(-1, 1, 257) * np.arcsinh(300))
GRID = np.sinh(np.linspace(-1, 1, 401) * np.arcsinh(690))  # The first grid in a `Coordinate`.
MAX_FALL = 1e18  # A fall in log density that takes an input past the table's last knot.
OVERFLOW = 1e150  # A density that squares its argument is not finite much past this.
UNDERFLOW = (-746.0, -700.0)  # Here the logarithm of a computed density has lost its digits.
RESOLVED = 1e-8  # Nearer than this share of a bound, a distance from it has lost half its digits.
_OUTER = quantile_table.geometric_knots(4.0, 2)
FIRST_KNOTS = np.concatenate([-_OUTER[::-1], np.arange(-3.5, 4, 0.5), _OUTER])
CHECKS = np.array([0.04, 0.5, 0.96])  # Where in a piece the quintic's error is largest.
TO_CHECKS = np.vander(CHECKS, 6) @ quantile_table.TO_COEFFICIENTS  # From the values at the nodes.
TOLERANCE = 1e-10  # A piece's error as a share of its rise, times its width squared.
MAX_PIECES, MAX_HALVINGS = 8192, 36  # The limits on refining one density's table.
MAX_DISTINCT = 500  # Different densities in one table.


class ScalarDensity(NamedTuple):
    """A log density, which need not be normalised; its bounds; and points likely to have mass."""

    log_prob: LogDensity
    low: float
    high: float
    hints: Array


def tabulated(
    densities: Sequence[ScalarDensity], rows: NDArray[np.intp], like: Tensor
) -> tuple[QuantileTable, Callable[..., Tensor], list[Tensor]]:
    """`table, formula, parameters`, such that `formula(table(u), *parameters)` is the quantile.

    The elements have the densities `densities[rows]`. Raises `Untabulable`.
    """
    if len(densities) > MAX_DISTINCT:
        raise Untabulable(f"differs among more than {MAX_DISTINCT} entries")
    with np.errstate(all="ignore"):
        found = [_locate_mass(*each) for each in densities]
        fits = [_fit_pieces(quantiles) for _, quantiles in found]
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
    return table, FORMULAS[coordinates[0].kind], list(fields.to(like).unbind(-1))


def search_points(low: float, high: float, hints: Array) -> Array:
    """Points of every magnitude strictly between the bounds, and the `hints` among them."""
    offsets = np.concatenate([-DISTANCES, DISTANCES])
    between = low + (high - low) * np.linspace(0, 1, 257)
    x = np.unique(np.concatenate([offsets, low + DISTANCES, high - DISTANCES, between, hints]))
    return x[(low < x) & (x < high)]


def _locate_mass(
    log_prob: LogDensity, low: float, high: float, hints: Array
) -> tuple[Coordinate, Quantiles]:
    """Find where the density has its mass: a coordinate about it, and the quantiles in that."""
    x, values = _resolve_mass(log_prob, search_points(low, high, hints))
    log_masses = _log_masses(x, values)
    first, last = _finite_stretch(values, log_masses)
    run = slice(first, last + 1)
    if first > 0:
        low = _support_end(log_prob, x[run][::-1], values[run][::-1], x[first - 1], low)
    if last < len(x) - 1:
        high = _support_end(log_prob, x[run], values[run], x[last + 1], high)
    shares = np.exp(log_masses - log_masses.max()).cumsum()
    lower, centre, upper = np.interp([0.25, 0.5, 0.75], shares / shares[-1], x[1:])
    if not (low < centre < high and upper - lower > 0 and abs(centre) < OVERFLOW):
        raise Untabulable("has no finite integral, or is too narrow for floating point")
    coordinate = Coordinate(low, high, centre, upper - lower)
    return coordinate, _quantiles(log_prob, coordinate, x)


def _log_masses(x: Array, values: Array) -> Array:
    """Rough masses of the cells between points, from the larger density at their ends."""
    values = np.where(np.isfinite(values), values, -np.inf)
    return np.maximum(values[:-1], values[1:]) + np.log(np.diff(x))


def _resolve_mass(log_prob: LogDensity, x: Array) -> tuple[Array, Array]:
    """Points and their log densities, with cells divided until none holds much of the mass."""
    values = log_prob(x)
    if not np.isfinite(values).any():
        raise Untabulable("is zero or NaN wherever it was tried")
    for _ in range(40):
        log_masses = _log_masses(x, values)
        (heavy,) = np.nonzero(log_masses - np.logaddexp.reduce(log_masses) > np.log(0.02))
        finer = np.union1d(x, _divided(x[heavy], x[heavy + 1]))
        if len(finer) == len(x):
            break
        x, values = finer, log_prob(finer)
    return x, values


def _divided(left: Array, right: Array) -> Array:
    """Points within cells: geometric where the ends differ in magnitude, else evenly spaced."""
    share = np.linspace(0, 1, 9)[1:-1, None]
    ratio = right / left
    is_wide = (ratio > 4) | ((ratio > 0) & (ratio < 1 / 4))
    return np.where(is_wide, left * ratio**share, left + (right - left) * share).ravel()


def _finite_stretch(values: Array, log_masses: Array) -> tuple[int, int]:
    """The first and last index of the stretch of finite densities that holds the mass."""
    heaviest = int(log_masses.argmax())
    heaviest += not np.isfinite(values[heaviest])
    (breaks,) = np.nonzero(~np.isfinite(values))
    first = int(breaks[breaks < heaviest].max(initial=-1)) + 1
    last = int(breaks[breaks > heaviest].min(initial=len(values))) - 1
    outside = np.concatenate([log_masses[: max(first - 1, 0)], log_masses[last + 1 :]])
    if outside.max(initial=-np.inf) > log_masses.max() + UNDERFLOW[1]:
        raise Untabulable("is zero, infinite or NaN between points where it is positive")
    return first, last


def _support_end(
    log_prob: LogDensity, x: Array, values: Array, outer: float, declared: float
) -> float:
    """Where the density ends, between `x[-1]` and `outer`; `declared` if it only overflows."""
    edge, value = _last_above(log_prob, x[-1], outer, -np.inf)
    is_extreme = abs(edge) > OVERFLOW or abs(edge - declared) < 1 / OVERFLOW
    if is_extreme or value < values.max() - MAX_FALL:
        return declared
    if UNDERFLOW[0] < value < UNDERFLOW[1] < values.max():
        edge, _ = _last_above(log_prob, x[values > UNDERFLOW[1]][-1], edge, UNDERFLOW[1])
    return 0.0 if abs(edge) < 1 / OVERFLOW else edge


def _last_above(
    log_prob: LogDensity, inner: float, outer: float, floor: float
) -> tuple[float, float]:
    """The last point on the way to `outer` whose log density is finite and above `floor`."""
    for _ in range(40):
        x = np.array([inner, *_divided(np.array([inner]), np.array([outer])), outer])
        values = log_prob(x)
        last = int(np.cumprod(np.isfinite(values[1:-1]) & (values[1:-1] > floor)).sum())
        if (x[last], x[last + 1]) == (inner, outer):
            break
        inner, outer = x[last], x[last + 1]
    return float(inner), float(values[last])


def _quantiles(log_prob: LogDensity, coordinate: Coordinate, seen: Array) -> Quantiles:
    def log_density(y: Array) -> Array:
        return log_prob(coordinate.to_x(y)) + coordinate.log_jacobian(y)

    y = np.concatenate([GRID, coordinate.to_y(seen)])
    y = np.unique(y[np.isfinite(y)].round(12))
    x = coordinate.to_x(y)
    is_usable = np.abs(x) < 1e300
    for bound in filter(np.isfinite, coordinate[:2]):
        size = min(abs(bound), 1e4 * abs(coordinate.centre - bound))
        is_usable &= np.abs(x - bound) > max(RESOLVED * size, 1e-300)
    y = y[is_usable]
    values = log_density(y)
    is_finite = np.isfinite(values)
    if is_finite.sum() < 2:
        raise Untabulable("is too narrow for floating point")
    # Keep the points within `MAX_FALL` of the peak, and one more on each side.
    (kept,) = np.nonzero(is_finite & (values > values[is_finite].max() - MAX_FALL))
    span = slice(max(kept[0] - 1, 0), kept[-1] + 2)
    y = y[span][is_finite[span]]
    rates = _tail_rate(log_prob, coordinate, y), _tail_rate(log_prob, coordinate, y[::-1])
    return Quantiles(log_density, y, rates)


def _tail_rate(log_prob: LogDensity, coordinate: Coordinate, grid: Array) -> float:
    """How fast the log density falls past `grid[0]`, per unit of the coordinate."""
    inward = grid[-1] - grid[0]
    x = coordinate.to_x(grid[0] + np.array([0, np.sign(inward) * min(1, abs(inward) / 100)]))
    y = coordinate.to_y(x)  # The density is evaluated at the rounded values.
    rate = np.diff(log_prob(x) + coordinate.log_jacobian(y))[0] / abs(y[1] - y[0])
    if not rate > 1e-6:
        raise Untabulable("has no finite integral")
    return float(rate)


def _fit_pieces(quantiles: Quantiles) -> PPoly:
    """Quintic pieces, each halved until it matches the quantiles between its nodes."""
    lower, median, upper = quantiles(np.array([-1.0, 0.0, 1.0]))
    left, right = FIRST_KNOTS[:-1], FIRST_KNOTS[1:]
    starts, fitted = [], []
    for depth in range(MAX_HALVINGS + 1):
        nodes = quantile_table.nodes_of(left, right, np.concatenate([NODES, CHECKS]))
        values, checks = np.split(quantiles(nodes.ravel()).reshape(nodes.shape), [6], axis=1)
        expected = (values - values[:, :1]) @ TO_CHECKS.T
        error = np.abs(expected - (checks - values[:, :1])).max(axis=1)
        size = upper - lower + np.abs(values[:, 0] - median)
        # A narrow piece, at a kink or in rounding noise, may be rougher.
        width = (right - left) / np.maximum(1, np.abs(left))
        allowed = TOLERANCE * (values[:, -1] - values[:, 0]) / width**2
        is_rough = ~(error <= np.minimum(allowed, 1e-5 * size) + 1e-14 * np.abs(values[:, 0]))
        middle = ((left + right) / 2).astype(np.float32).astype(np.float64)
        split = is_rough & (left < middle) & (middle < right) & (depth < MAX_HALVINGS)
        if not (error <= 1e-3 * size)[~split].all():
            raise Untabulable("has modes with almost no probability between them")
        starts.append(left[~split])
        fitted.append(values[~split])
        if not split.any():
            break
        left = np.concatenate([left[split], middle[split]])
        right = np.concatenate([middle[split], right[split]])
        if len(left) + sum(map(len, starts)) > MAX_PIECES:
            raise Untabulable("is too rough to tabulate")
    order = np.concatenate(starts).argsort()
    knots = np.append(np.concatenate(starts)[order], FURTHEST)
    pieces = quantile_table.interpolated(knots, np.concatenate(fitted)[order])
    return PPoly((pieces * quantile_table.scales_of(knots)[:, None] ** POWERS).T, knots)
