"""What detectors call the joints, and in what order they list them."""

import re

from dgm_infer.models.skeleton import NAMES

COCO = (
    "nose l_eye r_eye l_ear r_ear l_shoulder r_shoulder l_elbow r_elbow l_wrist r_wrist "
    "l_hip r_hip l_knee r_knee l_ankle r_ankle"
)
_OPENPOSE = (
    "nose neck r_shoulder r_elbow r_wrist l_shoulder l_elbow l_wrist {} "
    "r_hip r_knee r_ankle l_hip l_knee l_ankle r_eye l_eye r_ear l_ear"
)
LAYOUTS = {  # The joints in order, by how many there are.
    17: COCO,
    18: _OPENPOSE.format(""),
    25: _OPENPOSE.format("mid_hip") + " l_toe l_small_toe l_heel r_toe r_small_toe r_heel",
    26: COCO + " head_top neck mid_hip l_toe r_toe l_small_toe r_small_toe l_heel r_heel",
}
SYNONYMS = {
    "midhip": "pelvis", "hip": "pelvis", "hips": "pelvis", "root": "pelvis", "thorax": "neck",
    "bigtoe": "toe", "footindex": "toe", "toes": "toe",
}  # fmt: skip
# Landmarks that detectors give and the skeleton lacks. The ears together locate the head.
LANDMARKS = {
    "ear", "eye", "eyeinner", "eyeouter", "mouth", "headtop", "heel", "smalltoe",
    "pinky", "index", "thumb", "background",
}  # fmt: skip


def canonical(name: str) -> str | None:
    """The standard name, such as `left_wrist` for `LWrist` or `wrist.L`. `None` if unknown."""
    bare = re.sub(r"[\s_.-]", "", name.lower())
    readings = [("", bare)]
    for side in ("left", "right"):
        for mark in (side, side[0]):
            parts = {bare.removeprefix(mark), bare.removesuffix(mark)} - {bare}
            readings += [(f"{side}_", part) for part in parts]
    for side, part in readings:
        for found in (side + part, side + SYNONYMS.get(part, part)):
            if found in NAMES or part in LANDMARKS:
                return found
    return None
