"""Every source of keypoints: a file, a folder with a file for each frame, a dict or an array."""

import codecs
import os
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.pose.readers.detection import Detection, with_flags_as_confidence
from dgm_infer.pose.readers.documents import read_json, without_depth
from dgm_infer.pose.readers.tables import read_table

Source = Any  # A path, a mapping from joint names to points, or an array.
MAX_BYTES = 256 * 2**20  # Of a file, or of a folder's files together.
MAX_FILES, MAX_NUMBERS = 100_000, 2**24  # In a folder, and in an array.
SUFFIXES = (".json", ".txt", ".csv", ".tsv")


def name_of(source: Source) -> str:
    """What a message calls `source` at the start of a sentence."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    return "The dict" if isinstance(source, Mapping) else "The array"


def read_source(source: Source, by_frame: bool) -> list[Detection]:
    """With `by_frame`, a leading axis that could list people or frames is taken for frames."""
    if isinstance(source, Mapping):
        return [Detection(list(source.values()), tuple(map(str, source)))]
    if not isinstance(source, str | os.PathLike):
        return _read_array(source, by_frame)
    path = Path(source)
    return _read_folder(path) if os.path.isdir(path) else _read_file(path, by_frame)


def _read_file(path: Path, by_frame: bool) -> list[Detection]:
    text = _read_text(path)
    try:
        return (
            read_json(text, by_frame) if text.lstrip().startswith(("{", "[")) else read_table(text)
        )
    except ModelError as error:
        raise ModelError(f"Cannot read {path}: {error}") from error


def _read_folder(folder: Path) -> list[Detection]:
    try:
        entries = list(islice(folder.iterdir(), MAX_FILES + 1))
        paths = sorted(x for x in entries if x.suffix.lower() in SUFFIXES and x.name[0] != ".")
        size = sum(path.stat().st_size for path in paths)
    except OSError as error:
        raise ModelError(f"Cannot read {folder} ({error.strerror}). Check the path.") from error
    if len(entries) > MAX_FILES or size > MAX_BYTES:
        raise ModelError(
            f"{folder} has over {MAX_FILES:,} files or {MAX_BYTES >> 20} MiB. Keep fewer frames."
        )
    people = []
    for path in paths:
        found = _read_file(path, False) or [Detection(())]
        if len({each.frame for each in found}) > 1:
            raise ModelError(f"{path} holds several frames. Pass it, and not its folder.")
        people += [each._replace(frame=path.name) for each in found]
    return people


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            raw = b"" if too_large else file.read(MAX_BYTES)
    except OSError as error:
        raise ModelError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    if too_large:
        raise ModelError(f"{path} is over {MAX_BYTES >> 20} MiB. Save fewer frames in a file.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Names and numbers are ASCII, so a title in another encoding does no harm.
    return raw.decode(encoding, errors="replace")


def _read_array(source: Any, by_frame: bool) -> list[Detection]:
    remedy = (
        "Pass a file's path, a dict from joint names to (x, y) or (x, y, confidence), or an array "
        "of those with shape (joint, 2 or 3), after any axes of frames and people."
    )
    try:
        array = as_numbers("keypoints", source)
    except ModelError as error:
        raise ModelError(f"The keypoints are a {type(source).__name__}. {remedy}") from error
    shape = tuple(array.shape)
    if not (2 <= len(shape) <= 4 and (shape[-1] in (2, 3) or shape[-2:] == (33, 4))):
        raise ModelError(f"The keypoints have shape {shape}. {remedy}")
    if array.numel() > MAX_NUMBERS:
        raise ModelError(f"The keypoints are over {MAX_NUMBERS:,} numbers. Pass fewer frames.")
    if array.ndim == 3 and by_frame:
        array = array[:, None]
    has_frames = array.ndim == 4
    frames = array[(None,) * (4 - array.ndim)].tolist()  # By frame, person, joint and coordinate.
    return [
        Detection(with_flags_as_confidence(without_depth(rows)), frame=k if has_frames else None)
        for k, people in enumerate(frames)
        for rows in people
    ]
