"""Tables with a row for each frame and columns for each joint: DeepLabCut's, and MediaPipe's."""

import math
import re

from dgm_infer.errors import ModelError
from dgm_infer.pose.joint_names import canonical
from dgm_infer.pose.readers.cells import Row, frame_in, headings, number
from dgm_infer.pose.readers.detection import Detection, picture_size

FEWEST_JOINTS = 6  # A heading row has an x and a y for at least this many joints.
HEADING_ROWS = 50  # It is among so many of the first rows.
_AXIS = "x|y|visibility|vis|v|likelihood|confidence|conf|score|c"
COLUMN_PATTERNS = [
    re.compile(rf"(?P<joint>.+?)[\s_.-]+(?P<axis>{_AXIS})"),
    re.compile(rf"(?P<axis>{_AXIS})(?:[\s_.-]+|(?=\d))(?P<joint>.+)"),
    re.compile(rf"(?P<joint>.+?)(?P<axis>{_AXIS})"),
]
HAS_DATA = re.compile(r"\d|^nan$", re.IGNORECASE)
# For each person and each of their joints, the columns of "x", "y" and any "confidence".
Columns = dict[str, dict[str, dict[str, int]]]


def read_wide(rows: list[Row]) -> list[Detection] | None:
    """The people in such a table, or `None` if no row heads one."""
    above: dict[str, list[str]] = {}
    for place, (_, cells) in enumerate(rows[:HEADING_ROWS]):
        lower = [cell.lower() for cell in cells]
        if "bodyparts" in above and lower.count("x") > 1:
            return _people(rows[place + 1 :], _stacked_columns(above, lower), cells, True)
        if len(columns := _joined_columns(lower)) >= FEWEST_JOINTS:
            return _people(rows[place + 1 :], {"": columns}, cells, False)
        above[next(filter(None, lower))] = cells
    return None


def _axis(heading: str) -> str:
    return heading if heading in ("x", "y") else "confidence"


def _stacked_columns(above: dict[str, list[str]], coords: list[str]) -> Columns:
    """DeepLabCut's headings: a row of any individuals, one of body parts, and one of `coords`."""
    columns: Columns = {}
    labels = {"individuals": "", "bodyparts": ""}
    for index, coord in enumerate(coords):
        for level in labels:  # A spreadsheet may merge equal cells, which leaves blanks.
            labels[level] = "".join(above.get(level, [])[index : index + 1]) or labels[level]
        if coord == "z":
            raise ModelError("its keypoints are in 3D. Give the table of one camera, in pixels.")
        if re.fullmatch(_AXIS, coord):
            joints = columns.setdefault(labels["individuals"], {})
            if joints.setdefault(labels["bodyparts"], {}).setdefault(_axis(coord), index) != index:
                raise ModelError(f"it has {labels['bodyparts']!r} twice for one person. Keep one.")
    people = {name: joints for name, joints in columns.items() if any(map(canonical, joints))}
    return people or columns  # Landmarks of the room are listed as one more individual.


def _joined_columns(cells: list[str]) -> dict[str, dict[str, int]]:
    """Headings such as `left_wrist_x`, `landmark_15_x` or `x15`."""
    joints: dict[str, dict[str, int]] = {}
    for index, cell in enumerate(cells):
        for pattern in COLUMN_PATTERNS:
            if len(cell) < 80 and (found := pattern.fullmatch(cell)):
                joints.setdefault(found["joint"], {}).setdefault(_axis(found["axis"]), index)
                break
    return {name: axes for name, axes in joints.items() if "x" in axes and "y" in axes}


def _people(
    rows: list[Row], columns: Columns, heading: list[str], is_indexed: bool
) -> list[Detection]:
    """With `is_indexed`, the cells before the first joint's name the frame."""
    used = [k for joints in columns.values() for axes in joints.values() for k in axes.values()]
    other = headings(["" if k in used else cell for k, cell in enumerate(heading)])
    if is_indexed and min(used):
        other["frame"] = min(used) - 1
    people, orders = [], {k: _ordered(tuple(x), is_indexed) for k, x in columns.items()}
    # Comments, repeated headings and rows of units are not frames.
    data = [x for x in rows if x[1][0][:1] != "#" and any(map(HAS_DATA.search, x[1]))]
    for place, (line, cells) in enumerate(row for row in data if row[1] != heading):
        if len(cells) > max(other.values(), default=0) and not any(cells[min(used) :]):
            cells = cells + [""] * len(heading)  # Nobody was found in this frame.
        if len(cells) <= max(used) or any(cells[len(heading) :]):
            raise ModelError(
                f"line {line} has {len(cells)} cells under {len(heading)} headings. Correct it; "
                "with decimal commas, separate the columns by semicolons."
            )
        row = {kind: cells[index] for kind, index in other.items() if index < len(cells)}
        size = picture_size(number(row.get("width")), number(row.get("height")))
        frame = frame_in(row["frame"]) if row.get("frame") else place
        for person, joints in columns.items():
            names, order = orders[person]
            points = [_point(line, cells, joints[joint]) for joint in order]
            track = person or row.get("person") or None
            people.append(Detection(points, names, True, frame, None, track, size))
    return people


def _ordered(joints: tuple[str, ...], is_named: bool) -> tuple[tuple[str, ...] | None, list[str]]:
    """The names of `joints`, or `None` if they are only numbered; and their headings in order."""
    if is_named or any(map(canonical, joints)):
        return joints, list(joints)
    if not all(re.search(r"\d", joint) for joint in joints):
        raise ModelError(
            f"none of its joints is known, such as {joints[0]!r}. Head the columns as in "
            "`left_wrist_x`, or number them."
        )
    return None, sorted(joints, key=lambda joint: int(re.findall(r"\d+", joint)[-1]))


def _point(line: int, cells: list[str], axes: dict[str, int]) -> list[float]:
    values = []
    for axis, blank in (("x", math.nan), ("y", math.nan), ("confidence", 1.0)):
        cell = cells[axes[axis]] if axis in axes else ""
        if (value := number(cell) if cell else blank) is None:
            raise ModelError(f"line {line} has {cell!r:.40} where a number belongs. Correct it.")
        values.append(value)
    return values
