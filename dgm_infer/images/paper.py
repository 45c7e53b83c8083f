"""Estimate the bare paper under dark ink, whatever the lighting."""

import numpy as np
from PIL import Image
from scipy import ndimage

BLACK = 0.15  # Added to the paper's shade in a ratio, so that noise in dark places stays small.
COARSEST_GRAIN = 0.04
WIDEST_STROKE = 0.35  # As a share of the picture's longer side.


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
    seen = (
        np.pad(seen, half, constant_values=seen.max()) if is_tight else np.pad(seen, half, "edge")
    )
    brightest = ndimage.maximum_filter(seen, 2 * half + 1, mode="nearest")
    paper = ndimage.minimum_filter(brightest, 2 * half + 1)[half:-half, half:-half]
    return np.where(visible, paper, grey)


def carried_on(values: np.ndarray, visible: np.ndarray) -> np.ndarray:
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
    """The level and the standard deviation of bare paper, from the lower quantiles of `values`."""
    values = values[:: 1 + values.size // 10_000]
    low, middle = np.quantile(values, [0.1, 0.4])
    if middle - low > COARSEST_GRAIN:  # Ink covers most of the picture.
        low, middle = np.quantile(values, [0.04, 0.16])
    spread = float(middle - low)  # These quantiles of a normal are one standard deviation apart.
    return float(middle) + spread / 4, spread
