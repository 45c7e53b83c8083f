"""The JSON of OpenPose, of COCO's annotations, and of COCO-style results such as AlphaPose's."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dgm_infer.errors import ModelError
from dgm_infer.pose.layouts import LAYOUTS

KEYS = ("pose_keypoints_2d", "pose_keypoints", "keypoints")
FORMATS = "Give OpenPose output, COCO annotations or results, or a CSV of joint, x, y."


class Person(NamedTuple):
    """Joints by the source's own names, each `(x, y)` or `(x, y, confidence)`."""

    joints: Mapping[str, Sequence[float]]
    label: str = ""
    centre: tuple[float, float] | None = None


def read_detections(text: str) -> list[Person]:
    """Everyone in the file, in its order."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"it is not valid JSON ({error}). Export it again.") from error
    top = document if isinstance(document, dict) else {"people": document}
    entries = top.get("people", top.get("annotations", [top]))
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ModelError(f"its layout is unknown. {FORMATS}")
    if entries and not any(key in entry for entry in entries for key in KEYS):
        raise ModelError(f"its layout is unknown, with no list of keypoints. {FORMATS}")
    centres = _centres(top.get("images"))
    return [_person(entry, centres, "annotations" in top) for entry in entries]


def _centres(images: Any) -> dict[str, tuple[float, float]]:
    try:
        centres = {str(each["id"]): (each["width"] / 2, each["height"] / 2) for each in images}
    except (TypeError, KeyError, OverflowError):
        return {}
    return {key: xy for key, xy in centres.items() if all(0 < v < math.inf for v in xy)}


def _person(
    entry: dict[str, Any], centres: dict[str, tuple[float, float]], labelled: bool
) -> Person:
    values = next((entry[key] for key in KEYS if key in entry), None) or []
    if not isinstance(values, list):
        raise ModelError(f"its keypoints are not a list. {FORMATS}")
    if values and all(isinstance(row, list) and len(row) == 3 for row in values):
        values = [value for row in values for value in row]
    if values and (len(values) % 3 or len(values) // 3 not in LAYOUTS):
        raise ModelError(
            f"a person has {len(values)} numbers, which is an unknown layout. Give x, y and "
            "confidence for 17 (COCO), 18 or 25 (OpenPose) or 26 (AlphaPose) joints, or a CSV."
        )
    x, y, scores = ([math.nan if v is None else v for v in values[k::3]] for k in range(3))
    # COCO's labels are flags: 0 for absent, 1 for hidden and 2 for visible.
    if all(score in (0, 1, 2) for score in scores) and (labelled or 2 in scores):
        scores = [score / 2 for score in scores]
    names = LAYOUTS[len(x)].split() if values else []
    image = entry.get("image_id")
    label = "" if image is None else f", image {image!s:.60}"
    joints = dict(zip(names, zip(x, y, scores, strict=True), strict=True))
    return Person(joints, label, centres.get(str(image)))
