"""Motion-capture frames of held-out subjects, and their keypoints as seen by random cameras."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.repository import import_script
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.keypoints import read_keypoints
from dgm_infer.pose.scene import Scene, build_scene

FOCAL_LENGTH, CENTRE = 1000.0, (640.0, 360.0)
APART = 60  # Degrees around the person, between the two cameras.
DETECTED = [name for name in NAMES if name not in ("spine", "head")]  # As OpenPose's 25 have.
# The pelvis is the origin, and motion capture has no nose.
SCORED = [index for index, name in enumerate(NAMES) if name not in ("pelvis", "nose")]
SETUPS = ("one view", "two views, unknown cameras", "two views, known rig")


class PosePhotos(NamedTuple):
    """The true joints `(19, 3)` along the first camera's axes, and what `infer_pose` is given.

    A clip's joints and pixels have a leading axis of frames.
    """

    joints: np.ndarray
    views: list[Any]
    known: dict[str, Any]

    def scene(self, **options: Any) -> Scene:
        frame = slice(None) if self.joints.ndim == 3 else None
        seen = [read_keypoints(view, None, frame=frame) for view in self.views]
        return build_scene(seen, **self.known, **options)


def held_out_frames(mocap: Path, count: int, subjects: Sequence[str] | None = None) -> np.ndarray:
    """`count` frames `(count, 19, 3)`, evenly spaced through the clips of held-out `subjects`."""
    script = import_script("pretrained/mocap.py")
    positions = script.load_mocap(mocap, subjects or script.HELD_OUT)[1].positions
    return positions[((np.arange(count) + 0.5) / count * len(positions)).astype(int)]


def photograph_pose(body: np.ndarray, setup: str, millimetres: float, seed: int) -> PosePhotos:
    """View `body` from a random side at 3 to 6 m, with pixel noise worth `millimetres` there."""
    rng = np.random.default_rng(seed)
    pitch, yaw = rng.uniform(-5, 15), rng.uniform(0, 360)
    turns = [Rotation.from_euler("XY", [pitch, yaw - k * APART], True).as_matrix() for k in (0, 1)]
    distance = rng.uniform(3, 6)
    shifts = [np.array([*rng.uniform(-0.4, 0.4, 2), distance]) for _ in turns]
    opencv = [np.diag([1.0, -1.0, -1.0]) @ turn for turn in turns]
    noise = FOCAL_LENGTH * millimetres / 1000 / distance
    views = []
    for turn, shift in zip(opencv, shifts, strict=True):
        points = body @ turn.T + shift
        pixels = CENTRE + FOCAL_LENGTH * points[:, :2] / points[:, 2:]
        pixels += noise * rng.standard_normal(pixels.shape)
        views.append({name: tuple(pixels[NAMES.index(name)]) for name in DETECTED})
    known: dict[str, Any] = {"noise": noise}
    if setup == SETUPS[2]:
        between = opencv[1] @ opencv[0].T
        rig = np.column_stack([between, shifts[1] - between @ shifts[0]])
        known |= {"focal_length": FOCAL_LENGTH, "centre": CENTRE, "rig": rig}
    return PosePhotos(body @ turns[0].T, views[: 1 if setup == SETUPS[0] else 2], known)


def photograph_clip(bodies: np.ndarray, setup: str, millimetres: float, seed: int) -> PosePhotos:
    """Stand each of `bodies` 3 to 6 m before fixed cameras, facing any way.

    The pixel noise is worth `millimetres` at 4.5 m, which is where the cameras' axes meet.
    """
    rng, count = np.random.default_rng(seed), len(bodies)
    angles = np.column_stack([rng.uniform(-5, 15, count), rng.uniform(0, 360, count)])
    joints = bodies @ Rotation.from_euler("XY", angles, True).as_matrix().transpose(0, 2, 1)
    shifts = rng.uniform([-0.4, -0.4, 3], [0.4, 0.4, 6], (count, 1, 3))
    turn, middle = Rotation.from_euler("Y", APART, True).as_matrix(), np.array([0, 0, 4.5])
    first, rig = joints * [1, -1, -1] + shifts, np.column_stack([turn, middle - turn @ middle])
    noise = FOCAL_LENGTH * millimetres / 1000 / middle[2]
    views = []
    for points in (first, first @ turn.T + rig[:, 3]):
        pixels = CENTRE + FOCAL_LENGTH * points[..., :2] / points[..., 2:]
        pixels += noise * rng.standard_normal(pixels.shape)
        views.append(np.where(np.isin(NAMES, DETECTED)[:, None], pixels, np.nan))
    known: dict[str, Any] = {"noise": noise}
    if setup == SETUPS[2]:
        known |= {"focal_length": FOCAL_LENGTH, "centre": CENTRE, "rig": rig}
    return PosePhotos(joints, views[: 1 if setup == SETUPS[0] else 2], known)


def joint_error(estimate: Any, truth: np.ndarray) -> float:
    """The mean distance in millimetres, with the pelvis aligned and nothing else."""
    return 1000 * float(np.linalg.norm((np.asarray(estimate) - truth)[SCORED], axis=-1).mean())
