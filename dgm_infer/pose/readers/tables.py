"""The people in a table: with a row for each joint, for each frame, or for each person."""

import math
import re
from typing import NamedTuple

from dgm_infer.errors import ModelError
from dgm_infer.pose.joint_names import canonical
from dgm_infer.pose.layouts import LAYOUTS
from dgm_infer.pose.readers.cells import Row, frame_in, headings, number, split_table
from dgm_infer.pose.readers.detection import (
    FORMATS,
    Detection,
    picture_size,
    with_flags_as_confidence,
)
from dgm_infer.pose.readers.wide_tables import HEADING_ROWS, read_wide

MAX_CHARACTERS = 32 * 2**20
BOX = 5  # The cells of a label before its keypoints: a class, and a box's centre and size.
# A label's joints, the cells of each, and the cells after them. The likeliest come first.
LABEL_SHAPES = [(17, width, extra) for width in (3, 2) for extra in (0, 1, 2)]
LABEL_SHAPES += [(count, 3, extra) for extra in (0, 1, 2) for count in LAYOUTS]


def read_table(text: str) -> list[Detection]:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"it is not JSON, and a table may be {MAX_CHARACTERS >> 20} MiB at most. Keep the rows "
            "of fewer frames."
        )
    rows = split_table(text)
    for reader in (read_wide, _read_labels):
        if (found := reader(rows)) is not None:
            return found
    return _read_long(rows)


def _read_labels(rows: list[Row]) -> list[Detection] | None:
    """Ultralytics' labels, or `None` if the first row of numbers is not one.

    Each is a class, a box and the keypoints, and then any confidence of the box and any track.
    """
    people: list[Detection] = []
    for place, (line, cells) in enumerate(rows):
        if not people and place == HEADING_ROWS:
            return None
        values = [x for x in map(number, filter(None, cells)) if x is not None]
        is_numeric = len(values) == sum(map(bool, cells))
        if not is_numeric and (not people or cells[0].startswith("#")):  # A title or a comment.
            continue
        fitting = [x for x in LABEL_SHAPES if BOX + x[0] * x[1] + x[2] == len(values)]
        if not (is_numeric and fitting and all(0 <= x <= 1 for x in values[1:BOX])):
            if not people:
                return None
            raise ModelError(f"line {line} is not a class, a box and keypoints. Correct it.")
        count, width, extra = fitting[0]
        points = [values[BOX + k * width :][:width] for k in range(count)]
        track = f"{values[-1]:g}" if extra and values[-1].is_integer() else None
        people.append(Detection(with_flags_as_confidence(points), track=track))
    return people or None


class _Joint(NamedTuple):
    """One row of a table of joints."""

    line: int
    name: str
    values: list[float]
    cells: dict[str, str]  # By their headings.


def _read_long(rows: list[Row]) -> list[Detection]:
    """Rows of `joint, x, y[, confidence]`, or with columns in any order under headings."""
    columns, width, is_headed = {"joint": 0, "x": 1, "y": 2, "confidence": 3}, 4, False
    people: dict[tuple[str, str], list[_Joint]] = {}
    for place, (line, cells) in enumerate(rows):
        if {"x", "y"} <= (found := headings(cells)).keys():
            columns = _with_joint_column(found, rows[place + 1 : place + HEADING_ROWS])
            width, is_headed = len(cells), True
            continue
        row = {name: cells[index] for name, index in columns.items() if index < len(cells)}
        name = row.get("joint", "")
        numbers = [number(row.get(axis)) for axis in "xy"]
        is_data = canonical(name) or all(n is not None and not math.isnan(n) for n in numbers)
        is_data = is_data or (is_headed and any(re.fullmatch(r"[\d.,]+", x) for x in cells))
        if cells[0].startswith("#") or name.startswith("#") or not (is_data or people):
            continue  # A comment or a title.
        if not is_headed and not people and not _names_a_joint(rows):
            break
        numbers.append(number(row.get("confidence") or "1"))
        values = [each for each in numbers if each is not None]
        if len(values) < 3 or any(cells[width:]):
            raise ModelError(
                f"line {line} is not a joint with its x, y and, if any, confidence. Correct it; "
                "with decimal commas, separate the columns by semicolons."
            )
        key = row.get("frame", ""), row.get("person", "")
        people.setdefault(key, []).append(_Joint(line, name, values, row))
    if rows and not (people or is_headed):
        raise ModelError(f"its layout is unknown: no row names a joint. {FORMATS}")
    return _with_numbers_as_order([_person(joints, *key) for key, joints in people.items()])


def _names_a_joint(rows: list[Row]) -> bool:
    return any(len(cells) > 2 and any(map(canonical, cells[:8])) for _, cells in rows)


def _with_joint_column(columns: dict[str, int], below: list[Row]) -> dict[str, int]:
    """The joints are under their heading, or named elsewhere, or numbered, or in a first column."""
    if "joint" in columns:
        return columns
    if named := [k for _, cells in below for k, cell in enumerate(cells) if canonical(cell)]:
        return columns | {"joint": named[0]}
    if "number" in columns:
        return columns | {"joint": columns["number"]}
    return columns if 0 in columns.values() else columns | {"joint": 0}


def _person(joints: list[_Joint], frame: str, person: str) -> Detection:
    by_name: dict[str, list[float]] = {}
    for index, joint in enumerate(joints):
        if (name := joint.name if "joint" in joint.cells else str(index)) in by_name:
            raise ModelError(
                f"line {joint.line} repeats {name!r}. For several people or pictures, add a column "
                "headed `person` or `frame`."
            )
        by_name[name] = joint.values
    sides = (number(joints[0].cells.get(side)) for side in ("width", "height"))
    return Detection(
        list(by_name.values()),
        tuple(by_name),
        frame=frame_in(frame) if frame else None,
        track=person or None,
        size=picture_size(*sides),
    )


def _with_numbers_as_order(people: list[Detection]) -> list[Detection]:
    """If every joint is called by a number, from 0 or 1, `people` with their rows in that order."""
    names = {name for each in people for name in each.names or ()}
    digits = {
        x: re.fullmatch(r"(?:landmark|keypoint)?[ _]?(\d{1,4})(\.0)?", x, re.I) for x in names
    }
    places = {name: int(found[1]) for name, found in digits.items() if found}
    if not names or len(places) < len(names):
        return people
    order = sorted(places, key=places.__getitem__)
    if [places[name] for name in order] not in (list(range(k, k + len(order))) for k in (0, 1)):
        raise ModelError(
            "its joints are numbered, but some numbers are left out. Give each a row, blank if it "
            "is missing, or name them."
        )
    by_name = (dict(zip(each.names or (), each.rows, strict=True)) for each in people)
    return [
        each._replace(rows=[rows.get(name, (math.nan, math.nan)) for name in order], names=None)
        for each, rows in zip(people, by_name, strict=True)
    ]
