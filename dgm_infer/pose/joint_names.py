"""What detectors and data sets call the joints."""

import functools
import re

from dgm_infer.errors import ModelError
from dgm_infer.models.skeleton import NAMES

SYNONYMS = {
    "midhip": "pelvis", "hip": "pelvis", "hips": "pelvis", "root": "pelvis",
    "hipcentre": "pelvis", "hipcenter": "pelvis", "centerhip": "pelvis", "spinebase": "pelvis",
    "belly": "spine", "spinemid": "spine", "torso": "spine",
    "midshoulder": "thorax", "shouldercenter": "thorax", "spineshoulder": "thorax",
    "sho": "shoulder", "elb": "elbow", "wri": "wrist", "kne": "knee", "ank": "ankle",
    "bigtoe": "toe", "footindex": "toe", "toes": "toe", "toebase": "toe",
}  # fmt: skip
EARS = ("left_ear", "right_ear")  # Together they locate the head.
# Landmarks that detectors give and the skeleton lacks.
LANDMARKS = re.compile(
    r"ear|eye(inner|outer)?|mouth|chin|forehead|headtop|tophead|topofhead|headbottom|site|"
    r"neckbase|upperneck|neck/nose|thorax|chest|foot|heel|smalltoe|hand|background|"
    r"(face|hand)(root|\d+)|(thumb|index|pinky|(fore|index|middle|ring|pinky)finger)\d*"
)
# A landmark that stands for the first of these joints that its list does not name.
STAND_INS = {"foot": ("ankle", "toe"), "hand": ("wrist",)}


@functools.lru_cache(maxsize=4096)
def canonical(name: str) -> str | None:
    """The standard name, such as `left_wrist` for `LWrist` or `wrist.L`. `None` if unknown."""
    bare = re.sub(r"[\s_.-]", "", name.lower().removeprefix("poselandmark."))
    readings = [("", bare)]
    for side in ("left", "right"):
        for mark in (side, side[0]):
            parts = {bare.removeprefix(mark), bare.removesuffix(mark)} - {bare}
            readings += [(f"{side}_", part) for part in sorted(parts)]
    for side, part in readings:
        for each in (part, SYNONYMS.get(part, part)):
            if side + each in NAMES or LANDMARKS.fullmatch(each):
                return side + each
    return None


@functools.lru_cache(maxsize=256)
def standard_names(given: tuple[str, ...], is_data_set: bool) -> tuple[str, ...]:
    """For each name, a joint of the skeleton, an ear, or `""` for a point that has no use.

    Args:
        is_data_set: Whether a tool listed the names. Unknown ones are then passed over, where in
            a user's own list they are refused as likely slips.
    """
    found = [canonical(name) for name in given]
    if None in found and not is_data_set:
        unknown = given[found.index(None)]
        raise ModelError(f"Unknown joint {unknown!r}. Remove it, or use {', '.join(NAMES)}.")
    meanings = {"thorax": "neck", "neck": ""} if "thorax" in found else {}
    if is_data_set and ("nose" not in found or set(EARS) & set(found)):
        meanings["head"] = ""  # In CrowdPose, Halpe and Human3.6M it is the top of the head.
    for side in ("left_", "right_"):
        for landmark, joints in STAND_INS.items():
            meanings[side + landmark] = next(
                (side + j for j in joints if side + j not in found), ""
            )
    names = [meanings.get(name or "", name or "") for name in found]
    names = [name if name in NAMES or name in EARS else "" for name in names]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise ModelError(f"The joint {name} is given twice. Keep one.")
    return tuple(names)
