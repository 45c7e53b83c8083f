"""The quantile function of a distribution on the integers, at Φ(u), far into both tails."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array

MAX_VALUES = 10**6  # The most integers that are listed one by one on each side of the mode.
LARGEST_INTEGER = 2.0**53  # Past this, float64 skips integers.
# The distances at which a tail is evaluated: each up to 1,000, then in steps of a thousandth.
OFFSETS = np.union1d(np.arange(1000), np.geomspace(1e3, LARGEST_INTEGER, 30_000).round())
BULK = 50.0  # Every value is listed whose log probability is within this of the largest.


class IntegerTable:
    """Maps normal inputs to increasing `values`, whose `log_probs` need not be normalised.

    With `fill`, the integers between listed values are possible too, and their log probabilities
    are interpolated linearly.
    """

    def __init__(self, values: Array, log_probs: Array, fill: bool) -> None:
        if np.isnan(log_probs).any() or not np.isfinite(log_probs.max()):
            raise Untabulable("is NaN or infinite in its support, or zero throughout")
        counts, slopes = np.ones_like(values), np.zeros_like(values)
        with np.errstate(all="ignore"):
            if fill:
                rises = np.diff(log_probs)
                counts[:-1] = np.where(np.isfinite(rises), np.diff(values), 1)
                slopes[:-1] = np.where(counts[:-1] > 1, rises / counts[:-1], 0)
            possible = log_probs > -np.inf
            # Each run of values is a geometric series.
            self.starts, self.counts, self.slopes, firsts = (
                each[possible] for each in (values, counts, slopes, log_probs)
            )
            masses = firsts + _log_series(self.slopes, self.counts)
        total = special.logsumexp(masses)
        self.firsts, masses = firsts - total, masses - total
        self.below = np.logaddexp.accumulate(np.append(-np.inf, masses))
        self.above = np.logaddexp.accumulate(np.append(-np.inf, masses[::-1]))

    def __call__(self, u: Array) -> Array:
        log_tail, is_lower = special.log_ndtr(-np.abs(u)), u < 0
        last = len(self.starts) - 1
        from_below = (np.searchsorted(self.below, log_tail, "right") - 1).clip(0, last)
        from_above = (np.searchsorted(self.above, log_tail, "left") - 1).clip(0, last)
        run = np.where(is_lower, from_below, last - from_above)
        count, slope = self.counts[run], self.slopes[run]
        if (count == 1).all():
            return self.starts[run]
        # Invert the series, counting inward from the run's outer end.
        outside = np.where(is_lower, self.below[from_below], self.above[from_above])
        outermost = self.firsts[run] + np.where(is_lower, 0, slope * (count - 1))
        slope = np.where(is_lower, slope, -slope)
        with np.errstate(all="ignore"):
            left = log_tail + np.log(-np.expm1(outside - log_tail)) - outermost
            rising = np.logaddexp(0, left + slope + np.log(-np.expm1(-slope)))
            falling = np.log1p(np.maximum(np.exp(left) * np.expm1(slope), -1))
            steps = np.where(slope == 0, np.exp(left), np.where(slope > 0, rising, falling) / slope)
        steps = np.floor(np.nan_to_num(steps)).clip(0, count - 1)
        return self.starts[run] + np.where(is_lower, steps, count - 1 - steps)


def _log_series(slope: Array, count: Array) -> Array:
    """log Σ exp(slope k), for k from 0 to `count - 1`."""
    fall = -np.abs(slope)
    from_largest = np.where(slope == 0, count, np.expm1(fall * count) / np.expm1(fall))
    return np.log(from_largest) + np.maximum(slope, 0) * (count - 1)


def integer_table(log_prob: Callable[[Array], Array], low: float, high: float) -> IntegerTable:
    """Tabulate `log_prob` on the integers from `low` to `high`, which may be infinite."""
    low, high = max(np.ceil(low), -LARGEST_INTEGER), min(np.floor(high), LARGEST_INTEGER)
    if high - low < len(OFFSETS):
        values = np.arange(low, high + 1)
        return IntegerTable(values, log_prob(values), fill=False)

    def around(*centres: float) -> Array:
        values = np.add.outer(centres, [-OFFSETS, OFFSETS]).ravel()
        return np.unique(values.clip(low, high))

    def read(values: Array) -> Array:
        # Below a shifted distribution's first value, or where it overflows, `log_prob` may be NaN.
        return np.nan_to_num(log_prob(values), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    ends = [end for end in (low, high) if abs(end) < LARGEST_INTEGER]
    values = around(*ends or [0.0])
    log_probs = read(values)
    (bulk,) = np.nonzero(log_probs >= log_probs.max() - BULK)
    peak = values[log_probs.argmax()]
    first = max(values[max(bulk[0] - 1, 0)], peak - MAX_VALUES)
    last = min(values[min(bulk[-1] + 1, len(values) - 1)], peak + MAX_VALUES)
    values = np.union1d(np.arange(first, last + 1), around(first, last, *ends))
    return IntegerTable(values, read(values), fill=True)
