"""One person in every detector's format, and in every layout, is the same keypoints."""

import json
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dgm_infer as dgm
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoints import read_keypoints

SIZE = (800, 500)
PARTS = {  # Someone mid-stride, by left and right pixels.
    "eye": (412, 66, 399, 67), "ear": (421, 72, 392, 73), "shoulder": (440, 118, 372, 121),
    "elbow": (462, 172, 349, 170), "wrist": (455, 222, 322, 139), "hip": (427, 245, 386, 246),
    "knee": (445, 330, 378, 336), "ankle": (438, 412, 362, 421),
}  # fmt: skip
PERSON = {"nose": (405.0, 74.0)} | {
    f"{side}_{part}": (float(xy[2 * k]), float(xy[2 * k + 1]))
    for part, xy in PARTS.items()
    for k, side in enumerate(("left", "right"))
}
COCO = list(PERSON)
LIMBS = COCO[5:]
MEDIAPIPE = [
    "nose", "left_eye_inner", "left_eye", "left_eye_outer", "right_eye_inner", "right_eye",
    "right_eye_outer", "left_ear", "right_ear", "mouth_left", "mouth_right", *COCO[5:11],
    "left_pinky", "right_pinky", "left_index", "right_index", "left_thumb", "right_thumb",
    *COCO[11:], "left_heel", "right_heel", "left_foot_index", "right_foot_index",
]  # fmt: skip
OPENPOSE = [0, None, 6, 8, 10, 5, 7, 9, 12, 14, 16, 11, 13, 15, 2, 1, 4, 3]
PIXELS = np.array([(*xy, 0.9) for xy in PERSON.values()])
FRACTIONS = PIXELS / [*SIZE, 1]
LANDMARKS = [
    dict(zip(("x", "y", "visibility"), FRACTIONS[COCO.index(name)], strict=True), z=-0.2)
    if name in COCO
    else {"x": 0.5, "y": 0.5, "z": 0.1, "visibility": 0.01}
    for name in MEDIAPIPE
]
XYZV = [[each[key] for key in ("x", "y", "z", "visibility")] for each in LANDMARKS]
EXPECTED = read_keypoints(dict(zip(COCO, PIXELS, strict=True)), None)
INSTANCE = {"keypoints": PIXELS[:, :2].tolist(), "keypoint_scores": [0.9] * 17, "bbox": [[0] * 4]}


def table(*rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def columns(values):
    return dict(zip(("x", "y", "visible"), values.T.tolist(), strict=True))


def coco(names, values, **more):
    return {
        "images": [{"id": 4, "width": SIZE[0], "height": SIZE[1]}],
        "categories": [{"id": 1, "keypoints": ["wheel"]}, {"id": 2, "keypoints": names}],
        "annotations": [{"image_id": 4, "category_id": 2, "keypoints": values, **more}],
    }


def deeplabcut(*levels):
    parts = [name for name in COCO for _ in range(3)]
    heads = [[level, *[level[0]] * 51] for level in levels]
    return [
        *heads,
        ["bodyparts", *parts],
        ["coords", *["x", "y", "likelihood"] * 17],
        [0, *PIXELS.flat],
    ]


def openpose(values):
    return [
        {
            "pose_keypoints_2d": [
                v for k in OPENPOSE for v in (values[k] if k is not None else [0] * 3)
            ]
        }
    ]


IN_PIXELS = {
    "mmpose": [INSTANCE],
    "mmpose demo": {
        "meta_info": {"keypoint_id2name": dict(enumerate(COCO[::-1]))},
        "instance_info": [INSTANCE | {"keypoints": PIXELS[::-1, :2].tolist()}],
    },
    "mmpose inferencer": {"predictions": [[INSTANCE]]},
    "ultralytics": [{"name": "person", "box": {"x1": 1}, "keypoints": columns(PIXELS)}],
    "named order": coco(COCO[::-1], PIXELS[::-1].flatten().tolist()),
    "names that say nothing": coco([f"kp{k}" for k in range(17)], PIXELS.flatten().tolist()),
    "named points": [
        {"keypoints": [{"name": k, "x": x, "y": y, "score": 0.9} for k, (x, y) in PERSON.items()]}
    ],
    "comfyui": [{"people": openpose(PIXELS), "canvas_width": 800, "canvas_height": 500}],
    "comfyui, normalised": [
        {"people": openpose(FRACTIONS), "canvas_width": 800, "canvas_height": 500}
    ],
    "deeplabcut": table(*deeplabcut("scorer")),
    "deeplabcut, several": table(*deeplabcut("scorer", "individuals")),
    "whole body": [{"keypoints": [*PIXELS.flat, *[0] * 18, *[9, 9, 0.9] * 110]}],
}
NORMALISED = {
    "ultralytics": [{"keypoints": columns(FRACTIONS)}],
    "label": table([0, 0.5, 0.5, 0.2, 0.8, *FRACTIONS.flat], delimiter=" "),
    "label with a track": table([0, 0.5, 0.5, 0.2, 0.8, *FRACTIONS.flat, 0.8, 3], delimiter=" "),
    "landmarks": LANDMARKS,
    "protobuf": {"landmark": LANDMARKS},
    "tasks": {"pose_landmarks": [LANDMARKS], "pose_world_landmarks": [LANDMARKS[::-1]]},
    "landmarks by name": dict(zip(map(str.upper, MEDIAPIPE), LANDMARKS, strict=True)),
    "long": table(
        ["landmark", *"xyz", "visibility"], *([k, *v] for k, v in zip(MEDIAPIPE, XYZV, strict=True))
    ),
    "long, numbered": table(
        ["landmark_id", *"xyz", "visibility"], *([k, *v] for k, v in enumerate(XYZV))
    ),
    "long, bare": table([*"xyz", "visibility"], *XYZV),
    "wide": table([f"{k}_{a}" for k in MEDIAPIPE for a in (*"xyz", "visibility")], np.ravel(XYZV)),
    "wide, numbered": table(
        ["class", *(f"{a}{k + 1}" for k in range(33) for a in "xyzv")], ["walk", *np.ravel(XYZV)]
    ),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def from_content(content, person=None, **options):
        path = tmp_path_factory.mktemp("formats") / "file"
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return read_keypoints(path, person, **options)

    return from_content


def assert_same(found, expected=EXPECTED):
    torch.testing.assert_close(found[:2], expected[:2], equal_nan=True)


@pytest.mark.parametrize("name", IN_PIXELS)
def test_formats_in_pixels(read, name):
    assert_same(read(IN_PIXELS[name]))
    assert_same(found := read(IN_PIXELS[name], image_size=SIZE))
    assert found.centre == (400, 250)


@pytest.mark.parametrize("name", NORMALISED)
def test_normalised_formats_need_the_pictures_size(read, name):
    assert_same(read(NORMALISED[name], image_size=SIZE))
    with pytest.raises(dgm.ModelError, match=r"normalised.*image_size.*--image-size"):
        read(NORMALISED[name])


@pytest.mark.parametrize("array", [PIXELS, PIXELS.tolist(), torch.tensor(PIXELS)[None], XYZV])
def test_arrays(array):
    assert_same(read_keypoints(array, None, image_size=SIZE))


def test_a_blank_first_landmark_does_not_shift_the_others(read):
    rows = [[0, "", "", "", 0.9], *([k, *values] for k, values in list(enumerate(XYZV))[1:])]
    found = read(table(["id", *"xyz", "visibility"], *rows), image_size=SIZE)
    missing = torch.tensor(NAMES.index("nose"))
    expected = EXPECTED.pixels.index_fill(0, missing, torch.nan)
    torch.testing.assert_close(found.pixels, expected, equal_nan=True)


def test_rows_without_numbers_are_not_frames(read):
    heading, row = NORMALISED["wide"].splitlines()
    found = read("\n".join([heading, "-," * 131 + "-", row, "```"]), image_size=SIZE, frame=":")
    assert found.frames == [0]


def test_mediapipes_depth_is_no_confidence():
    found = read_keypoints(np.array(XYZV)[:, :3], None, image_size=SIZE)
    torch.testing.assert_close(found.pixels[EXPECTED.detected], EXPECTED.pixels[EXPECTED.detected])


@given(
    marks=st.sampled_from([";,", "\t.", "\t,"]), title=st.sampled_from(["", "Left wrist study\n\n"])
)
def test_a_spreadsheet_may_save_deeplabcuts_table(read, marks, title):
    assert_same(read(title + IN_PIXELS["deeplabcut"].translate(str.maketrans(",.", marks))))


ARM, LEG = ("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle")
BOTH = [f"{side}_{part}" for parts in (ARM, LEG) for side in ("right", "left") for part in parts]
TRUNK = {
    "root": (406, 245),
    "spine": (406, 185),
    "thorax": (406, 119),
    "neck": (406, 100),
    "head": (406, 48),
}
ORDERS = {
    "Human3.6M": ["root", *BOTH[6:], "spine", "thorax", "neck", "head", *BOTH[3:6], *BOTH[:3]],
    "CrowdPose": [*LIMBS, "head", "neck"],
    "AI Challenger": [*BOTH, "head", "neck"],
    "Leeds Sports Pose": [*BOTH[6:9][::-1], *BOTH[9:], *BOTH[:3][::-1], *BOTH[3:6], "neck", "head"],
}


@pytest.mark.parametrize("source", ORDERS)
@pytest.mark.parametrize("is_named", [False, True])
def test_other_orders_go_by_their_names_or_by_fit(read, source, is_named):
    values = [v for name in ORDERS[source] for v in (*(PERSON | TRUNK)[name], 2)]
    names = [name.replace("ankle", "foot") for name in ORDERS[source]]
    found = read(coco(names, values) if is_named else [{"keypoints": values}])
    limbs = [NAMES.index(name) for name in LIMBS]
    torch.testing.assert_close(found.pixels[limbs], EXPECTED.pixels[limbs])
    assert not found.detected[NAMES.index("head")]  # These data sets mark its top.
    assert is_named or source in found.notes[0]


def test_an_order_that_fit_cannot_tell_is_asked_for(read):
    values = [v for name in ORDERS["CrowdPose"] for v in (*(PERSON | TRUNK)[name], 2)]
    with pytest.raises(dgm.ModelError, match=r"CrowdPose or AI Challenger.*Name the joints"):
        read([{"keypoints": values[:18] + [0] * 24}])


def test_whole_body_annotations_give_the_toes(read):
    feet = [450, 440, 2, 1, 1, 2, 1, 1, 2, 350, 445, 1, 1, 1, 2, 1, 1, 2]
    found = read(coco(COCO, PIXELS.flatten().tolist(), foot_kpts=feet))
    toes = [NAMES.index(f"{side}_toe") for side in ("left", "right")]
    assert found.pixels[toes].tolist() == [[450, 440], [350, 445]]
    assert found.confidence[toes].tolist() == [1, 0.5]


def test_unknown_names_of_a_data_set_are_reported(read):
    found = read(coco([*COCO, "racket"], [*PIXELS.flat, 5, 5, 1]))
    assert_same(found)
    assert "racket" in found.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ([INSTANCE], {"image_size": (300, 200)}, "outside a picture"),
        ([INSTANCE], {"image_size": 640}, r"\(width, height\)"),
        ([INSTANCE], {"image_size": (0, 5)}, r"\(width, height\)"),
        ([INSTANCE | {"keypoints": PIXELS.tolist()}], {}, "in 3D"),
        ([INSTANCE | {"keypoint_scores": [1]}], {}, "differ in number"),
        ([{"keypoints": {"x": [1, 2], "y": [1]}}], {}, "differ in length"),
        ((FRACTIONS - [0.5, 0.5, 0]).tolist(), {"image_size": SIZE}, "body's middle"),
        (coco(LIMBS, PIXELS.flatten().tolist()), {}, "names 12 joints"),
        (NORMALISED["label"] + "0 0.5 0.5\n", {}, "line 2"),
        (IN_PIXELS["deeplabcut"] + "1,2,3\n", {}, "line 5"),
        (IN_PIXELS["deeplabcut"].replace("405.0", "left"), {}, "line 4 has 'left'"),
        ("[" * 100 + "]" * 100, {}, "layout is unknown"),
    ],
)
def test_mistakes_get_a_message(read, content, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        read(content, **options)


KEYS = st.sampled_from(
    [
        "keypoints",
        "people",
        "x",
        "y",
        "nose",
        "annotations",
        "frame",
        "images",
        "categories",
        "keypoint_scores",
        "position",
        "meta_info",
    ]
)
LEAVES = st.none() | st.integers(-2, 500) | st.text(max_size=2) | st.just(PIXELS.tolist())
ANY_JSON = st.recursive(
    LEAVES, lambda x: st.lists(x, max_size=3) | st.dictionaries(KEYS, x, max_size=3)
)


@given(ANY_JSON)
def test_any_json_is_read_or_gets_a_message(read, document):
    with suppress(dgm.ModelError):  # Any other exception fails the test.
        assert read([document]).detected.sum() >= 6
