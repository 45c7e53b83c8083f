"""Split points into clusters wherever a projection of them has a valley too empty for chance.

A valley is measured against the middle half of the points on either side. So a ring or a long
tail, whose projections are uneven but not empty, stays whole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
MOST_CLUSTERS, FEWEST_POINTS = 32, 8
DEPTH = 3.0  # A valley must be so many times less dense than both sides,
SIGNIFICANCE = 7.0  # by this log likelihood ratio.
SPANS = (1, 4, 16, 64)  # The points that a valley may hold.
ROUNDING = 1e-7  # A coordinate that varies less, beside the others, is held by a constraint.
MOST_AXES, COMPONENTS = 32, 3  # The coordinates that are tried, and the directions of each kind.


class Cut(NamedTuple):
    """The points of the cluster `parent` that lie past `threshold` along `direction`."""

    parent: int
    direction: Array
    threshold: float


def labels_by(cuts: list[Cut], points: Array) -> NDArray[np.int64]:
    """The cluster of each of `points` `(..., d)`. Cut `k` makes cluster `k + 1`."""
    labels = np.zeros(points.shape[:-1], np.int64)
    for number, cut in enumerate(cuts, 1):
        labels[(labels == cut.parent) & (points @ cut.direction > cut.threshold)] = number
    return labels


def find_cuts(points: Array, is_enough: Callable[[Array], bool] = lambda rows: True) -> list[Cut]:
    """The cuts between the clusters of `points` `(n, d)`, of which repeats count once.

    `is_enough` says whether some rows of `points`, by index, may be a cluster.
    """
    keys = points @ np.cos(np.arange(points.shape[1]))
    rows = np.unique(keys, return_index=True)[1]
    members = [rows[np.isfinite(keys[rows])]]
    cuts: list[Cut] = []
    waiting = [0]
    while waiting and len(members) < MOST_CLUSTERS:
        parent = waiting.pop(0)
        rows = members[parent]
        if (valley := _deepest_valley(points[rows])) is None:
            continue
        is_past = points[rows] @ valley[0] > valley[1]
        if all(len(side) and is_enough(side) for side in (rows[is_past], rows[~is_past])):
            cuts.append(Cut(parent, *valley))
            members[parent] = rows[~is_past]
            members.append(rows[is_past])
            waiting += [parent, len(cuts)]
    return cuts


def _deepest_valley(points: Array) -> tuple[Array, float] | None:
    """The direction and the place of the most significant valley, if there is one."""
    count = len(points)
    if count < 2 * FEWEST_POINTS:
        return None
    directions = _directions(points)
    ordered = np.sort(directions @ points.T, axis=1)
    best, found = SIGNIFICANCE, None
    for span in SPANS:
        first = np.arange(FEWEST_POINTS - 1, count - span - FEWEST_POINTS + 1)
        gaps = (ordered[:, first + span] - ordered[:, first]) / DEPTH
        # Chance aside, a valley is wider than the usual spacing. That leaves few to be tested.
        usual = np.median(gaps, axis=1, keepdims=True) if gaps.size else 0.0
        line, place = np.nonzero(gaps > 2 * usual)
        gap, left = gaps[line, place], first[place]
        sides = (np.zeros_like(left), left), (left + span, np.full_like(left, count - 1))
        scores = np.minimum(*(_score(ordered, line, *side, gap, span) for side in sides))
        if scores.max(initial=0.0) > best:
            winner = scores.argmax()
            inside = ordered[line[winner], left[winner] :][: span + 1]
            widest = np.diff(inside).argmax()
            best = scores[winner]
            found = directions[line[winner]], float(inside[widest : widest + 2].mean())
    return found


def _score(ordered: Array, line: Array, low: Array, high: Array, gap: Array, span: int) -> Array:
    """The log likelihood ratio for `span` points in `gap` being sparser than those of one side."""
    quarter = (high - low) // 4
    count = high - low - 2 * quarter
    width = ordered[line, high - quarter] - ordered[line, low + quarter]
    rate = (span + count) / (gap + width)
    with np.errstate(all="ignore"):
        score = span * np.log(span / (gap * rate)) + count * np.log(count / (width * rate))
    return np.where((width > 0) & (span * width < count * gap), score, 0.0)


def _directions(points: Array) -> Array:
    """Rows along which clusters are likely to part.

    They are coordinates, principal components, and the directions of least and most kurtosis
    (Peña, Prieto & Viladomat 2010), which do not depend on how the points are stretched.
    """
    count, size = points.shape
    sd = points.std(0)
    sd = np.where(sd > ROUNDING * max(sd.max(), np.abs(points).max() / 100), sd, np.inf)
    standard = (points - points.mean(0)) / sd
    squares = standard * standard
    by_kurtosis = (squares * squares).mean(0).argsort()
    if size > MOST_AXES:
        by_kurtosis = np.roll(by_kurtosis, MOST_AXES // 2)[:MOST_AXES]
    found = [np.eye(size)[by_kurtosis]]
    if size > 1:
        variances, axes = np.linalg.eigh(standard.T @ standard / count)
        is_spread = variances > 1e-6
        found.append(axes.T[is_spread][-COMPONENTS:])
        if count >= 10 * size and is_spread.any():
            whitener = axes[:, is_spread] / variances[is_spread] ** 0.5
            white = standard @ whitener
            turns = np.linalg.eigh(white.T @ (white * (white * white).sum(1, keepdims=True)))[1]
            found.append(np.roll((whitener @ turns).T, COMPONENTS, axis=0)[: 2 * COMPONENTS])
    return np.concatenate(found) / sd
