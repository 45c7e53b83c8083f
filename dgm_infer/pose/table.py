"""A table of joint names and pixel coordinates, as a spreadsheet in any locale saves it."""

import csv
import math
import re

from dgm_infer.errors import ModelError
from dgm_infer.pose.detections import FORMATS, Person
from dgm_infer.pose.layouts import canonical

MAX_CHARACTERS = 2**20
HEADINGS = {
    "joint": "joint|name|keypoint|part|bodypart|landmark|label",
    "x": "x|u",
    "y": "y|v",
    "confidence": "confidence|conf|c|score|likelihood|probability|visibility",
    "person": "person",
}
BLANKS = {"", "na", "n/a", "nan", "null", "none", "-"}
Row = tuple[int, list[str]]  # With its line number.


def read_table(text: str) -> list[Person]:
    """Rows of `joint, x, y[, confidence]`, or of columns in any order under headings."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            "it is not JSON, and a table may be 1 MiB at most. Keep one picture's rows."
        )
    rows = max((_split(text, delimiter) for delimiter in ";\t,| "), key=_named_rows)
    columns, width = {"joint": 0, "x": 1, "y": 2, "confidence": 3}, 4
    people: dict[str, dict[str, list[float]]] = {}
    for line, cells in rows:
        headings = _headings(cells)
        if {"x", "y"} <= headings.keys():
            columns, width = {"joint": 0} | headings, len(cells)
            continue
        row = {name: cells[index] for name, index in columns.items() if index < len(cells)}
        name, numbers = row.get("joint", ""), [_number(row.get(axis)) for axis in "xy"]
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
    if rows and not _named_rows(rows) and not any("x" in _headings(cells) for _, cells in rows):
        raise ModelError(f"its layout is unknown: no row names a joint. {FORMATS}")
    return [Person(joints, f", called {key!r}" * bool(key)) for key, joints in people.items()]


def _split(text: str, delimiter: str) -> list[Row]:
    lines = (line.strip() if delimiter == " " else line for line in text.splitlines())
    try:
        # Line by line, so that a stray quotation mark in a title swallows nothing.
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]
    except csv.Error as error:
        raise ModelError(f"it is not a table ({error}). {FORMATS}") from error
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [(line, cells) for line, cells in enumerate(stripped, start=1) if any(cells)]


def _named_rows(rows: list[Row]) -> int:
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
    """NaN for a blank, and `None` for what is no number."""
    if cell is None:
        return None
    if cell.lower() in BLANKS:
        return math.nan
    if "," in cell and "." in cell:  # The first of the two groups thousands.
        cell = cell.replace(min(",.", key=cell.index), "")
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
