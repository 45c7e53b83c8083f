"""Prepare a picture of a digit, and its mask, as MNIST's digits were prepared."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.images.files import brightness, read_picture, resized, white_on_black
from dgm_infer.images.frame import BOX, CENTRE, SIDE, USUAL_WIDTHS, Frame, centred, redrawn
from dgm_infer.images.ink import Ink, bounds, extent, find_ink, stroke_width
from dgm_infer.images.occlusion import is_cut, is_intact, likeliest_frame
from dgm_infer.images.paper import fill_hidden

SHAPE = (SIDE, SIDE)
WORKING_SIDES = (6 * SIDE, 15 * SIDE)  # The range of a working copy's longer side, in pixels.
SMALL = 70  # A digit shorter than this, in a working copy's pixels, is sought again in a close-up.
FLATTEST = 0.33  # A digit's least height over its width. A flatter mark is a line or a streak.
STRETCH = 0.02  # How far the proportions of a mask may differ from the picture's.
UNPREPARED = "pass `--no-prepare` to scale the whole picture to 28×28"

Box = tuple[float, float, float, float]  # Left, top, right and bottom, as in Pillow.


class Prepared(NamedTuple):
    """An `image` `(28, 28)` in [0, 1], a `mask` of what is observed, and what was done."""

    image: Tensor
    mask: Tensor
    note: str


class Detection(NamedTuple):
    """The ink in a rescaled working copy of a picture, and the pixels that the mask shows."""

    ink: Ink
    visible: np.ndarray
    is_partial: bool


def prepare(path: Path, observed: Path | Tensor) -> Prepared:
    """Read a digit into MNIST's frame.

    `observed` is a mask `(28, 28)` of that frame, or a picture that is white where observed. A
    mask picture is laid over the digit's picture, unless it alone of the two is 28×28.
    """
    picture = read_picture(path)
    if picture.mode == "RGBA":
        picture = Image.fromarray(brightness(picture))
    overlay, mask = _read_mask(observed, picture)
    whole = _already_framed(picture, mask)
    if whole is not None:
        done = "left unchanged" if picture.size == SHAPE else "only scaled to 28×28"
        return _prepared(whole, mask, f"{path} is framed like an MNIST digit, so it was {done}.")
    found, scale = _search(picture, overlay)
    if found is None or (not found.is_partial and _is_flat(found.ink.strokes)):
        where = f"the part of {path} that the mask shows" if overlay else path
        raise ModelError(
            f"Found no digit in {where}: nothing like one stands out from the paper. Use a sharp, "
            f"upright picture of one digit, or {UNPREPARED}."
        )
    if found.is_partial and picture.size == SHAPE:
        part = _visible_part(brightness(picture), mask)
        if _is_clean(part):
            return _prepared(part, mask, f"The observed part of {path} was left unchanged.")
    if found.is_partial:
        strokes, frame = likeliest_frame(found.ink, found.visible)
    else:
        strokes = redrawn(found.ink.cover)
        frame = centred(strokes)
    if overlay:
        mask = frame.view(found.visible, extend=True) > 0.5
        if not mask.any():
            raise ModelError(f"{observed} shows nothing near the digit. Make it white there.")
    note = f"Prepared {path}: {_describe_steps(found, frame, scale)}."
    if isinstance(observed, Path):
        note += " The mask followed." if overlay else " The 28×28 mask applies to the result."
    return _prepared(strokes.view(frame), mask, note)


def _is_flat(strokes: np.ndarray) -> bool:
    height, width = strokes[bounds(strokes)].shape
    return height < FLATTEST * width


def _prepared(image: np.ndarray, mask: np.ndarray, note: str) -> Prepared:
    return Prepared(torch.from_numpy(image), torch.from_numpy(mask), note)


def _read_mask(
    observed: Path | Tensor, picture: Image.Image
) -> tuple[Image.Image | None, np.ndarray]:
    """The mask to lay over `picture`, if any, and the mask `(28, 28)` if nothing is cropped."""
    if isinstance(observed, Tensor):
        return None, observed.cpu().numpy()
    grey = brightness(read_picture(observed))
    if not grey.any():
        raise ModelError(f"The mask is empty: {observed} is black. Make it white where observed.")
    mask = resized(grey, SHAPE) > grey.max() / 2
    if grey.shape == SHAPE != picture.size:
        return None, mask
    height, width = grey.shape
    scale = max(height, width) / max(picture.size)
    mismatch = np.abs(scale * np.array(picture.size) - (width, height)).max()
    if mismatch > max(1, STRETCH * min(height, width)):
        raise ModelError(
            f"The mask {observed} is {width}×{height} and the picture is {picture.width}×"
            f"{picture.height}, so one cannot be laid over the other. Give a mask with the "
            "picture's proportions, or a 28×28 mask of the prepared digit."
        )
    return Image.fromarray((grey > grey.max() / 2) * np.uint8(255)), mask


def _already_framed(picture: Image.Image, mask: np.ndarray) -> np.ndarray | None:
    """The picture at 28×28, if it is an MNIST digit, perhaps enlarged or blank where hidden."""
    if max(picture.size) > WORKING_SIDES[1]:
        picture = _working_copy(picture, (0, 0, *picture.size))
    grey = brightness(picture)
    digit = white_on_black(grey, SHAPE)
    if not _is_mnist(digit):
        part = _visible_part(grey, mask)
        shades = resized(grey, SHAPE)[ndimage.binary_erosion(~mask, border_value=1)]
        is_blanked = shades.size > 0 and np.ptp(shades) < 0.02
        is_at_mask = (ndimage.binary_dilation(~mask) & (part > 0.5)).any()
        if not (is_blanked and is_at_mask and _is_clean(part) and _is_part_of_mnist(part, mask)):
            return None
        digit = part
    # A thin pen fades when it is scaled down, as an enlarged MNIST digit does not.
    reduced = Image.fromarray(grey).resize(SHAPE, Image.Resampling.BOX)
    return digit if np.ptp(np.asarray(reduced)) > 0.8 * np.ptp(grey) else None


def _is_mnist(digit: np.ndarray) -> bool:
    """Whether white strokes on black, `(28, 28)`, already have MNIST's size and place."""
    if not _is_clean(digit):
        return False
    # A few of MNIST's digits owe their size to very faint pixels.
    fills_box = extent(digit > 0.1) >= BOX - 2 or extent(digit > 1e-3) in (BOX - 1, BOX)
    centre = np.array(ndimage.center_of_mass(digit * (digit > 0.1)))
    return fills_box and bool(np.abs(centre - CENTRE).max() <= 1)


def _is_clean(digit: np.ndarray) -> bool:
    """Whether a `(28, 28)` picture is black but for strokes that would fit MNIST's box."""
    if not 0 < extent(digit > 0.3) <= BOX + 1:
        return False
    paper = digit[~ndimage.binary_dilation(digit > 0.3, iterations=2)]
    return bool(paper.mean() < 0.015)


def _is_part_of_mnist(part: np.ndarray, mask: np.ndarray) -> bool:
    """Whether the hidden pixels could hold the rest of a centred digit that fills the box."""
    middle = slice((SIDE - BOX) // 2, (SIDE + BOX) // 2)
    possible = part > 0.3
    possible[middle, middle] |= ~mask[middle, middle]
    is_inside = part[2:-2, 2:-2].sum() > 0.9 * part.sum()
    return bool(is_inside) and extent(possible) >= BOX - 2


def _visible_part(grey: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The whole picture as white on black at 28×28, with the hidden pixels taken for paper."""
    if grey.shape[0] != grey.shape[1] or not mask.any():
        return np.zeros(SHAPE, np.float32)
    grey = resized(grey, SHAPE)
    return white_on_black(np.where(mask, grey, np.median(grey[mask])), SHAPE)


def _search(picture: Image.Image, overlay: Image.Image | None) -> tuple[Detection | None, float]:
    """The digit, and the side of a pixel of its working copy in the picture's pixels."""
    found = _detect(picture, overlay, (0, 0, *picture.size))
    if found is None:
        return None, 1.0
    scale = max(picture.size) / max(found.visible.shape)
    size = extent(found.ink.strokes)
    if size < SMALL and scale > 1:
        y, x = (scale * (each.start + each.stop) / 2 for each in bounds(found.ink.strokes))
        radius = scale * max(2 * size, 30)
        left, top = max(0, x - radius), max(0, y - radius)
        right, bottom = min(picture.width, x + radius), min(picture.height, y + radius)
        closer = _detect(picture, overlay, (left, top, right, bottom))
        if closer is not None:
            closer_scale = max(right - left, bottom - top) / max(closer.visible.shape)
            if extent(closer.ink.strokes) * closer_scale > 0.7 * size * scale:
                return closer, closer_scale
    return found, scale


def _detect(picture: Image.Image, overlay: Image.Image | None, box: Box) -> Detection | None:
    """The digit in a `box` of the picture. Hidden ink counts only if it is the digit's own."""
    grey = _clearest_channel(_working_copy(picture, box))
    everywhere = np.ones(grey.shape, bool)
    whole = find_ink(grey, everywhere)
    if overlay is None:
        return whole and Detection(whole, everywhere, False)
    across, down = np.divide(overlay.size, picture.size)
    left, top, right, bottom = np.multiply(box, (across, down, across, down))
    own_box = (left, top, min(right, overlay.width), min(bottom, overlay.height))
    visible = np.asarray(overlay.resize(grey.shape[::-1], Image.Resampling.BOX, own_box)) > 127
    # Resampling and JPEG smear the edge of whatever is hidden into the pixels beside it.
    smear = 2 + int(grey.shape[1] / (box[2] - box[0]))
    inner = ndimage.binary_erosion(visible, iterations=smear, border_value=1)
    seen = find_ink(grey, inner)
    if whole and is_intact(whole, seen, visible):
        return Detection(whole, visible, False)
    if seen is None:
        return None
    if not is_cut(seen.strokes, inner):
        return Detection(seen, visible, False)
    # Extend the strokes across the smeared rim, which is observed.
    return Detection(seen._replace(cover=fill_hidden(seen.cover, inner) * visible), visible, True)


def _working_copy(picture: Image.Image, box: Box) -> Image.Image:
    sides = np.array([box[2] - box[0], box[3] - box[1]])
    scale = np.clip(sides.max(), *WORKING_SIDES) / sides.max()
    width, height = (max(3, round(side * scale)) for side in sides)
    method = Image.Resampling.BICUBIC if scale > 1 else Image.Resampling.HAMMING
    return picture.resize((width, height), method, box, reducing_gap=3)


def _clearest_channel(picture: Image.Image) -> np.ndarray:
    """The mean of the colours, or one alone if the ink differs from the paper mostly in hue."""
    if picture.mode == "F":
        return np.asarray(picture).clip(0, 1)
    colours = np.asarray(picture, np.float32).transpose(2, 0, 1) / 255
    channels = np.stack([colours.mean(0), *colours])
    coarse = ndimage.uniform_filter(channels, (1, 3, 3))[:, ::2, ::2]
    detail = np.abs(coarse - ndimage.uniform_filter(coarse, (1, 15, 15)))
    return channels[(np.quantile(detail, 0.998, axis=(1, 2)) * (2, 1, 1, 1)).argmax()]


def _describe_steps(found: Detection, frame: Frame, scale: float) -> str:
    ink = found.ink
    height, width = (round(scale * side) for side in ink.strokes[bounds(ink.strokes)].shape)
    steps = ["evened the lighting"]
    if ink.lines:
        steps.append(f"erased {ink.lines} ruled line(s)")
    steps.append(f"cropped to {width}×{height} pixels of {'light' if ink.is_light else 'dark'} ink")
    if ink.other_marks:
        steps.append(f"left out {ink.other_marks} other large mark(s)")
    before = stroke_width(ink.cover) / frame.pixel
    if not USUAL_WIDTHS[0] <= before <= USUAL_WIDTHS[1]:
        steps.append(f"{'thickened' if before < USUAL_WIDTHS[0] else 'thinned'} the strokes")
    if found.is_partial:
        steps.append("and guessed the digit's size and centre from the part that the mask shows")
    else:
        steps.append(f"and centred the digit at {BOX} pixels")
    return ", ".join(steps)
