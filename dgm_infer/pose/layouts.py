"""The orders in which detectors list joints, and which of them unnamed keypoints follow."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgm_infer.errors import ModelError
from dgm_infer.models.camera import View
from dgm_infer.models.pose import PoseModel
from dgm_infer.models.pretrained import pose_body
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.joint_names import standard_names

TYPICAL_BODIES = 4096  # Prior draws, with which the keypoints' shape is compared.
FEWEST_TO_FIT = 8  # With fewer joints, any order looks like some pose.
CLEARLY_BETTER = 0.6  # The ratio of two shape distances at which the smaller decides.


class Layout(NamedTuple):
    """The names of the joints in order, of which any past the last listed have no use."""

    source: str
    listed: str

    def names(self, count: int) -> tuple[str, ...]:
        names = standard_names(tuple(self.listed.split()), False)
        return names + ("",) * (count - len(names))


def _pairs(parts: str) -> str:
    return " ".join(f"l_{part} r_{part}" for part in parts.split())


_ARMS, _LEGS = _pairs("shoulder elbow wrist"), _pairs("hip knee ankle")
_COCO = f"nose {_pairs('eye ear')} {_ARMS} {_LEGS}"
_HALPE = f"{_COCO} head_top neck mid_hip {_pairs('toe small_toe heel')}"
_FEET = "l_toe l_small_toe l_heel r_toe r_small_toe r_heel"
_ARM_BY_ARM = "r_shoulder r_elbow r_wrist l_shoulder l_elbow l_wrist"
_LEG_BY_LEG = "r_hip r_knee r_ankle l_hip l_knee l_ankle"
_ACROSS_LEGS = "r_ankle r_knee r_hip l_hip l_knee l_ankle"
_ACROSS_ARMS = "r_wrist r_elbow r_shoulder l_shoulder l_elbow l_wrist"
_OPENPOSE = f"nose neck {_ARM_BY_ARM} {{}} {_LEG_BY_LEG} r_eye l_eye r_ear l_ear"
_HUMAN36M = (
    f"root {_LEG_BY_LEG} spine thorax neck_base head_top "
    "l_shoulder l_elbow l_wrist r_shoulder r_elbow r_wrist"
)
_MEDIAPIPE = (
    "nose l_eye_inner l_eye l_eye_outer r_eye_inner r_eye r_eye_outer "
    f"{_pairs('ear mouth')} {_ARMS} {_pairs('pinky index thumb')} {_LEGS} {_pairs('heel toe')}"
)
COCO = Layout("COCO", _COCO)
LAYOUTS = {  # By the number of joints.
    14: [
        Layout("CrowdPose", f"{_ARMS} {_LEGS} head_top neck"),
        Layout("AI Challenger", f"{_ARM_BY_ARM} {_LEG_BY_LEG} head_top neck"),
        Layout("Leeds Sports Pose", f"{_ACROSS_LEGS} {_ACROSS_ARMS} upper_neck head_top"),
    ],
    16: [Layout("MPII", f"{_ACROSS_LEGS} pelvis thorax upper_neck head_top {_ACROSS_ARMS}")],
    17: [COCO, Layout("Human3.6M", _HUMAN36M)],
    18: [Layout("OpenPose", _OPENPOSE.format(""))],
    19: [Layout("`Pose.joint_names`", " ".join(NAMES))],
    23: [Layout("COCO-WholeBody", f"{_COCO} {_FEET}")],
    25: [Layout("OpenPose", f"{_OPENPOSE.format('mid_hip')} {_FEET}")],
    26: [Layout("Halpe", _HALPE)],
    33: [Layout("MediaPipe", _MEDIAPIPE)],
    133: [Layout("COCO-WholeBody", f"{_COCO} {_FEET}")],
    136: [Layout("Halpe", _HALPE)],
}
NAMING = "Name the joints: in a dict, a CSV of joint, x, y, or COCO's `categories[].keypoints`."


def unknown_layout(count: int, what: str = "joints") -> ModelError:
    known = ", ".join(map(str, LAYOUTS))
    return ModelError(
        f"a person has {count} {what}, which is an unknown layout. The known ones have {known} "
        f"joints. {NAMING}"
    )


def layout_of(people: Sequence[np.ndarray]) -> Layout:
    """The order of the unnamed pixels `(joint, 2)` of some people, which are NaN where missing.

    Where several orders have that many joints, it is the one in which they look most like bodies.
    If that is unclear, 17 joints are COCO's, and others are refused.
    """
    count = len(people[0])
    if count not in LAYOUTS:
        raise unknown_layout(count)
    if len(layouts := LAYOUTS[count]) == 1:
        return layouts[0]
    distances = np.array(
        [[_shape_distance(each, x.names(count)) for x in layouts] for each in people]
    )
    if len(distances := distances[np.isfinite(distances).all(1)]):
        typical = np.median(distances, axis=0)
        best, second = typical.argsort()[:2]
        if typical[best] < CLEARLY_BETTER * typical[second]:
            return layouts[best]
    if COCO in layouts:
        return COCO
    sources = " or ".join(each.source for each in layouts)
    raise ModelError(f"its {count} joints could be in the order of {sources}. {NAMING}")


def _shape_distance(pixels: np.ndarray, names: Sequence[str]) -> float:
    """The Procrustes distance from `pixels`, with these `names`, to the nearest typical body.

    A body may be moved, scaled and turned in the picture, and any one joint may be left out.
    """
    rows = [k for k, name in enumerate(names) if name in NAMES and np.isfinite(pixels[k, 0])]
    if len(rows) < FEWEST_TO_FIT:
        return np.nan
    points = pixels[rows] @ [1, 1j]
    bodies = _typical_bodies()[:, [NAMES.index(names[k]) for k in rows]]
    best = 0.0
    for kept in ~np.eye(len(rows), dtype=bool):
        seen, typical = (
            x[..., kept] - x[..., kept].mean(-1, keepdims=True) for x in (points, bodies)
        )
        sizes = np.linalg.norm(typical, axis=1) * max(float(np.linalg.norm(seen)), 1e-30)
        best = max(best, (np.abs(typical @ seen.conj()) / sizes).max())
    return max(1 - best**2, 0.0) ** 0.5


@functools.cache
def _typical_bodies() -> np.ndarray:
    """Pixels `(body, 19)`, as complex numbers."""
    pixels = PoseModel(pose_body(), [View()]).simulate(TYPICAL_BODIES, seed=0)["x"]
    return pixels.double().numpy() @ np.array([1, 1j])
