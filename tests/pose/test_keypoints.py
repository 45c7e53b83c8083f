"""Keypoint files, as detectors and spreadsheets write them."""

import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dgm_infer as dgm
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.joint_names import canonical
from dgm_infer.pose.keypoints import read_keypoints
from dgm_infer.pose.readers import sources

JOINTS = {name: (100.5 + 7 * k, 50.25 + k * k, 0.75) for k, name in enumerate(NAMES[2:12])}
CLEAN = "joint,x,y,confidence\n" + "".join(f"{k},{x},{y},{c}\n" for k, (x, y, c) in JOINTS.items())


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def from_content(content, person=None, encoding="utf-8"):
        path = tmp_path_factory.mktemp("keypoints") / "file"
        path.write_bytes(
            (content if isinstance(content, str) else json.dumps(content)).encode(encoding)
        )
        return read_keypoints(path, person)

    return from_content


def numbered(count, score=0.8):
    return [value for k in range(count) for value in (k + 1, 2 * k + 1, score)]


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", " ."]),
    case=st.sampled_from([str, str.upper, str.title]),
    title=st.sampled_from(["", "Pose of Zoë, frame 3\n", "sep=;\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n", "\r"]),
    header=st.booleans(),
)
def test_untidy_tables_read_like_clean_ones(read, encoding, marks, case, title, newline, header):
    text = case(CLEAN if header else CLEAN.partition("\n")[2]) + ",,,\n"
    text = title + text.translate(str.maketrans(",.", marks))
    found = read(text.replace("\n", newline), encoding=encoding)
    torch.testing.assert_close(found[:3], read_keypoints(JOINTS, None)[:3], equal_nan=True)


def test_columns_follow_their_headings_and_blanks_are_missing(read):
    rows = "".join(f"{y},{k},{x}\n" for k, (x, y, _) in JOINTS.items())
    found = read("Y (px),Joint name,X (px)\n" + rows + ",left_wrist,\n")
    assert found.pixels[2].tolist() == [100.5, 50.25]
    assert found.detected.sum() == len(JOINTS)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        ({"people": [{"pose_keypoints": numbered(18)}]}, {"right_wrist": 4, "left_hip": 11}),
        ({"people": [{"pose_keypoints_2d": numbered(25)}]}, {"pelvis": 8, "right_toe": 22}),
        ([{"keypoints": numbered(17)}], {"right_wrist": 10, "left_ankle": 15, "head": 3.5}),
        ([{"keypoints": numbered(26)}], {"neck": 18, "pelvis": 19, "right_toe": 21}),
    ],
)
def test_layouts(read, document, expected):
    pixels = read(document).pixels
    assert {name: float(pixels[NAMES.index(name), 0]) - 1 for name in expected} == expected


def test_coco_flags_people_and_picture_size(read):
    values = [0, 0, 0, *numbered(17, 2)[3:-1], 1]
    people = [{"keypoints": [0] * 51}, {"keypoints": values, "image_id": 7}]
    found = read({"annotations": people, "images": [{"id": 7, "width": 640, "height": 400}]})
    assert not found.detected[NAMES.index("nose")]
    assert [found.confidence[NAMES.index(f"{s}_ankle")] for s in ("left", "right")] == [1, 0.5]
    assert found.centre == (320, 200)


@pytest.mark.parametrize("name", ["LWrist", "Left wrist", "wrist.L", "LEFT-WRIST"])
def test_names(name):
    assert canonical(name) == "left_wrist"


TWO = [{"keypoints": numbered(17)}] * 2


@pytest.mark.parametrize(
    ("content", "person", "message"),
    [
        ({"people": []}, None, "no person"),
        ("", None, "no person"),
        (TWO, None, "several people.*--person N"),
        (TWO, 2, "no person 2"),
        (TWO, -1, "whole number"),
        ([{"keypoints": numbered(20)}], None, "unknown layout"),
        ({"cats": 3}, None, "layout is unknown"),
        ("just some words", None, "layout is unknown"),
        ('{"people": [', None, "not valid JSON"),
        ([{"keypoints": ["a"] * 51}], None, "Give numbers"),
        ([{"keypoints": [5, 5, 1] * 17}], None, "one point"),
        ("nose,1,2\nneck,3,4\n", None, "too few joints"),
        (CLEAN + "left_wirst,1,2,1\n", None, "Unknown joint 'left_wirst'"),
        (CLEAN + "left_wrist,1\n", None, "line 12"),
        (CLEAN + "left_wrist,inf,2\n", None, "in pixels"),
        (CLEAN + CLEAN, None, "repeats"),
    ],
)
def test_mistakes_get_a_message(read, content, person, message):
    with pytest.raises(dgm.ModelError, match=message):
        read(content, person)


def test_an_oversized_file_is_refused(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 100)
    with pytest.raises(dgm.ModelError, match="is over"):
        read(CLEAN)
