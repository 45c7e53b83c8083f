"""Recognise independent or Markov noise in the pattern `(m, d)` of a Jacobian's non-zeros."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

LARGEST_GROUP = 8  # In observations. It may have twice as many inputs.


class Grouping(NamedTuple):
    """The index arrays of a `Structure`."""

    shared: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def independent_groups(pattern: np.ndarray, noisy: bool) -> Grouping | None:
    """The grouping with the fewest passes, if that is well under the number of observations."""
    reach = pattern.sum(0)
    options = [_components(pattern, reach, most, noisy) for most in range(1, LARGEST_GROUP + 1)]
    passes = {len(o.shared) + o.columns.shape[1]: o for o in reversed(options) if o is not None}
    return passes[min(passes)] if passes and 2 * min(passes) <= min(pattern.shape) else None


def _components(pattern: np.ndarray, reach: np.ndarray, most: int, noisy: bool) -> Grouping | None:
    """Inputs that reach at most `most` observations are taken as their group's own."""
    if not (reach == most).any():
        return None
    own, (observed, inputs) = np.flatnonzero((reach > 0) & (reach <= most)), pattern.shape
    links = csr_array(pattern[:, own])
    count, labels = connected_components(bmat([[None, links], [links.T, None]]), directed=False)
    heights, widths = (np.bincount(part, minlength=count) for part in np.split(labels, [observed]))
    too_large = heights.max() > LARGEST_GROUP or widths.max() > 2 * LARGEST_GROUP
    if too_large or (not noisy and (widths < heights).any()):
        return None
    rows = _table(labels[:observed], np.arange(observed), heights, observed)
    return Grouping(
        np.flatnonzero(reach > most), rows, _table(labels[observed:], own, widths, inputs)
    )


def _table(labels: np.ndarray, items: np.ndarray, sizes: np.ndarray, padding: int) -> np.ndarray:
    table = np.full((len(sizes), sizes.max()), padding)
    table[np.arange(sizes.max()) < sizes[:, None]] = items[np.argsort(labels, kind="stable")]
    return table


def markov_groups(pattern: np.ndarray, preference: np.ndarray) -> Grouping | None:
    """Peel groups off the end of time: the last is all that its own inputs reach.

    At the first step a parameter looks like noise. Then the input of highest `preference` is taken.
    """
    left, reach = np.ones(len(pattern), bool), pattern.sum(0)
    used, rows, columns, ends = reach > 0, list[int](), list[int](), [0]
    while left.any():  # Each round takes at least one row.
        if (group := _last_group(pattern, left, reach, preference, columns)) is None:
            return None
        rows, columns = rows + group[0].tolist(), columns + group[1].tolist()
        ends.append(len(rows))
        left[group[0]] = False
        reach = reach - pattern[group[0]].sum(0)
    used[columns] = False
    # Neighbouring groups may merge, so that all are one size.
    for size in range(1, LARGEST_GROUP + 1):
        if set(range(0, len(rows) + size, size)) <= set(ends) and 2 * used.sum() <= len(rows):
            tables = (np.reshape(each[::-1], (-1, size)) for each in (rows, columns))
            return Grouping(np.flatnonzero(used), *tables)
    return None


def _last_group(
    pattern: np.ndarray,
    left: np.ndarray,
    reach: np.ndarray,
    preference: np.ndarray,
    taken: list[int],
) -> tuple[np.ndarray, np.ndarray] | None:
    few = np.flatnonzero((reach > 0) & (reach <= LARGEST_GROUP))
    distance = np.abs(few - (taken[-1] if taken else pattern.shape[1]))
    few = few[np.lexsort((distance, reach[few], -preference[few]))]
    for column in few[: 4 * LARGEST_GROUP]:
        rows = np.flatnonzero(pattern[:, column] & left)
        inside = few[pattern[np.ix_(rows, few)].sum(0) == reach[few]]
        if len(inside) >= len(rows):
            return rows, inside[: len(rows)]
    return None
