"""Estimate the bare paper under dark ink, whatever the lighting."""

import numpy as np
from scipy import ndimage

BLACK = 0.15  # Added to the paper's shade in a ratio, so that noise in dark places stays small.
WIDEST_STROKE = 0.35  # As a share of the picture's longer side.


def bare_paper(grey: np.ndarray, window: float, visible: np.ndarray) -> np.ndarray:
    """`grey` with every dark mark that is narrower than `window` pixels filled in.

    This is a morphological closing, which unlike a blur keeps the edge of a shadow or of the sheet
    in place. The picture is taken to go on as at its border. Only `visible` pixels are read.
    """
    half = max(1, round(window / 2))
    seen = np.pad(np.where(visible, grey, 0), half, mode="edge")
    brightest = ndimage.maximum_filter(seen, 2 * half + 1, mode="nearest")
    paper = ndimage.minimum_filter(brightest, 2 * half + 1)[half:-half, half:-half]
    return np.where(visible, paper, grey)


def darkness(grey: np.ndarray, paper: np.ndarray) -> np.ndarray:
    """The share of the paper's light that is missing, which a shadow does not change."""
    return (paper - grey) / (paper + BLACK)


def grain(values: np.ndarray) -> tuple[float, float]:
    """The level and the standard deviation of bare paper, from the lower quantiles of `values`."""
    low, middle = np.quantile(values[:: 1 + values.size // 10_000], [0.1, 0.4])
    spread = float(middle - low)  # These quantiles of a normal are one standard deviation apart.
    return float(middle) + spread / 4, spread
