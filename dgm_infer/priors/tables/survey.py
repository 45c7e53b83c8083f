"""Find where a scalar density lives, from its logarithm and its declared bounds alone."""

import numpy as np

from dgm_infer.priors.tables.coordinates import Coordinate
from dgm_infer.priors.tables.quadrature import LogDensity, Quantiles, Untabulable
from dgm_infer.priors.tables.quantile_table import Array

# Distances from 1e-300 to 1e300, closest together near one.
DISTANCES = 10 ** np.sinh(np.linspace(-1, 1, 257) * np.arcsinh(300))
STEPS = np.sinh(np.linspace(-1, 1, 401) * np.arcsinh(690))
DEEPEST = 1e18  # A fall in log density that takes an input past the table's last knot.
OVERFLOW = 1e150  # A density that squares its argument is not finite much past this.
UNDERFLOW = (-746.0, -700.0)  # Here the logarithm of a computed density has lost its digits.
RESOLVED = 1e-8  # Nearer than this share of a bound, a distance from it has lost half its digits.


def probes(low: float, high: float, hints: Array) -> Array:
    """Points of every magnitude strictly between the bounds, and the `hints` among them."""
    offsets = np.concatenate([-DISTANCES, DISTANCES])
    between = low + (high - low) * np.linspace(0, 1, 257)
    x = np.unique(np.concatenate([offsets, low + DISTANCES, high - DISTANCES, between, hints]))
    return x[(low < x) & (x < high)]


def surveyed(
    log_prob: LogDensity, low: float, high: float, hints: Array
) -> tuple[Coordinate, Quantiles]:
    """A coordinate for the density, and the quantile function in that coordinate."""
    x, values = _resolve_mass(log_prob, probes(low, high, hints))
    log_masses = _log_masses(x, values)
    first, last = _finite_run(values, log_masses)
    run = slice(first, last + 1)
    if first > 0:
        low = _edge(log_prob, x[run][::-1], values[run][::-1], x[first - 1], low)
    if last < len(x) - 1:
        high = _edge(log_prob, x[run], values[run], x[last + 1], high)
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
    """Points and their log densities, divided until no cell holds much of the mass."""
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
    """Points within cells: in ratio where the ends differ in magnitude, else evenly."""
    share = np.linspace(0, 1, 9)[1:-1, None]
    ratio = right / left
    is_wide = (ratio > 4) | ((ratio > 0) & (ratio < 1 / 4))
    return np.where(is_wide, left * ratio**share, left + (right - left) * share).ravel()


def _finite_run(values: Array, log_masses: Array) -> tuple[int, int]:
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


def _edge(log_prob: LogDensity, x: Array, values: Array, outer: float, declared: float) -> float:
    """Where the density ends, between `x[-1]` and `outer`; `declared` if it only overflows."""
    edge, value = _last_above(log_prob, x[-1], outer, -np.inf)
    if (
        abs(edge) > OVERFLOW
        or abs(edge - declared) < 1 / OVERFLOW
        or value < values.max() - DEEPEST
    ):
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
        return log_prob(coordinate.values(y)) + coordinate.log_jacobian(y)

    y = np.concatenate([STEPS, coordinate.of(seen)])
    y = np.unique(y[np.isfinite(y)].round(12))
    x = coordinate.values(y)
    is_usable = np.abs(x) < 1e300
    for bound in filter(np.isfinite, coordinate[:2]):
        reach = min(abs(bound), 1e4 * abs(coordinate.centre - bound))
        is_usable &= np.abs(x - bound) > max(RESOLVED * reach, 1e-300)
    y = y[is_usable]
    values = log_density(y)
    is_finite = np.isfinite(values)
    if is_finite.sum() < 2:
        raise Untabulable("is too narrow for floating point")
    # One point past the deepest that matters, if there is one.
    (kept,) = np.nonzero(is_finite & (values > values[is_finite].max() - DEEPEST))
    span = slice(max(kept[0] - 1, 0), kept[-1] + 2)
    y = y[span][is_finite[span]]
    return Quantiles(
        log_density, y, (_rate(log_prob, coordinate, y), _rate(log_prob, coordinate, y[::-1]))
    )


def _rate(log_prob: LogDensity, coordinate: Coordinate, grid: Array) -> float:
    """How fast the log density falls past `grid[0]`, per unit of the coordinate."""
    inward = grid[-1] - grid[0]
    x = coordinate.values(grid[0] + np.array([0, np.sign(inward) * min(1, abs(inward) / 100)]))
    y = coordinate.of(x)  # Of the rounded values, which is where the density is taken.
    rate = np.diff(log_prob(x) + coordinate.log_jacobian(y))[0] / abs(y[1] - y[0])
    if not rate > 1e-6:
        raise Untabulable("has no finite integral")
    return float(rate)
