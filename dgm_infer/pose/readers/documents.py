"""The people in a detector's JSON.

Every tool nests the same things: pictures, which hold people, who hold keypoints. So one walk reads
them all, by the keys that each level goes by.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dgm_infer.errors import ModelError
from dgm_infer.pose.joint_names import canonical, standard_names
from dgm_infer.pose.layouts import COCO, LAYOUTS, unknown_layout
from dgm_infer.pose.readers.detection import (
    FORMATS,
    Detection,
    Size,
    picture_size,
    with_flags_as_confidence,
)

PERSON_KEYS = ("pose_keypoints_2d", "pose_keypoints", "keypoints")
PICTURE_KEYS = (
    "people", "annotations", "instance_info", "instances", "predictions", "poses",
    "pose_landmarks", "poseLandmarks", "landmarks", "landmark",
)  # fmt: skip
FRAME_KEYS = ("image_id", "frame_id", "frame", "frame_index", "frame_idx", "frame_number")
TRACK_KEYS = ("track_id", "idx", "person_id")
SIZE_KEYS = [(f"{start}width", f"{start}height") for start in ("canvas_", "image_", "frame_")]
NAME_KEYS, SCORE_KEYS = ("name", "part"), ("visibility", "score", "confidence", "likelihood")
FEET = LAYOUTS[23][0].listed.split()[17:]  # COCO-WholeBody's annotations list these apart.
MAX_DEPTH = 12


class _Place(NamedTuple):
    """What the levels above say of the people below."""

    frame: int | str | None = None
    size: Size | None = None
    names: Mapping[str | None, Sequence[str]] = {}  # By category.
    pictures: Mapping[str, tuple[str | None, Size | None]] = {}  # COCO's, by their ids.
    is_labelled: bool = False


def read_json(text: str, by_frame: bool) -> list[Detection]:
    """With `by_frame`, a bare list of lists of keypoints is of frames. Else it is of people."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"it is not valid JSON ({error}). Export it again.") from error
    if by_frame and isinstance(document, list) and all(map(_is_keypoints, document)):
        document = [[each] for each in document]
    return list(_walk(document, _Place(), MAX_DEPTH))


def _walk(node: Any, place: _Place, depth: int) -> Iterator[Detection]:
    if node is None:
        return
    if not depth or not isinstance(node, list | dict):
        raise ModelError(f"its layout is unknown, with no list of keypoints. {FORMATS}")
    if _is_keypoints(node):
        yield _person({"keypoints": node}, place)
    elif isinstance(node, list):
        any_person = any(map(_is_person, node))
        for index, child in enumerate(node):
            if not any_person:  # The entries are pictures.
                own = place if len(node) == 1 else place._replace(frame=index)
                yield from _picture(child, own, depth - 1)
            elif isinstance(child, dict) and not _is_keypoints(child):
                yield _person(child, _within(child, place))
            else:
                yield from _picture(child, place, depth - 1)
    elif _has_keypoints(node) and "people" not in node and "annotations" not in node:
        yield _person(node, _within(node, place))
    elif any(key in node for key in PICTURE_KEYS):
        yield from _picture(_first(node, PICTURE_KEYS), _within(node, place), depth - 1)
    elif isinstance(node.get("frames"), list):
        yield from _walk(node["frames"], _within(node, place), depth - 1)
    else:  # Pictures by name, as AlphaPose's other format has them.
        for name, child in node.items():
            yield from _picture(child, place._replace(frame=name), depth - 1)


def _picture(node: Any, place: _Place, depth: int) -> list[Detection]:
    """The people under `node`. A frame without any still counts, as one without keypoints."""
    people = list(_walk(node, place, depth))
    return people or ([] if place.frame is None else [Detection((), frame=place.frame)])


def _first(node: dict[str, Any], keys: Sequence[str]) -> Any:
    return next((node[key] for key in keys if key in node), None)


def _has_keypoints(node: Any) -> bool:
    return isinstance(node, dict) and any(key in node for key in PERSON_KEYS)


def _is_person(node: Any) -> bool:
    return _has_keypoints(node) or _is_keypoints(node)


def _is_point(node: Any) -> bool:
    if isinstance(node, dict):
        has_place = "x" in node or isinstance(node.get("position"), dict)
        return has_place and not _has_keypoints(node)
    return isinstance(node, list) and len(node) > 1 and not isinstance(node[0], list | dict)


def _is_keypoints(node: Any) -> bool:
    """Whether `node` is one person's points, in a list or by name."""
    if isinstance(node, dict):
        return not _has_keypoints(node) and any(canonical(k) and _is_point(node[k]) for k in node)
    return isinstance(node, list) and any(map(_is_point, node))


def _within(node: dict[str, Any], place: _Place) -> _Place:
    """`place`, with what `node` says of the frame, the picture's size and the joints' names."""
    if isinstance(frame := _first(node, FRAME_KEYS), int | float | str):
        is_whole = isinstance(frame, float) and frame.is_integer()
        place = place._replace(
            frame=int(frame) if is_whole or isinstance(frame, int) else str(frame)
        )
    # A person's own width and height would be those of their box.
    for keys in SIZE_KEYS if _is_person(node) else [*SIZE_KEYS, ("width", "height")]:
        place = place._replace(size=picture_size(*map(node.get, keys)) or place.size)
    for meta in _records(node.get("meta_info")):
        if isinstance(by_id := meta.get("keypoint_id2name"), dict):
            place = place._replace(names={None: [by_id.get(str(k), "") for k in range(len(by_id))]})
    if "annotations" not in node:
        return place
    names: dict[str | None, Sequence[str]] = {
        str(each.get("id")): each["keypoints"]
        for each in _records(node.get("categories"))
        if isinstance(each.get("keypoints"), list)
    }
    if len(names) == 1:
        names[None] = next(iter(names.values()))
    pictures = {
        str(x.get("id")): (x.get("file_name"), picture_size(x.get("width"), x.get("height")))
        for x in _records(node.get("images"))
    }
    return place._replace(names=names, pictures=pictures, is_labelled=True)


def _records(node: Any) -> list[dict[str, Any]]:
    return [x for x in (node if isinstance(node, list) else [node]) if isinstance(x, dict)]


def _person(entry: dict[str, Any], place: _Place) -> Detection:
    listed = place.names.get(str(entry.get("category_id")), place.names.get(None, ()))
    rows, own_names = _rows(_first(entry, PERSON_KEYS) or [], len(listed))
    if (scores := entry.get("keypoint_scores")) is not None:
        rows = _scored(rows, scores)
    rows = with_flags_as_confidence(rows, place.is_labelled)
    names = _usable(tuple(map(str, own_names or listed)), len(rows))
    if len(rows) == 17 and isinstance(feet := entry.get("foot_kpts"), list) and len(feet) == 18:
        rows = [*rows, *with_flags_as_confidence(_rows(feet, len(FEET))[0], place.is_labelled)]
        names = (*(names or COCO.listed.split()), *FEET)
    picture, size = place.pictures.get(str(place.frame), (None, None))
    track = _first(entry, TRACK_KEYS)
    return Detection(
        rows,
        names,
        is_data_set=True,
        frame=place.frame,
        picture=None if picture is None else str(picture),
        track=None if track in (None, -1, [-1]) else str(track),
        size=size or place.size,
    )


def _usable(names: tuple[str, ...], count: int) -> tuple[str, ...] | None:
    """The `names` of `count` keypoints, or `None` if they say no more than the count does."""
    if not count or not any(map(canonical, names)):
        return None
    if len(names) == count:
        return names
    given = standard_names(names, True)
    if any(each.names(count)[: len(given)] == given for each in LAYOUTS.get(count, [])):
        return None  # They are of the body alone, and the keypoints go on to the feet and hands.
    raise ModelError(f"it names {len(names)} joints, but a person has {count}. Correct the names.")


def _rows(values: Any, named: int) -> tuple[Sequence[Any], Sequence[Any]]:
    """One person's keypoints as rows, and any names that come with them."""
    if isinstance(values, dict) and isinstance(values.get("x"), list):  # As Ultralytics has them.
        columns = [values["x"], values.get("y"), *filter(None, [values.get("visible")])]
        if not all(isinstance(x, list) and len(x) == len(values["x"]) for x in columns):
            raise ModelError("a person's x, y and visible differ in length. Export it again.")
        return list(zip(*columns, strict=True)), ()
    if isinstance(values, dict) and _is_keypoints(values):
        return _points(list(values.values())), list(values)
    if not isinstance(values, list):
        raise ModelError(f"its keypoints are not a list. {FORMATS}")
    if len(values) == 1 and _is_keypoints(values[0]):
        values = values[0]
    if any(isinstance(each, list | dict) for each in values):
        names = [_first(x, NAME_KEYS) if isinstance(x, dict) else None for x in values]
        return _points(values), names if all(names) else ()
    counts = [named] if named and len(values) in (2 * named, 3 * named) else [0, *LAYOUTS]
    for width in (3, 2):
        if len(values) in [width * count for count in counts]:
            return [values[k : k + width] for k in range(0, len(values), width)], ()
    raise unknown_layout(len(values), "numbers")


def _points(points: list[Any]) -> list[Any]:
    rows = []
    for each in points:
        if isinstance(each, dict):
            where = each["position"] if isinstance(each.get("position"), dict) else each
            score = _first(each, SCORE_KEYS)
            each = [where.get("x"), where.get("y"), 1 if score is None else score]
        rows.append(each if isinstance(each, list) else [each, each])
    return without_depth(rows)


def without_depth(rows: list[Any]) -> list[Any]:
    """`rows`, less the depth that MediaPipe's 33 landmarks have before any visibility."""
    if len(rows) != 33:
        return rows
    if all(len(row) == 4 for row in rows):
        rows = [(x, y, visibility) for x, y, _, visibility in rows]
    scores = [row[2] for row in rows if len(row) == 3 and isinstance(row[2], int | float)]
    # A visibility is never negative, and some versions leave every one at zero.
    return [row[:2] for row in rows] if any(x < 0 for x in scores) or not any(scores) else rows


def _scored(rows: Sequence[Any], scores: Any) -> list[Any]:
    """MMPose's keypoints, with their scores."""
    if isinstance(scores, list) and len(scores) == 1 and isinstance(scores[0], list):
        scores = scores[0]
    if not isinstance(scores, list) or len(scores) != len(rows):
        raise ModelError("a person's keypoints and scores differ in number. Export it again.")
    if any(len(row) != 2 for row in rows):
        raise ModelError("its keypoints are in 3D. Give those of a 2D model, in pixels.")
    return [(*row, score) for row, score in zip(rows, scores, strict=True)]
