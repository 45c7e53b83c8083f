"""Parse the people and their keypoints out of a detector's JSON or a table."""

import csv
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dgm_infer.errors import ModelError
from dgm_infer.pose.layouts import LAYOUTS, canonical

KEYPOINT_KEYS = ("pose_keypoints_2d", "pose_keypoints", "keypoints")
REMEDY = "Give OpenPose output, COCO annotations or results, or a CSV of joint, x, y."
MAX_CHARACTERS = 2**20
HEADINGS = {
    "joint": "joint|name|keypoint|part|bodypart|landmark|label",
    "x": "x|u",
    "y": "y|v",
    "confidence": "confidence|conf|c|score|likelihood|probability|visibility",
    "person": "person",
}
BLANKS = {"", "na", "n/a", "nan", "null", "none", "-"}
Row = tuple[int, list[str]]  # A line number and that line's cells.


class Person(NamedTuple):
    """Joints under the source's own names, each `(x, y)` or `(x, y, confidence)`."""

    joints: Mapping[str, Sequence[float]]
    label: str = ""  # Tells this person from the others in a message.
    centre: tuple[float, float] | None = None  # The picture's centre, if the file gives its size.


def read_json(text: str) -> list[Person]:
    """The people in the JSON of OpenPose, COCO's annotations or COCO-style results (AlphaPose)."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"it is not valid JSON ({error}). Export it again.") from error
    top = document if isinstance(document, dict) else {"people": document}
    entries = top.get("people", top.get("annotations", [top]))
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ModelError(f"its layout is unknown. {REMEDY}")
    if entries and not any(key in entry for entry in entries for key in KEYPOINT_KEYS):
        raise ModelError(f"its layout is unknown, with no list of keypoints. {REMEDY}")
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
    values = next((entry[key] for key in KEYPOINT_KEYS if key in entry), None) or []
    if not isinstance(values, list):
        raise ModelError(f"its keypoints are not a list. {REMEDY}")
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


def read_table(text: str) -> list[Person]:
    """The people in a CSV of joints and pixels, as a spreadsheet in any locale saves it.

    Its rows are `joint, x, y[, confidence]`, or have columns in any order under headings.
    """
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            "it is not JSON, and a table may be 1 MiB at most. Keep one picture's rows."
        )
    rows = max((_split(text, delimiter) for delimiter in ";\t,| "), key=_joint_rows)
    columns, width = {"joint": 0, "x": 1, "y": 2, "confidence": 3}, 4
    people: dict[str, dict[str, list[float]]] = {}
    for line, cells in rows:
        headings = _headings(cells)
        if {"x", "y"} <= headings.keys():
            columns, width = {"joint": 0} | headings, len(cells)
            continue
        row = {name: cells[index] for name, index in columns.items() if index < len(cells)}
        name = row.get("joint", "")
        numbers = [_number(row.get(axis)) for axis in "xy"]
        is_data = canonical(name) or all(n is not None and not math.isnan(n) for n in numbers)
        if name.startswith("#") or not (is_data or people):  # A comment or a title.
            continue
        numbers.append(_number(row.get("confidence") or "1"))
        values = [number for number in numbers if number is not None]
        if len(values) < 3 or any(cells[width:]):
            raise ModelError(
                f"line {line} is not a joint with its x, y and, if any, confidence. Correct it; "
                "with decimal commas, separate the columns by semicolons."
            )
        joints = people.setdefault(row.get("person", ""), {})
        if name in joints:
            raise ModelError(
                f"line {line} repeats {name!r}. For several people, add a column headed `person`."
            )
        joints[name] = values
    if rows and not _joint_rows(rows) and not any("x" in _headings(cells) for _, cells in rows):
        raise ModelError(f"its layout is unknown: no row names a joint. {REMEDY}")
    return [Person(joints, f", called {key!r}" if key else "") for key, joints in people.items()]


def _split(text: str, delimiter: str) -> list[Row]:
    lines = (line.strip() if delimiter == " " else line for line in text.splitlines())
    try:
        # Line by line, so that a stray quotation mark in a title swallows nothing.
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]
    except csv.Error as error:
        raise ModelError(f"it is not a table ({error}). {REMEDY}") from error
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [(line, cells) for line, cells in enumerate(stripped, start=1) if any(cells)]


def _joint_rows(rows: list[Row]) -> int:
    return sum(len(cells) > 2 and any(map(canonical, cells[:8])) for _, cells in rows)


def _headings(cells: list[str]) -> dict[str, int]:
    bare = [re.sub(r"[^a-z]|pixels?|px|(?<=.)name$", "", cell.lower()) for cell in cells]
    found: dict[str, int] = {}
    for index, cell in enumerate(bare):
        for column, pattern in HEADINGS.items():
            if re.fullmatch(f"({pattern})(id)?" if column == "person" else pattern, cell):
                found.setdefault(column, index)
    return found


def _number(cell: str | None) -> float | None:
    """The number in `cell`: NaN if it is blank, and `None` if it is absent or not a number."""
    if cell is None:
        return None
    if cell.lower() in BLANKS:
        return math.nan
    if "," in cell and "." in cell:  # Whichever comes first separates thousands.
        cell = cell.replace(min(",.", key=cell.index), "")
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
