"""Read people's pictures as digits and masks."""

import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from dgm_infer.errors import ModelError

MAX_PIXELS = 50_000_000
FAINT = 0.9  # Strokes that never reach this are brightened.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")


def read_digit(path: Path, shape: tuple[int, int]) -> Tensor:
    """A picture as white strokes on black, in [0, 1], padded to a square and resized to `shape`."""
    grey = _read_grey(path)
    paper = np.median(np.concatenate([grey[0], grey[-1], grey[:, 0], grey[:, -1]]))
    # The ink is on whichever side of the paper's shade the picture strays further.
    ink = paper - grey if paper - grey.min() > grey.max() - paper else grey - paper
    digit = _resized(ink.clip(0, 1), shape)
    return digit / digit.max() if 0 < digit.max() < FAINT else digit


def read_mask(path: Path, shape: tuple[int, int]) -> Tensor:
    """True where a picture is bright, padded and resized as `read_digit` does."""
    grey = _read_grey(path)
    return _resized(grey, shape) > grey.max() / 2


def _resized(grey: np.ndarray, shape: tuple[int, int]) -> Tensor:
    height, width = shape
    scale = min(height / grey.shape[0], width / grey.shape[1])
    rows, columns = (max(1, round(size * scale)) for size in grey.shape)
    small = Image.fromarray(grey).resize((columns, rows), Image.Resampling.BOX)
    top, left = (height - rows) // 2, (width - columns) // 2
    padding = ((top, height - rows - top), (left, width - columns - left))
    return torch.from_numpy(np.pad(np.asarray(small), padding))


def _read_grey(path: Path) -> np.ndarray:
    too_large = ModelError(f"{path} has over {MAX_PIXELS:,} pixels. Shrink it first.")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as image:
            if image.width * image.height <= MAX_PIXELS:
                return _grey(ImageOps.exif_transpose(image))
    except Image.DecompressionBombError:
        pass
    except Exception as error:  # The decoders of corrupt files fail in many ways.
        raise ModelError(
            f"Cannot read {path} as a picture ({error}). Give the path of a PNG or JPEG file."
        ) from error
    raise too_large


def _grey(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I") or image.mode == "F":
        values = np.nan_to_num(np.asarray(image, dtype=np.float32), posinf=0, neginf=0).clip(0)
        return values / max(1 if image.mode == "F" else 65535, values.max())
    grey, alpha = (
        np.asarray(image.convert("RGBA").convert("LA"), np.float32).transpose(2, 0, 1) / 255
    )
    # A transparent background is whichever of black and white sets the strokes off.
    background = float((grey * alpha).sum() < alpha.sum() / 2)
    return grey * alpha + background * (1 - alpha)
