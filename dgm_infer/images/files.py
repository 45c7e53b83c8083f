"""Read picture files, and scale a whole picture to a model's shape."""

import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from dgm_infer.errors import ModelError

MAX_PIXELS = 50_000_000
FAINT = 0.9  # A digit whose brightest pixel is below this is brightened.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")


def read_digit(path: Path, shape: tuple[int, int]) -> Tensor:
    """A picture as white strokes on black, in [0, 1], padded to a square and resized to `shape`."""
    return torch.from_numpy(white_on_black(brightness(read_picture(path)), shape))


def read_mask(path: Path, shape: tuple[int, int]) -> Tensor:
    """A mask that is true where a picture is bright, padded and resized to `shape`."""
    grey = brightness(read_picture(path))
    return torch.from_numpy(resized(grey, shape) > grey.max() / 2)


def white_on_black(grey: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Shades `(height, width)` as white strokes on black, padded and resized to `shape`."""
    paper = np.median(border(grey))
    # The ink is on whichever side of the paper's shade the picture strays further.
    ink = paper - grey if paper - grey.min() > grey.max() - paper else grey - paper
    digit = resized(ink.clip(0, 1), shape)
    return digit / digit.max() if 0 < digit.max() < FAINT else digit


def border(values: np.ndarray) -> np.ndarray:
    """The values in the first and last rows and columns."""
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def resized(grey: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Scale `grey` to fit `shape` without stretching, and pad it with zeros."""
    height, width = shape
    scale = min(height / grey.shape[0], width / grey.shape[1])
    rows, columns = (max(1, round(size * scale)) for size in grey.shape)
    small = Image.fromarray(grey).resize((columns, rows), Image.Resampling.BOX)
    top, left = (height - rows) // 2, (width - columns) // 2
    padding = ((top, height - rows - top), (left, width - columns - left))
    return np.pad(np.asarray(small), padding)


def read_picture(path: Path) -> Image.Image:
    """A picture turned upright by its EXIF tag, in mode RGB, RGBA, or F with values in [0, 1]."""
    too_large = ModelError(f"{path} has over {MAX_PIXELS:,} pixels. Shrink it first.")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as image:
            if image.width * image.height <= MAX_PIXELS:
                return _standard_mode(ImageOps.exif_transpose(image))
    except Image.DecompressionBombError:
        pass
    except Exception as error:  # The decoders of corrupt files fail in many ways.
        raise ModelError(
            f"Cannot read {path} as a picture ({error}). Give the path of a PNG or JPEG file."
        ) from error
    raise too_large


def brightness(picture: Image.Image) -> np.ndarray:
    """The shades `(height, width)`, in [0, 1], of a picture from `read_picture`."""
    if picture.mode == "F":
        return np.asarray(picture)
    grey, alpha = np.asarray(picture.convert("LA"), np.float32).transpose(2, 0, 1) / 255
    # A transparent background is whichever of black and white sets the strokes off.
    background = float((grey * alpha).sum() < alpha.sum() / 2)
    return grey * alpha + background * (1 - alpha)


def _standard_mode(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I") or image.mode == "F":
        values = np.nan_to_num(np.asarray(image, dtype=np.float32), posinf=0, neginf=0).clip(0)
        return Image.fromarray(values / max(1 if image.mode == "F" else 65535, values.max()))
    return image.convert("RGBA" if image.has_transparency_data else "RGB")
