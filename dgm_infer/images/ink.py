"""Find the strokes of one digit in a picture, among shadows, specks and printed lines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dgm_infer.images.files import border
from dgm_infer.images.paper import (
    COARSEST_GRAIN,
    MIN_PARALLELS,
    WIDEST_STROKE,
    bare_paper,
    darkness,
    erase_lines,
    fill_hidden,
    grain,
    local_median,
)

WINDOWS = (0.03, 0.1, WIDEST_STROKE)  # Stroke widths to try, as shares of the longer side.
FAINTEST = 0.03  # The least darkness that counts as ink.
SHORTEST = 7  # The least size of a digit, in pixels.
GAP = 0.42  # The furthest that a detached stroke lies from the rest, as a share of their size.
TIGHT = 0.75  # A digit that spans this share of the picture may have strokes along its border.
BORDER_ODDS = 1 / 12  # Weights a mark at the border, which is most often a shadow or clutter.
LIGHT_ODDS = 1 / 2  # Weights a light mark, since dark ink is commoner.
LONGEST_PATH = 9  # The greatest `path_length` of a digit. Longer strokes are a pattern.
LEAST_SCORE = 0.01  # The least `Mark.score` of a stroke. Clumps of grain score less.
MAX_MARKS = 60  # Only this many of the largest patches may join a digit.
NEIGHBOURS = np.ones((3, 3), bool)


class Ink(NamedTuple):
    """A digit's ink. `cover` `(height, width)` is over a half on its strokes and zero far away."""

    cover: np.ndarray
    darkness: np.ndarray
    is_light: bool
    lines: int
    other_marks: int

    @property
    def strokes(self) -> np.ndarray:
        return self.cover > 0.5


class Mark(NamedTuple):
    """A connected patch, with a `score` of how much it looks like a stroke."""

    score: float
    pixels: np.ndarray
    is_at_border: bool


def find_ink(grey: np.ndarray, visible: np.ndarray) -> Ink | None:
    """The digit, dark on light or light on dark, in the `visible` pixels. None if there is none."""
    if not visible.any():
        return None
    grey = ndimage.gaussian_filter(fill_hidden(grey, visible), 0.8)
    sheets = {False: erase_lines(grey, visible), True: erase_lines(1 - grey, visible)}
    marks = {is_light: list(_marks(sheets[is_light][0], visible)) for is_light in sheets}
    if np.median(grey) > 0.4 and sheets[False][1] >= MIN_PARALLELS + 3 * sheets[True][1]:
        marks[True] = []  # What is light on paper with dark lines is the paper between them.
    if not any(marks.values()):
        return None
    is_light, strokes = _likeliest(marks)
    erased, lines = sheets[is_light]
    for _ in range(2):  # The first mark may be only the thinnest part of the digit.
        window = min(1.7 * thickness(strokes) + 6, 1.3 * WIDEST_STROKE * max(grey.shape))
        is_tight = max(strokes.any(axis).mean() for axis in (0, 1)) > TIGHT
        paper = bare_paper(erased, window, visible, is_tight=is_tight)
        dark, noise = _darkness(erased, paper, visible)
        typical = float(np.quantile(dark[strokes], 0.75))
        # Each stroke is cut at half of its own darkness, so a pen that fades keeps its width.
        peak = ndimage.maximum_filter(dark, round(window)).clip(0.75 * typical, typical)
        cover = dark / np.maximum(peak, max(6 * noise, FAINTEST))
        strokes, other_marks = _gather_ink(cover > 0.5, strokes, dark / typical)
        if not strokes.any():
            return None
    if extent(strokes) < max(SHORTEST, 1.8 * thickness(strokes)):
        return None
    if path_length(strokes) > LONGEST_PATH:
        return None
    cover = cover.clip(0, 1) * ndimage.binary_dilation(strokes, NEIGHBOURS)
    return Ink(cover, dark, is_light, lines, other_marks)


def bounds(strokes: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns of the smallest box that holds `strokes`."""
    return ndimage.find_objects(strokes.astype(np.uint8))[0]


def extent(strokes: np.ndarray) -> int:
    """The longer side of the bounding box of `strokes` in pixels, or zero if there are none."""
    return max(strokes[bounds(strokes)].shape) if strokes.any() else 0


def thickness(strokes: np.ndarray) -> float:
    """The diameter of the largest disc that fits in `strokes`."""
    return 2 * float(ndimage.distance_transform_edt(np.pad(strokes[bounds(strokes)], 1)).max()) - 1


def stroke_width(cover: np.ndarray) -> float:
    """The mean width of strokes with values in [0, 1]: twice their area over their perimeter."""
    padded = np.pad(cover.astype(np.float32), 2)
    return float(2 * padded.sum() / np.hypot(*np.gradient(padded)).sum())


def path_length(strokes: np.ndarray) -> float:
    """How far a pen travels to draw `strokes`, as a multiple of their `extent`."""
    solid = without_grain(strokes, extent(strokes))
    return float(solid.sum() / stroke_width(solid) / extent(strokes))


def without_grain(strokes: np.ndarray, size: float) -> np.ndarray:
    """Fill the pinholes that pencil and chalk leave in a digit `size` pixels long."""
    return ndimage.grey_closing(strokes, 2 * round(size / 100) + 1, mode="constant") | strokes


def _darkness(grey: np.ndarray, paper: np.ndarray, visible: np.ndarray) -> tuple[np.ndarray, float]:
    """The darkness beyond that of the paper's grain, and the grain's standard deviation."""
    dark = darkness(grey, paper)
    baseline, noise = grain(dark[visible])
    return (dark - baseline) * visible, min(noise, COARSEST_GRAIN)


def _marks(grey: np.ndarray, visible: np.ndarray) -> Iterator[Mark]:
    """The most stroke-like dark patch at each of several stroke widths and thresholds."""
    slope = np.hypot(*np.gradient(grey))
    rim = np.median(border(grey))
    for share in WINDOWS:
        window = share * max(grey.shape)
        paper = bare_paper(grey, window, visible, is_tight=window > min(grey.shape) / 1.5)
        dark, noise = _darkness(grey, paper, visible)
        edges = slope - np.hypot(*np.gradient(paper)) - 3 * np.quantile(slope[::4, ::4], 0.2)
        median = local_median(grey, 2.5 * window)
        # Wide strokes may cover most of a tight picture, but not most of its border.
        at_border = median.clip(rim) if share == WIDEST_STROKE else median
        below_median = darkness(grey, np.stack([median, at_border]))
        threshold = dark.max() / 2
        least = max(FAINTEST, 4 * noise)
        for _ in range(4):
            if threshold < 0.7 * least:
                break
            yield from _best_mark(dark > max(threshold, least), dark, edges.clip(0), below_median)
            threshold /= 2


def _best_mark(
    is_dark: np.ndarray, dark: np.ndarray, edges: np.ndarray, below_median: np.ndarray
) -> Iterator[Mark]:
    """The patch with the longest and sharpest boundary, if any could be a stroke.

    A speck is round. A shadow or a corner of the sheet lacks an edge on some side. The paper
    between light strokes is no darker than most of what is around it: `below_median` is
    `(2, height, width)`, for patches away from the border and at it.
    """
    labels, count = ndimage.label(is_dark, NEIGHBOURS)
    boundary = is_dark & ~ndimage.binary_erosion(is_dark, border_value=1)

    def total(where: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        weights = None if values is None else values[where]
        return np.bincount(labels[where], weights, count + 1)[1:] + 1e-9

    area, perimeter = total(is_dark), total(boundary)
    sharpness = (total(boundary, np.sqrt(edges)) / perimeter) ** 2
    evenness = sharpness * perimeter / total(boundary, edges)
    depth = total(is_dark, dark) / area
    elongation = (perimeter**2 / (4 * np.pi * area) - 0.8).clip(0.05, 2)
    is_at_border = np.isin(np.arange(count) + 1, border(labels))
    inside, at_border = (total(is_dark, each) for each in below_median)
    contrast = (np.where(is_at_border, at_border, inside) / area / depth).clip(0, 1)
    score = perimeter * sharpness**1.5 * elongation * contrast**2 * evenness**4
    width = 2 * area / perimeter
    is_stroke = (perimeter > 2 * SHORTEST) & (sharpness * width > 0.12 * depth)
    score *= is_stroke & (contrast > 0.3) & (evenness > 0.7) & (score > LEAST_SCORE)
    if score.any():
        best = (score * BORDER_ODDS**is_at_border).argmax()
        yield Mark(float(score[best]), labels == best + 1, bool(is_at_border[best]))


def _likeliest(marks: dict[bool, list[Mark]]) -> tuple[bool, np.ndarray]:
    """Whether the ink is light, and its best patch, given the marks of light and of dark ink."""
    rated = [
        (mark.score * BORDER_ODDS**mark.is_at_border * LIGHT_ODDS**is_light, is_light, mark)
        for is_light in marks
        for mark in marks[is_light]
    ]
    _, is_light, best = max(rated, key=lambda each: each[0])
    # The paper inside a loop is a mark too, and may win if the stroke around it is at the border.
    rim = ndimage.binary_dilation(best.pixels) & ~best.pixels
    for other in sorted(marks[not is_light], key=lambda mark: -mark.score):
        is_around = ndimage.maximum_filter(other.pixels, 9)[rim].mean() > 0.5
        is_stroke = thickness(other.pixels) < 2.5 * thickness(best.pixels)  # And not the sheet.
        if is_around and is_stroke and other.score > 1.5 * best.score:
            return not is_light, other.pixels
    return is_light, best.pixels


def _gather_ink(is_ink: np.ndarray, seed: np.ndarray, shade: np.ndarray) -> tuple[np.ndarray, int]:
    """The ink at `seed` and detached strokes near it, and how many large patches are left out.

    `shade` is the darkness as a share of the seed's.
    """
    labels, count = ndimage.label(is_ink, NEIGHBOURS)
    areas = np.bincount(labels.ravel())[1:]
    is_taken = np.bincount(labels[seed], minlength=count + 1)[1:] > 0
    strokes = np.append(False, is_taken)[labels]
    if not strokes.any():
        return strokes, 0
    boxes = ndimage.find_objects(labels)
    at_border = np.unique(border(labels))
    width = stroke_width(strokes)
    largest = np.argsort(-areas)[:MAX_MARKS]
    for _ in range(MAX_MARKS):
        if is_taken[largest].all():
            break
        distance = ndimage.distance_transform_edt(~strokes)
        size = extent(strokes)
        before = is_taken.sum()
        for index in largest[~is_taken[largest]]:
            box = boxes[index]
            patch = labels[box] == index + 1
            gap = distance[box][patch].min()
            length = max(patch.shape)
            is_long = length > max(1.6 * thickness(patch), 1.5 * width, 0.12 * size)
            is_alike = 0.4 < stroke_width(patch) / width < 2.5
            unlikeness = abs(np.log(np.quantile(shade[box][patch], 0.75)))
            # What runs off the picture is clutter, unless its shade matches a large digit's.
            if index + 1 in at_border and (size < 0.3 * max(labels.shape) or unlikeness > 0.2):
                is_taken[index] = gap < 0.06 * size and length < size and unlikeness < 0.2
            elif is_long and is_alike and unlikeness < 0.35:
                is_taken[index] = gap < GAP * max(size, length)
            elif is_alike or length < size / 2:
                is_near = gap < max(1.5 * width, 0.06 * size)
                is_taken[index] = is_near and areas[index] > width**2 / 3
        if is_taken.sum() == before:
            break
        strokes = np.append(False, is_taken)[labels]
    return strokes, int((areas[~is_taken] > strokes.sum() / 5).sum())
