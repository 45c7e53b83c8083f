"""Place a digit of which a mask hides a part, whatever has been done to the picture there."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dgm_infer.images.frame import BOX, SIDE, Frame, Strokes, redrawn
from dgm_infer.images.ink import Ink, bounds, extent, path_length, stroke_width, without_grain
from dgm_infer.models.pretrained import pretrained

LONGEST_PATH = 4.2  # The greatest `path_length` of a digit that has not been scribbled on.
MAX_LOOPS = 2  # The most closed loops in a digit.
SIZES = 1.12 ** np.arange(9)  # Sizes to try for the whole digit, as multiples of its visible part.
EXAMPLES = 3000  # Draws from `mnist-vae` with which the visible part is compared.
SHARPNESS = 35.0  # The log of a perfect match's weight over that of no match.
# A small fragment matches by chance more easily, so a size's weight is divided by this power of it.
SIZE_PENALTY = 4


def is_cut(strokes: np.ndarray, visible: np.ndarray) -> bool:
    """Whether the strokes come near enough to the hidden part to go on under it."""
    radius = max(1, round(extent(strokes) / 3))
    return bool((ndimage.maximum_filter(strokes, 2 * radius + 1) & ~visible).any())


def is_intact(whole: Ink, seen: Ink | None, visible: np.ndarray) -> bool:
    """Whether the ink under a mask is the rest of the digit, and not a blot, scribble or blank.

    `whole` was found in the whole picture, and `seen` in its `visible` part.
    """
    shown, hidden = whole.strokes & visible, whole.strokes & ~visible
    if shown.sum() < 0.03 * hidden.sum() or not hidden.any():
        return False
    if seen and (shown & seen.strokes).sum() < 0.6 * seen.strokes.sum():
        return False
    solid = without_grain(whole.strokes, extent(whole.strokes))
    width = stroke_width(solid)
    if path_length(whole.strokes) > LONGEST_PATH:
        return False
    gaps, _ = ndimage.label(ndimage.binary_fill_holes(solid) & ~solid)
    if (np.bincount(gaps[~visible], minlength=1)[1:] > (width / 5) ** 2 + 4).sum() > MAX_LOOPS:
        return False
    # The strokes that run up to the mask must go on under it, for longer than a blur would.
    depth = ndimage.distance_transform_edt(~visible)
    ends = shown & ndimage.binary_dilation(~visible)
    least_depth = min(4 + width / 4, depth.max() / 2)
    if ends.any():
        to_deep_ink = ndimage.distance_transform_edt(~(hidden & (depth >= least_depth)))
        if np.median(to_deep_ink[ends]) > 3 * least_depth + width / 2:
            return False
    if hidden.sum() < 0.25 * shown.sum():
        return True
    # Both parts must have the same stroke width and shade.
    inside = ndimage.distance_transform_edt(solid)
    widths, shades = (
        np.quantile(values[hidden], 0.8) / np.quantile(values[shown], 0.8)
        for values in (inside, whole.darkness)
    )
    return bool(0.55 < widths < 1.8 and 0.75 < shades < 1.33)


def likeliest_frame(seen: Ink, visible: np.ndarray) -> tuple[Strokes, Frame]:
    """The frame in which the visible strokes look most like a part of a digit.

    Every size and place is compared, on its visible pixels, with draws from `mnist-vae`. The frame
    is the mean of them all, weighted by how well they match.
    """
    examples = pretrained("mnist-vae").simulate(EXAMPLES, seed=0)["x"].flatten(1).cpu().numpy()
    size = extent(seen.strokes)
    frames, scores = [], []
    for ratio in SIZES:
        strokes = redrawn(seen.cover, ratio * size)
        # A canvas with the strokes' corner at (28, 28) holds every frame that contains them.
        top, left, pixel = strokes.corner()
        canvas = Frame(top, left, pixel + (ratio - 1) * size / BOX).shifted(-SIDE, -SIDE)
        digit = strokes.view(canvas, 2 * SIDE)
        mask = canvas.view(visible, extend=True, side=2 * SIDE) > 0.5
        places = tuple(slice(max(0, box.stop - SIDE + 2), SIDE - 1) for box in bounds(digit > 0))
        digits, masks = (
            sliding_window_view(each, (SIDE, SIDE))[places].reshape(-1, SIDE**2)
            for each in (digit * mask, mask.astype(np.float32))
        )
        energy = (digits**2).sum(1, keepdims=True) + masks @ (examples**2).T
        overlap = 2 * digits @ examples.T / (energy + 10)
        scores.append(np.exp(SHARPNESS * (overlap - 1)).sum(1) / ratio**SIZE_PENALTY)
        frames += [canvas.shifted(*place) for place in np.mgrid[places].reshape(2, -1).T]
    frame = Frame(*np.average(frames, axis=0, weights=np.concatenate(scores)))
    return redrawn(seen.cover, max(size, (BOX - 1) * frame.pixel)), frame
