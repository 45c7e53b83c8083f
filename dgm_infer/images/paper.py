"""Estimate the bare paper under dark ink, whatever the lighting, and erase its printed lines."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from PIL import Image
from scipy import ndimage

BLACK = 0.15  # Added to the paper's shade in a ratio, so that noise in dark places stays small.
COARSEST_GRAIN = 0.04  # The largest standard deviation of bare paper's darkness.
WIDEST_STROKE = 0.35  # As a share of the picture's longer side.

SLOPES = np.tan(np.radians(np.arange(-46, 46.1, 0.5)))
THICKEST_LINE = 0.04  # As a share of the picture's longer side.
SHORTEST_LINE = 0.2  # The part in plain view, as a share of the picture's longer side.
FAINTEST = 0.02  # The least darkness that counts as a line.
MAX_LINES = 100  # In each direction.
MAX_POINTS = 25_000  # The most pixels that vote in the Hough transform.
PARALLEL = 0.1  # The largest difference in slope between parallel lines.
MIN_PARALLELS = 4  # This many long parallel lines must be printed: no digit has as many.
MAX_GAP = 6  # In pixels: the longest gap in a line, or between its end and an edge.


def bare_paper(
    grey: np.ndarray, window: float, visible: np.ndarray, *, is_tight: bool = False
) -> np.ndarray:
    """`grey` with every dark mark that is narrower than `window` pixels filled in.

    This is a morphological closing, which unlike a blur keeps the edge of a shadow or of the sheet
    in place. Only `visible` pixels are read. A dark strip along the border is taken to go on beyond
    it, as a table does, unless the picture `is_tight` around the digit, where it is a stroke.
    """
    half = max(1, round(window / 2))
    seen = np.where(visible, grey, 0)
    if is_tight:
        padded = np.pad(seen, half, constant_values=seen.max())
    else:
        padded = np.pad(seen, half, "edge")
    brightest = ndimage.maximum_filter(padded, 2 * half + 1, mode="nearest")
    paper = ndimage.minimum_filter(brightest, 2 * half + 1)[half:-half, half:-half]
    return np.where(visible, paper, grey)


def fill_hidden(values: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """`values` with each hidden pixel replaced by the nearest `visible` one."""
    if visible.all():
        return values
    nearest = ndimage.distance_transform_edt(~visible, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def local_median(grey: np.ndarray, window: float) -> np.ndarray:
    """A median filter, taken on a coarse grid for speed."""
    step = max(1, round(window / 9))
    picture = Image.fromarray(grey)
    coarse = ndimage.median_filter(np.asarray(picture.reduce(step)), 9, mode="nearest")
    return np.asarray(Image.fromarray(coarse).resize(picture.size, Image.Resampling.BILINEAR))


def darkness(grey: np.ndarray, paper: np.ndarray) -> np.ndarray:
    """The share of the paper's light that is missing, which a shadow does not change."""
    return (paper - grey) / (paper + BLACK)


def grain(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of bare paper, from the lower quantiles of `values`."""
    values = values[:: 1 + values.size // 10_000]
    low, middle = np.quantile(values, [0.1, 0.4])
    if middle - low > COARSEST_GRAIN:  # Ink covers most of the picture.
        low, middle = np.quantile(values, [0.04, 0.16])
    spread = float(middle - low)  # These quantiles of a normal are one standard deviation apart.
    return float(middle) + spread / 4, spread


class Line(NamedTuple):
    """A printed line: its row in each column of the picture, or of the transpose if upright."""

    is_upright: bool
    rows: np.ndarray
    slope: float
    darkness: float
    crosses_sheet: bool
    is_masked: bool


def erase_lines(grey: np.ndarray, visible: np.ndarray) -> tuple[np.ndarray, int]:
    """Dark ink on light paper without its printed lines, and how many there were.

    A printed line is thin and nearly straight, and either crosses the whole sheet or is one of
    several parallel ones.
    """
    paper = bare_paper(grey, WIDEST_STROKE * max(grey.shape), visible)
    found = _straight_lines(grey, paper, visible, False)
    found += _straight_lines(grey.T, paper.T, visible.T, True)
    lines = [
        line for line in found if line.crosses_sheet or _parallels(line, found) >= MIN_PARALLELS
    ]
    erased = _erased(grey, lines)
    strokes = _strokes_among(lines, darkness(erased, paper) * visible)
    if strokes:
        lines = [line for index, line in enumerate(lines) if index not in strokes]
        erased = _erased(grey, lines)
    return erased, len(lines)


def _parallels(line: Line, lines: list[Line]) -> int:
    """How many of `lines` run in the direction of `line`, counting itself.

    One thick stroke may be found as several lines side by side, so close ones are not counted.
    """
    return 1 + sum(
        other.is_upright == line.is_upright
        and abs(other.slope - line.slope) < PARALLEL
        and np.abs(other.rows - line.rows).mean() > THICKEST_LINE * len(line.rows)
        for other in lines
    )


def _strokes_among(lines: list[Line], rest: np.ndarray) -> list[int]:
    """Which `lines` are strokes of a digit that fills the picture, given the `rest` of the ink.

    Such a stroke has no parallel, and is as dark as the rest, which if there is any also reaches
    from side to side. A dark line that runs under a mask may end there, so it needs two parallels.
    """
    rest = rest - grain(rest.ravel())[0]
    on_lines = _drawn(lines, rest.shape)
    # Erasing a stroke leaves its uneven edges, which are not counted.
    peak = float(np.quantile(rest * ~ndimage.maximum_filter(on_lines, _thickest(rest) + 4), 0.998))
    dark = [line for line in lines if line.darkness > 0.6 * peak]
    if not dark or any(_parallels(line, dark) > 1 for line in dark):
        is_digit = False
    elif peak < 0.4 * min(line.darkness for line in dark):
        is_digit = len(dark) == len(lines)
    else:
        is_digit = max((rest > peak / 2).any(axis).mean() for axis in (0, 1)) > 0.8
    return [
        index
        for index, line in enumerate(lines)
        if line.darkness > 0.6 * peak
        and (is_digit or (line.is_masked and _parallels(line, dark) < 3))
    ]


def _straight_lines(
    grey: np.ndarray, paper: np.ndarray, visible: np.ndarray, is_upright: bool
) -> list[Line]:
    """The long thin lines within 45° of the rows, by a Hough transform of the dark ridges."""
    height, width = grey.shape
    along = ndimage.uniform_filter1d(grey, 3, axis=1)
    across = ndimage.grey_closing(along, (_thickest(grey), 1), mode="nearest")
    ridges = darkness(along, across) * visible
    baseline, spread = grain(ridges[visible])
    is_crest = ridges == ndimage.maximum_filter1d(ridges, 5, axis=0)
    is_crest &= across - along > 0.75 * FAINTEST  # On a dark board, a ratio alone passes noise.
    rows, columns = np.nonzero(is_crest & (ridges > max(FAINTEST, baseline + 4 * spread)))
    strongest = np.argsort(-ridges[rows, columns])[:MAX_POINTS]
    rows, columns = rows[strongest], columns[strongest]
    size = height + 2 * width + 4
    offsets = np.rint(rows[:, None] - SLOPES * (columns[:, None] - width / 2)).astype(int)
    cells = offsets + width + 2 + size * np.arange(len(SLOPES))
    votes = np.bincount(cells.ravel(), minlength=size * len(SLOPES))
    is_free = np.ones(len(rows), bool)
    dark = darkness(grey, paper)
    dark -= grain(dark[visible])[0]
    below_median = darkness(grey, local_median(np.ascontiguousarray(grey), 4 * _thickest(grey)))
    everywhere = np.arange(width)
    lines = []
    for _ in range(MAX_LINES):
        tally = votes[:-2] + votes[1:-1] + votes[2:]
        best = int(tally.argmax())
        if tally[best] < max(SHORTEST_LINE * max(height, width), 2 * MAX_GAP):
            break
        angle = (best + 1) // size
        voters = near = is_free & (np.abs(cells[:, angle] - best - 1) <= 1)
        for degree in (1, 2, 2):  # A parabola follows a bent sheet, but only if it is seen widely.
            is_wide = np.ptp(columns[near]) > width / 2
            curve = Polynomial.fit(columns[near], rows[near], degree if is_wide else 1)
            path = curve(everywhere)
            near = voters | (is_free & (np.abs(rows - path[columns]) < 2))
        is_free &= ~near
        np.subtract.at(votes, cells[near].ravel(), 1)
        depth = float(np.median(ridges[rows[near], columns[near]]))
        if np.median(below_median[rows[near], columns[near]]) < 0.4 * depth:
            continue  # It is the paper between two light lines.
        on_path = (np.rint(path).astype(int).clip(0, height - 1), everywhere)
        is_unseen = (path < 0) | (path > height - 1) | ~visible[on_path]
        is_drawn = np.isin(everywhere, columns[near]) | (dark[on_path] > 0.6 * depth) | is_unseen
        start, stop = _longest_run(is_drawn)
        if ((columns[near] >= start) & (columns[near] < stop)).mean() > 0.6:
            crosses = _is_edge(paper[on_path], start) and _is_edge(paper[on_path], stop)
            is_masked = bool(visible[on_path].mean() < 0.8)
            lines.append(Line(is_upright, path, SLOPES[angle], depth, crosses, is_masked))
    return lines


def _thickest(grey: np.ndarray) -> int:
    return 2 * max(2, round(THICKEST_LINE * max(grey.shape) / 2)) + 1


def _longest_run(is_drawn: np.ndarray) -> tuple[int, int]:
    drawn = np.flatnonzero(is_drawn)
    longest = max(np.split(drawn, np.flatnonzero(np.diff(drawn) > MAX_GAP) + 1), key=len)
    return longest[0], longest[-1] + 1


def _is_edge(shades: np.ndarray, at: int) -> bool:
    """Whether the picture or the sheet ends near `at`, given the paper's `shades` along a line."""
    if min(at, len(shades) - at) <= MAX_GAP:
        return True
    around = shades[at - MAX_GAP : at + MAX_GAP]
    return bool(np.ptp(around) > 0.15 * (around.max() + BLACK))


def _drawn(lines: list[Line], shape: tuple[int, ...]) -> np.ndarray:
    """A mask of `shape` that is true along the middle of each line."""
    canvas = np.zeros(shape, bool)
    for line in lines:
        view = canvas.T if line.is_upright else canvas
        rows = np.rint(line.rows).astype(int)
        columns = np.flatnonzero((rows >= 0) & (rows < len(view)))
        view[rows[columns], columns] = True
    return canvas


def _erased(grey: np.ndarray, lines: list[Line]) -> np.ndarray:
    grey = grey.copy()
    for is_upright in (False, True):
        view = grey.T if is_upright else grey
        crossing = _drawn([line for line in lines if line.is_upright != is_upright], grey.shape)
        for line in lines:
            if line.is_upright == is_upright:
                _erase(view, line.rows, crossing.T if is_upright else crossing)
    return grey


def _erase(grey: np.ndarray, path: np.ndarray, crossing: np.ndarray) -> None:
    """Paint over a line in place, sparing ink that is darker than it or lies on both its sides.

    `crossing` is true along the lines of the other direction.
    """
    height, width = grey.shape
    radius = _thickest(grey) // 2 + 2
    rows = np.rint(path).astype(int) + np.arange(-radius, radius + 1)[:, None]
    columns = np.broadcast_to(np.arange(width), rows.shape)
    is_inside = (rows >= 0) & (rows < height)
    strip = grey[rows.clip(0, height - 1), columns]
    depths = darkness(strip, np.quantile(strip, 0.7, axis=0))[:, is_inside[radius]]
    if not depths.size:
        return
    # The line is seen in the columns where its middle is dark; the others are off the sheet.
    profile = np.median(depths[:, depths[radius] >= np.quantile(depths[radius], 0.3)], axis=1)
    profile = profile.clip(0)
    is_clear = profile < 0.25 * profile[radius]
    above = max([0, *(np.flatnonzero(is_clear[:radius]) - 1)])
    below = min([2 * radius, *(np.flatnonzero(is_clear[radius:]) + radius + 1)])
    # Looking a little way along the line joins up the strokes that cross it at a slant.
    sides = strip[[above, below]]
    span = (below - above) | 1
    is_crossed = crossing[rows[above : below + 1].clip(0, height - 1), columns[0]].any(0)
    is_crossed = ndimage.maximum_filter1d(is_crossed, 2 * span)
    fill = np.where(is_crossed, sides, ndimage.minimum_filter1d(sides, span, axis=1)).max(0)
    is_ink = darkness(strip, fill) > 1.4 * ndimage.maximum_filter1d(profile, 3)[:, None] + FAINTEST
    is_line = is_inside & ~is_ink
    is_line[: above + 1] = is_line[below:] = False
    grey[rows[is_line], columns[is_line]] = np.maximum(strip, fill)[is_line]
