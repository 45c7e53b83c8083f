"""MNIST's frame: a digit fits a 20×20 box, with its centre of mass in the middle of 28×28."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from dgm_infer.images.ink import bounds, extent, stroke_width, without_grain

SIDE, BOX, CENTRE = 28, 20, 14  # In pixels.
USUAL_WIDTHS = (2.6, 3.2)  # Stroke widths in pixels, from MNIST's median to a bold digit's.
FINE = 8  # Strokes are reshaped at no less than this many times the frame's resolution.


class Frame(NamedTuple):
    """A square in a picture: its top left corner and its pixels' side, in the picture's pixels."""

    top: float
    left: float
    pixel: float

    def view(self, values: np.ndarray, *, extend: bool = False, side: int = SIDE) -> np.ndarray:
        """`values` averaged to `(side, side)`, padded with zeros, or their edge if `extend`."""
        length = side * self.pixel
        beyond = (self.top + length - values.shape[0], self.left + length - values.shape[1])
        margin = 1 + int(max(0, -self.top, -self.left, *beyond))
        padded = np.pad(values.astype(np.float32), margin, "edge" if extend else "constant")
        left, top = self.left + margin, self.top + margin
        fine = Image.fromarray(padded).resize(
            (4 * side, 4 * side),
            Image.Resampling.BILINEAR,
            (left, top, left + length, top + length),
        )
        return np.array(fine.reduce(4)).clip(0, 1)

    def shifted(self, down: float, right: float) -> "Frame":
        """The frame moved by so many of its own pixels."""
        return Frame(self.top + down * self.pixel, self.left + right * self.pixel, self.pixel)


class Strokes(NamedTuple):
    """Strokes redrawn on a grid of their own, whose corner and pixel in the picture are `grid`."""

    pixels: np.ndarray
    grid: Frame

    def view(self, frame: Frame, side: int = SIDE) -> np.ndarray:
        """The strokes resampled to `(side, side)` in a `frame` of the picture."""
        top, left, pixel = self.grid
        own = Frame((frame.top - top) / pixel, (frame.left - left) / pixel, frame.pixel / pixel)
        return own.view(self.pixels, side=side)

    def corner(self) -> Frame:
        """The frame in whose first 20 rows and columns the strokes just fit."""
        rows, columns = bounds(self.pixels)
        top, left, pixel = self.grid.shifted(rows.start, columns.start)
        return Frame(top, left, pixel * extent(self.pixels) / BOX)


def redrawn(cover: np.ndarray, size: float | None = None) -> Strokes:
    """Thicken or thin strokes to the usual width for a digit `size` pixels long.

    `cover` is over a half on the strokes, and `size` is by default their extent.
    """
    rows, columns = bounds(cover > 0.5)
    size = size or extent(cover > 0.5)
    margin = 2 + round(0.15 * size)
    crop = np.pad(cover, margin)[
        rows.start : rows.stop + 2 * margin, columns.start : columns.stop + 2 * margin
    ]
    zoom = int(np.ceil(FINE * BOX / size))
    large = Image.fromarray(crop.astype(np.float32)).resize(
        (zoom * crop.shape[1], zoom * crop.shape[0]), Image.Resampling.BILINEAR
    )
    length = zoom * size
    strokes = without_grain(np.asarray(large) >= min(0.5, 0.9 * np.asarray(large).max()), length)
    width = stroke_width(ndimage.gaussian_filter(strokes.astype(np.float32), 1))
    share = float(np.clip(width / length, *np.divide(USUAL_WIDTHS, BOX)))
    # Widening the strokes also lengthens the digit: (width + change) / (length + change) = share.
    change = (share * length - width) / (1 - share)
    if change > 0:
        strokes = ndimage.distance_transform_edt(~strokes) <= change / 2 + 0.5
    elif change < -1:
        strokes = _thinned(strokes, -change / 2, USUAL_WIDTHS[0] * length / BOX / 2)
    return Strokes(strokes, Frame(rows.start - margin, columns.start - margin, 1 / zoom))


def centred(strokes: Strokes) -> Frame:
    """The frame that fits `strokes` in the box and, by whole pixels, centres their mass."""
    corner = strokes.corner()
    digit = strokes.view(corner)
    room = SIDE - np.array([box.stop for box in bounds(digit > 0.1)])
    down, right = np.rint(CENTRE - np.array(ndimage.center_of_mass(digit))).clip(0, room)
    return corner.shifted(-down, -right)


def _thinned(strokes: np.ndarray, depth: float, least_radius: float) -> np.ndarray:
    """Take `depth` pixels off each side of the strokes, but spare those that are already thin."""
    inside = ndimage.distance_transform_edt(strokes)
    is_middle = strokes & (inside >= ndimage.maximum_filter(inside, 3) - 0.4) & (inside > 2)
    spared = ndimage.distance_transform_edt(~is_middle) <= least_radius
    return (inside > depth + 0.5) | (spared & strokes)
