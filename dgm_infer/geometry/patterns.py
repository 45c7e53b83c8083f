"""Recognise independent or Markov noise in the pattern `(m, d)` of a Jacobian's non-zeros."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

LARGEST_GROUP = 8  # The most observations in a group. It may have twice as many inputs.


class Grouping(NamedTuple):
    """The index arrays of a `Structure`."""

    shared: NDArray
    rows: NDArray
    columns: NDArray


def independent_groups(pattern: NDArray, noisy: bool) -> Grouping | None:
    """The grouping with the fewest passes, if that is well under the number of observations."""
    counts = pattern.sum(0)  # How many observations each input affects.
    options = [_components(pattern, counts, most, noisy) for most in range(1, LARGEST_GROUP + 1)]
    passes = {len(o.shared) + o.columns.shape[1]: o for o in reversed(options) if o is not None}
    return passes[min(passes)] if passes and 2 * min(passes) <= min(pattern.shape) else None


def _components(pattern: NDArray, counts: NDArray, most: int, noisy: bool) -> Grouping | None:
    """Connected groups, whose own inputs are those that affect at most `most` observations."""
    if not (counts == most).any():
        return None
    observed, inputs = pattern.shape
    own = np.flatnonzero((counts > 0) & (counts <= most))
    links = csr_array(pattern[:, own])
    count, labels = connected_components(bmat([[None, links], [links.T, None]]), directed=False)
    heights, widths = (np.bincount(part, minlength=count) for part in np.split(labels, [observed]))
    too_large = heights.max() > LARGEST_GROUP or widths.max() > 2 * LARGEST_GROUP
    if too_large or (not noisy and (widths < heights).any()):
        return None
    rows = _table(labels[:observed], np.arange(observed), heights, observed)
    columns = _table(labels[observed:], own, widths, inputs)
    return Grouping(np.flatnonzero(counts > most), rows, columns)


def _table(labels: NDArray, items: NDArray, sizes: NDArray, padding: int) -> NDArray:
    table = np.full((len(sizes), sizes.max()), padding)
    table[np.arange(sizes.max()) < sizes[:, None]] = items[np.argsort(labels, kind="stable")]
    return table


def markov_groups(pattern: NDArray, preference: NDArray) -> Grouping | None:
    """Find Markov groups from the last backwards. The last group's own inputs affect only it.

    At the first time step a parameter looks like noise, so inputs of high `preference` go first.
    """
    remaining = np.ones(len(pattern), bool)
    counts = pattern.sum(0)  # How many of the remaining observations each input affects.
    is_shared = counts > 0
    rows, columns, ends = list[int](), list[int](), [0]
    while remaining.any():  # Each round takes at least one row.
        if (group := _last_group(pattern, remaining, counts, preference, columns)) is None:
            return None
        rows, columns = rows + group[0].tolist(), columns + group[1].tolist()
        ends.append(len(rows))
        remaining[group[0]] = False
        counts = counts - pattern[group[0]].sum(0)
    is_shared[columns] = False
    # Neighbouring groups may merge, so that all are one size.
    for size in range(1, LARGEST_GROUP + 1):
        if set(range(0, len(rows) + size, size)) <= set(ends) and 2 * is_shared.sum() <= len(rows):
            tables = (np.reshape(each[::-1], (-1, size)) for each in (rows, columns))
            return Grouping(np.flatnonzero(is_shared), *tables)
    return None


def _last_group(
    pattern: NDArray, remaining: NDArray, counts: NDArray, preference: NDArray, taken: list[int]
) -> tuple[NDArray, NDArray] | None:
    few = np.flatnonzero((counts > 0) & (counts <= LARGEST_GROUP))
    distance = np.abs(few - (taken[-1] if taken else pattern.shape[1]))
    few = few[np.lexsort((distance, counts[few], -preference[few]))]
    for column in few[: 4 * LARGEST_GROUP]:
        rows = np.flatnonzero(pattern[:, column] & remaining)
        inside = few[pattern[np.ix_(rows, few)].sum(0) == counts[few]]
        if len(inside) >= len(rows):
            return rows, inside[: len(rows)]
    return None
