"""The cells of a table, as a spreadsheet in any locale saves it."""

import csv
import functools
import math
import re
from collections.abc import Sequence

from dgm_infer.errors import ModelError
from dgm_infer.pose.joint_names import canonical
from dgm_infer.pose.readers.detection import FORMATS

BLANKS = {"", "na", "n/a", "nan", "null", "none", "-"}
SAMPLED_LINES = 200  # The delimiter is chosen on so many of the first lines that are not blank.
HEADINGS = {
    "joint": "joint|name|keypoint|part|bodypart|landmark|label",
    "number": "(joint|keypoint|landmark)(id|index|idx|number)|id|index|idx",
    "x": "x|u",
    "y": "y|v",
    "confidence": "confidence|conf|c|score|likelihood|probability|visibility|vis",
    "person": "(person|individual|track|pose)(id|index)?",
    "frame": "(frame|image)(id|index|idx|number|num|no)?",
    "width": "(image|frame)width",
    "height": "(image|frame)height",
}
Row = tuple[int, list[str]]  # A line number and that line's cells.


def split_table(text: str) -> list[Row]:
    """The rows that are not blank, split by the delimiter that gives most joints and numbers."""
    lines = [(k, line) for k, line in enumerate(text.splitlines(), start=1) if line.strip()]

    def sense(delimiter: str) -> int:
        rows = [cells for _, cells in _split(lines[:SAMPLED_LINES], delimiter) if len(cells) > 2]
        return sum(
            bool(canonical(x)) + (x != "" and number(x) is not None) for r in rows for x in r
        )

    return _split(lines, max(";\t,| ", key=sense))


def _split(lines: Sequence[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for index, line in lines:
        try:  # Line by line, so that a stray quotation mark in a title swallows nothing.
            bare = line.strip() if delimiter == " " else line
            cells = next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ModelError(f"it is not a table ({error}). {FORMATS}") from error
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((index, cells))
    return rows


def headings(cells: Sequence[str]) -> dict[str, int]:
    """The first column under each kind of heading in `HEADINGS`."""
    found: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if cell.strip("0123456789.,-") and (kind := _kind_of_heading(cell)):
            found.setdefault(kind, index)
    return found


@functools.lru_cache(maxsize=4096)
def _kind_of_heading(cell: str) -> str | None:
    bare = re.sub(r"[^a-z]|pixels?|px|norm(ali[sz]ed)?|(?<=.)name$", "", cell.lower())
    return next((kind for kind, pattern in HEADINGS.items() if re.fullmatch(pattern, bare)), None)


def number(cell: str | None) -> float | None:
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


def frame_in(cell: str) -> int | str:
    """A frame's number, or else its name."""
    found = number(cell)
    return int(found) if found is not None and found.is_integer() else cell
