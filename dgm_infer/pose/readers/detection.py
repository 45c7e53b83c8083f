"""One person in one picture, as a source gives them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dgm_infer.errors import ModelError

LEAST_CONFIDENCE = 0.05  # A joint with less counts as undetected.
MAX_COORDINATE = 1e6  # In pixels.
FORMATS = (
    "Give the JSON of OpenPose, COCO, AlphaPose, MMPose, Ultralytics or MediaPipe, a label file of "
    "Ultralytics, the CSV of DeepLabCut or MediaPipe, or a CSV of joint, x, y."
)
Size = tuple[float, float]  # A picture's width and height.


class Detection(NamedTuple):
    """`rows` are `(x, y)` or `(x, y, confidence)`, one for each joint.

    Attributes:
        names: The source's own names of the rows, or `None` if only their order tells.
        is_data_set: Whether a tool listed those names, and not the user.
        frame: The source's number or name for the picture, if it has several.
        picture: Another name of that picture, such as its file's.
        track: What the source calls this person in every frame.
    """

    rows: Sequence[Any]
    names: tuple[str, ...] | None = None
    is_data_set: bool = False
    frame: int | str | None = None
    picture: str | None = None
    track: str | None = None
    size: Size | None = None

    def points(self) -> np.ndarray:
        """x, y and a confidence of at most 1, `(joint, 3)`. An undetected joint is NaN."""
        found = np.full((len(self.rows), 3), math.nan)
        for k, row in enumerate(self.rows):
            name = repr(self.names[k]) if self.names else f"numbered {k}"
            try:
                values = row if len(row) == 3 else [*row, 1]
                x, y, confidence = (math.nan if v is None else float(v) for v in values)
            except (TypeError, ValueError, OverflowError):
                raise ModelError(
                    f"The joint {name} is {row!r:.60}. Give numbers: x, y and any confidence."
                ) from None
            if math.isnan(x) or math.isnan(y) or not confidence >= LEAST_CONFIDENCE or x == y == 0:
                continue
            if max(abs(x), abs(y)) > MAX_COORDINATE:
                raise ModelError(f"The joint {name} is at ({x:g}, {y:g}). Give it in pixels.")
            found[k] = x, y, min(confidence, 1.0)
        return found

    def detected_count(self) -> int:
        """How many of its keypoints were detected."""
        return int(np.isfinite(self.points()[:, 0]).sum())


def with_flags_as_confidence(rows: Sequence[Any], is_labelled: bool = False) -> Sequence[Any]:
    """`rows`, with any of COCO's flags halved: 0 for absent, 1 for hidden and 2 for visible.

    Scores that are all 0 or 1 are taken for flags only if `is_labelled`.
    """
    if not all(len(row) == 3 and row[2] in (0, 1, 2) for row in rows):
        return rows
    if not (is_labelled or any(row[2] == 2 for row in rows)):
        return rows
    return [(x, y, flag / 2) for x, y, flag in rows]


def picture_size(width: Any, height: Any) -> Size | None:
    """The size of a picture, or `None` unless both are positive numbers."""
    sides = width, height
    if all(isinstance(x, int | float) and 0 < x <= MAX_COORDINATE for x in sides):
        return float(width), float(height)
    return None
