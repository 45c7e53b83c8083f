"""One person's keypoints, from a file or a dict."""

import codecs
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.detections import Person, read_json, read_table
from dgm_infer.pose.layouts import canonical

Source = str | os.PathLike[str] | Mapping[str, Sequence[float]]

MAX_BYTES = 256 * 2**20
MAX_COORDINATE = 1e6  # In pixels.
FEWEST_JOINTS = 6
LEAST_CONFIDENCE = 0.05  # A joint with less counts as undetected.
MAX_LISTED = 20  # The most people that a message lists.
# Each detector places these joints by a rule of its own, so their confidence is scaled down.
CONFIDENCE_FACTORS = {"neck": 0.5, "pelvis": 0.5, "spine": 0.5, "head": 0.5}


class Keypoints(NamedTuple):
    """Pixels `(19, 2)`, NaN where undetected, and confidences `(19,)` of at most 1."""

    pixels: Tensor
    confidence: Tensor
    centre: tuple[float, float] | None  # The picture's centre, if the file gives its size.

    @property
    def detected(self) -> Tensor:
        return ~self.pixels[:, 0].isnan()


def read_keypoints(source: Source, person: int | None, option: str = "person") -> Keypoints:
    """The keypoints of the person numbered `person`. Messages call that argument `option`."""
    if isinstance(source, Mapping):
        where = "The dict"
        people = [Person(source)]
    elif isinstance(source, str | os.PathLike):
        where = str(source)
        text = _read_text(Path(source))
        reader = read_json if text.lstrip().startswith(("{", "[")) else read_table
        try:
            people = reader(text)
        except ModelError as error:
            raise ModelError(f"Cannot read {where}: {error}") from error
    else:
        raise ModelError(
            f"The keypoints are a {type(source).__name__}. Pass a file's path, or a dict from "
            "joint names to (x, y) or (x, y, confidence)."
        )
    index = _choose(where, people, person, option)
    found = _on_skeleton(people[index])
    if (count := int(found.detected.sum())) < FEWEST_JOINTS:
        raise ModelError(
            f"{where}: too few joints. Person {index} has {count} of the skeleton's, and a pose "
            f"needs {FEWEST_JOINTS}. Choose another person, or add joints."
        )
    if not found.pixels[found.detected].std(0).any():
        raise ModelError(f"{where}: every joint is at one point. Give each its pixel coordinates.")
    return found


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            raw = b"" if too_large else file.read(MAX_BYTES)
    except OSError as error:
        raise ModelError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    if too_large:
        raise ModelError(f"{path} is over {MAX_BYTES >> 20} MiB. Save one picture's people apart.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Names and numbers are ASCII, so a title in another encoding does no harm.
    return raw.decode(encoding, errors="replace")


def _choose(where: str, people: list[Person], person: int | None, option: str) -> int:
    if person is not None and whole_number(option, person, 0) < len(people):
        return person
    present = {index: n for index, each in enumerate(people) if (n := len(_detected(each)))}
    if not present:
        raise ModelError(f"{where} holds no person with keypoints. Check the detector's output.")
    if person is None and len(present) == 1:
        return next(iter(present))
    lines = [f"\n  {i}: {n} keypoints{people[i].label}" for i, n in present.items()]
    if len(lines) > MAX_LISTED:
        lines[MAX_LISTED:] = ["\n  ..."]
    cause = (
        f"holds several people ({len(present)})" if person is None else f"has no person {person}"
    )
    remedy = f"Choose one with `{option}=N`, or `--{option.replace('_', '-')} N`"
    raise ModelError(f"{where} {cause}. {remedy}:{''.join(lines)}")


def _detected(person: Person) -> dict[str, tuple[float, float, float]]:
    found = {}
    for given, values in person.joints.items():
        if (name := canonical(str(given))) is None:
            raise ModelError(f"Unknown joint {given!r}. Remove it, or use {', '.join(NAMES)}.")
        if name in found:
            raise ModelError(f"The joint {name} is given twice. Keep one.")
        try:
            x, y, confidence = map(float, values if len(values) == 3 else [*values, 1])
        except (TypeError, ValueError, OverflowError):
            raise ModelError(
                f"The joint {given!r} is {values!r:.60}. Give numbers: x, y and any confidence."
            ) from None
        if math.isnan(x) or math.isnan(y) or not confidence >= LEAST_CONFIDENCE or x == y == 0:
            continue
        if max(abs(x), abs(y)) > MAX_COORDINATE:
            raise ModelError(f"The joint {given!r} is at ({x:g}, {y:g}). Give it in pixels.")
        found[name] = (x, y, min(confidence, 1.0))
    return found


def _on_skeleton(person: Person) -> Keypoints:
    found = _detected(person)
    if "left_ear" in found and "right_ear" in found:
        x, y, confidence = zip(found["left_ear"], found["right_ear"], strict=True)
        found["head"] = (sum(x) / 2, sum(y) / 2, min(confidence))
    rows = [found.get(name, (math.nan, math.nan, 1.0)) for name in NAMES]
    table = torch.tensor(rows, dtype=torch.float64, device="cpu")
    trust = table.new_tensor([CONFIDENCE_FACTORS.get(name, 1.0) for name in NAMES])
    return Keypoints(table[:, :2], table[:, 2] * trust, person.centre)
