"""Synthetic photos of digits: a pen, paper, lighting and a camera, each drawn at random."""

import io
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import interpolate, ndimage

KINDS = (
    "plain", "small", "tight", "thin pen", "tight thin pen", "marker", "font", "pencil", "colours",
    "chalk", "shadow", "ruled", "squared", "dark lines", "specks", "noise", "blur", "broken",
    "table", "transparent", "12 megapixels", "mixed",
)  # fmt: skip
MIXABLE = (
    "small", "thin pen", "pencil", "colours", "shadow", "ruled", "squared", "specks", "noise",
    "broken", "table",
)  # fmt: skip
HIDINGS = ("intact", "white", "black", "paper", "scribbled")
# Each digit's strokes, as points "xy" on a grid of ten by ten.
PEN_PATHS = (
    "40 12 16 49 76 72 40", "50 45 49", "12 40 72 55 19, 19 49 89", "11 40 62 34, 34 76 59 18",
    "30 23 06, 06 46 86, 61 65 69", "20 22 14, 14 54 77 49 18, 31 60 80", "60 23 17 49 77 55 16",
    "00 40 80, 80 54 39", "40 12 44 77 49 17 44 72 40", "71 40 12 34 71, 71 65 59",
)  # fmt: skip
FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSans-Oblique", "STIXGeneral", "cmss10")
INKS = ((0.1, 0.15, 0.6), (0.8, 0.1, 0.1), (0.1, 0.5, 0.2), (0.95, 0.55, 0.1), (0.5, 0.1, 0.6))
PAPERS = ((1, 0.95, 0.5), (1, 0.75, 0.8), (0.7, 0.85, 1), (0.75, 0.6, 0.4), (1, 1, 1))


class Photo(NamedTuple):
    """The bytes of a picture's file, and where its digit is: left, top, right and bottom."""

    data: bytes
    box: tuple[int, int, int, int]


def photograph(digit: np.ndarray, label: int, kind: str, rng: np.random.Generator) -> Photo:
    """A photo of one of `KINDS`. It shows `digit`, 28×28 in [0, 1], or the pen's or font's own."""
    traits = set(rng.choice(MIXABLE, 3, replace=False)) if kind == "mixed" else {kind}
    if kind == "tight thin pen":
        traits = {"tight", "thin pen"}
    if kind == "dark lines":
        traits |= {str(rng.choice(["ruled", "squared"])), str(rng.choice(["thin pen", "plain"]))}
    strokes = _strokes(digit, label, traits, rng)
    cover, box = _placed(strokes, traits, rng)
    if kind == "transparent":
        picture = Image.new("RGBA", cover.shape[::-1], str(rng.choice(["black", "white", "navy"])))
        picture.putalpha(Image.fromarray((255 * cover).astype(np.uint8)))
        picture.save(file := io.BytesIO(), "PNG")
        return Photo(file.getvalue(), box)
    scene = _drawn(cover, box, traits, rng) * _lighting(cover.shape, traits, rng)[..., None]
    blur = rng.uniform(0.015, 0.04) * (box[3] - box[1]) if "blur" in traits else 0.6
    scene = ndimage.gaussian_filter(scene.astype(np.float32), (blur, blur, 0))
    noise = rng.uniform(0.03, 0.07) if "noise" in traits else rng.uniform(0.003, 0.02)
    scene += noise * rng.standard_normal((*cover.shape, 1), np.float32)
    picture = Image.fromarray((255 * scene.clip(0, 1)).astype(np.uint8))
    exif = Image.Exif()
    if kind == "12 megapixels":  # Stored on its side, as a phone does.
        zoom = (12e6 / cover.size) ** 0.5
        size = (round(zoom * picture.width), round(zoom * picture.height))
        picture = picture.resize(size, Image.Resampling.BILINEAR).rotate(90, expand=True)
        exif[0x0112] = 6
        box = (
            round(zoom * box[0]),
            round(zoom * box[1]),
            round(zoom * box[2]),
            round(zoom * box[3]),
        )
    quality = rng.integers(15, 40) if "noise" in traits else rng.integers(60, 95)
    picture.save(file := io.BytesIO(), "JPEG", quality=int(quality), exif=exif)
    return Photo(file.getvalue(), box)


def half_hidden(
    photo: Photo, how: str, rng: np.random.Generator
) -> tuple[Image.Image, Image.Image]:
    """The photo with the digit's lower half treated in one of the `HIDINGS`, and its mask."""
    picture = Image.open(io.BytesIO(photo.data)).convert("RGB")
    left, top, right, bottom = photo.box
    size, middle = max(right - left, bottom - top), (top + bottom) // 2
    lower = (0, middle, *picture.size)
    pixels = np.asarray(picture)
    if how == "scribbled":
        low, high = (left - size / 5, middle), (right + size / 5, bottom + size / 5)
        scribble = picture.copy()
        colour = "red" if rng.integers(2) else tuple(pixels.min((0, 1)))
        points = rng.uniform(low, high, (14, 2)).ravel().tolist()
        ImageDraw.Draw(scribble).line(points, colour, round(size * rng.uniform(0.04, 0.12)))
        picture.paste(scribble.crop(lower), lower)
    elif how != "intact":
        paper = tuple(int(each) for each in np.median(pixels[middle], axis=0))
        picture.paste(paper if how == "paper" else how, lower)
    mask = Image.new("L", picture.size, 255)
    mask.paste(0, lower)
    return picture, mask


def _strokes(digit: np.ndarray, label: int, traits: set, rng: np.random.Generator) -> Image.Image:
    """White strokes on black, cropped to the ink."""
    picture = Image.new("L", (560, 560))
    pen = ImageDraw.Draw(picture)
    if "thin pen" in traits:
        slant, wide, width = rng.uniform(-0.1, 0.3), rng.uniform(0.7, 1), rng.integers(5, 16)
        for path in PEN_PATHS[label].split(","):
            points = np.array([[float(place) for place in point] for point in path.split()])
            points += rng.normal(0, 0.15, points.shape)
            spline = interpolate.CubicSpline(np.linspace(0, 1, len(points)), points)
            x, y = spline(np.linspace(0, 1, 200)).T
            line = 90 + 40 * np.stack([wide * x + slant * (6 - y), y], 1)
            pen.line(line.ravel().tolist(), 255, int(width), joint="curve")
    elif "font" in traits:
        file = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{rng.choice(FONTS)}.ttf")
        pen.text((100, 20), str(label), 255, ImageFont.truetype(file, 450))
    else:
        large = Image.fromarray(digit.astype(np.float32)).resize(
            (560, 560), Image.Resampling.BICUBIC
        )
        is_ink = np.asarray(large) > rng.uniform(0.35, 0.55)
        if "marker" in traits:
            is_ink = ndimage.distance_transform_edt(~is_ink) < rng.uniform(8, 20)
        picture = Image.fromarray(is_ink * np.uint8(255))
    picture = picture.crop(picture.getbbox())
    if "broken" in traits:
        for height in rng.uniform(0.15, 0.85, 2) * picture.height:
            ends = [0, height, picture.width, height + rng.uniform(-60, 60)]
            ImageDraw.Draw(picture).line(ends, 0, int(rng.integers(8, 28)))
    return picture


def _placed(
    strokes: Image.Image, traits: set, rng: np.random.Generator
) -> tuple[np.ndarray, tuple[int, int, int, int]]:
    """The share of each of the photo's pixels that is ink, and the box around the ink."""
    width, height = ((640, 480), (480, 640), (500, 500), (900, 600))[rng.integers(4)]
    share = rng.uniform(0.07, 0.16) if "small" in traits else rng.uniform(0.25, 0.7)
    margin = 0.2 if "table" in traits else 0.02
    scale = min(share, 1 - 2 * margin) * min(width, height) / max(strokes.size)
    wide, high = (max(1, round(scale * side)) for side in strokes.size)
    if "tight" in traits:
        left, top, right, bottom = rng.integers(0, 2, 4) * rng.integers(0, 16, 4)
        width, height = (
            max(wide + left + right, 2 * wide if wide < high / 3 else 0),
            high + top + bottom,
        )
    else:
        left = round(rng.uniform(margin * width, (1 - margin) * width - wide + 1))
        top = round(rng.uniform(margin * height, (1 - margin) * height - high + 1))
    canvas = Image.new("L", (int(width), int(height)))
    canvas.paste(strokes.resize((wide, high), Image.Resampling.LANCZOS), (int(left), int(top)))
    return np.asarray(canvas, np.float32) / 255, (left, top, left + wide, top + high)


def _drawn(cover: np.ndarray, box: tuple, traits: set, rng: np.random.Generator) -> np.ndarray:
    """The colours of the ink, the paper and all that is on or around it."""
    height, width = cover.shape
    paper, ink = (
        rng.uniform(0.8, 0.95) * np.array([1, 0.97, 0.9]),
        np.full(3, rng.uniform(0.05, 0.3)),
    )
    if "colours" in traits:
        paper, ink = 0.95 * rng.choice(PAPERS), 0.8 * rng.choice(INKS)
    if "pencil" in traits:
        ink = paper * rng.uniform(0.6, 0.82)
    if "chalk" in traits:
        paper, ink = (
            rng.uniform(0.1, 0.3) * np.array([0.7, 1, 0.8]),
            np.full(3, rng.uniform(0.7, 1)),
        )
    if traits & {"pencil", "chalk"}:
        texture = ndimage.gaussian_filter(rng.standard_normal(cover.shape), 1)
        cover = cover * (0.85 + 0.7 * texture).clip(0, 1)
    scene = np.ones((height, width, 1)) * paper
    y, x = np.indices(cover.shape) - np.array([height, width])[:, None, None] / 2
    tilt = np.radians(rng.uniform(-8, 8)) * rng.integers(2)
    down, across = y * np.cos(tilt) - x * np.sin(tilt), x * np.cos(tilt) + y * np.sin(tilt)
    if traits & {"ruled", "squared"}:
        spacing = max(18, rng.uniform(0.25, 0.9) * (box[3] - box[1]))
        radius = rng.uniform(0.5, min(2, spacing / 20))
        colour = ink if "dark lines" in traits else rng.uniform(0.65, 1) * np.array([0.6, 0.7, 0.9])
        # The lines converge and bend a little.
        bent = (
            down * (1 + rng.uniform(-0.05, 0.05) * x / width)
            + rng.uniform(-9, 9) * (x / width) ** 2
        )
        for place in (bent, across) if "squared" in traits else (bent,):
            distance = np.abs((place + rng.uniform(0, spacing)) % spacing - spacing / 2)
            scene += (radius + 0.5 - distance).clip(0, 1)[..., None] * (colour * paper - scene)
        if "ruled" in traits:
            margin = (radius + 1 - np.abs(across + rng.uniform(0.1, 0.4) * width)).clip(0, 1)
            scene += margin[..., None] * (np.array([0.85, 0.3, 0.3]) * paper - scene)
    if "chalk" in traits:
        smears = ndimage.zoom(rng.uniform(0, 0.1, (7, 7)), np.divide(cover.shape, 7), order=1)
        scene += smears[..., None]
    scene += cover[..., None] * (ink - scene)
    for _ in range(rng.integers(5, 40) if "specks" in traits else 0):
        distance = np.hypot(y - rng.uniform(-0.5, 0.5) * height, x - rng.uniform(-0.5, 0.5) * width)
        scene[distance < rng.uniform(0.8, 4)] = rng.uniform(0.1, 0.5)
    if "table" in traits:
        top, bottom, left, right = rng.uniform(0.36, 0.55, 4) * (-height, height, -width, width)
        is_table = (down < top) | (down > bottom) | (across < left) | (across > right)
        streaks = ndimage.gaussian_filter(rng.standard_normal(cover.shape), (1.5, 25))
        wood = (1 + 2 * streaks[..., None]) * rng.uniform(0.15, 0.7) * np.array([1, 0.7, 0.45])
        scene[is_table] = wood[is_table]
    return scene


def _lighting(shape: tuple[int, ...], traits: set, rng: np.random.Generator) -> np.ndarray:
    """A gradient and a vignette, and perhaps a shadow with one edge or two."""
    y, x = np.meshgrid(*(np.linspace(-0.5, 0.5, side) for side in shape), indexing="ij")
    light = 0.88 + rng.uniform(-0.3, 0.3) * x + rng.uniform(-0.3, 0.3) * y
    light *= 1 - rng.uniform(0, 0.8) * (x**2 + y**2)
    if "shadow" in traits:
        angle = rng.uniform(0, 2 * np.pi)
        place = x * np.cos(angle) + y * np.sin(angle) + rng.uniform(-0.25, 0.25)
        depth = np.minimum(place, rng.choice([0.2, 0.35, 9, 9]) - place)
        light *= 1 - rng.uniform(0.25, 0.55) * (depth / rng.uniform(0.004, 0.05)).clip(0, 1)
    return light
