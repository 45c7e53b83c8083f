"""CMU motion capture, as positions and angles of the library's skeleton."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pybvh
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from dgm_infer.models.skeleton import BONES, JOINTS, NAMES, PARENTS

Array = NDArray[np.float64]

HELD_OUT = ("02", "05", "16")  # Everyday actions, dance, and walking and jumping.
METRES = 0.056444
NOSE = np.array([0.0, -0.02, 0.11])  # From between the ears. Markers do not capture it.
SOURCES = {"spine": "Spine", "neck": "Neck"} | {
    f"{side}_{name}": side.title() + source
    for side in ("left", "right")
    for name, source in {
        "hip": "UpLeg", "knee": "Leg", "ankle": "Foot", "toe": "ToeBase",
        "shoulder": "Arm", "elbow": "ForeArm", "wrist": "FingerBase",
    }.items()
}  # fmt: skip
MIRROR = [
    NAMES.index(name.replace("left", "right") if "left" in name else name.replace("right", "left"))
    for name in NAMES
]


class Frames(NamedTuple):
    """`positions` are metres from the pelvis, y up. `across` fixes a twisting joint's x axis."""

    positions: Array  # (frame, joint, 3)
    across: Array  # (frame, joint, 3)
    up: Array  # (frame, 3), the pelvis's own
    subjects: NDArray[np.str_]  # (frame,)

    def take(self, rows: NDArray[np.bool_]) -> "Frames":
        return Frames._make(field[rows] for field in self)

    def mirrored(self) -> "Frames":
        """These frames, then the same with left and right exchanged."""
        flip = np.array([-1.0, 1.0, 1.0])
        # An axis of rotation reflects with the opposite sign to a position.
        positions, across = self.positions[:, MIRROR] * flip, self.across[:, MIRROR] * -flip
        return _joined([self, Frames(positions, across, self.up * flip, self.subjects)])


def load_mocap(folder: Path, subjects: Sequence[str] = HELD_OUT) -> tuple[Frames, Frames]:
    """Training frames and those of held-out `subjects`, from clips named `SUBJECT_TRIAL.bvh`."""
    if not (paths := sorted(folder.glob("*.bvh"))):
        raise SystemExit(f"{folder} has no .bvh files. Give the folder of the CMU clips.")
    frames = _joined([read_clip(path) for path in paths])
    is_trained = ~np.isin(frames.subjects, [*HELD_OUT, *subjects])
    return frames.take(is_trained), frames.take(np.isin(frames.subjects, subjects))


def _joined(parts: list[Frames]) -> Frames:
    return Frames(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def read_clip(path: Path) -> Frames:
    clip = pybvh.read_bvh_file(path)
    nodes, local = clip.node_positions() * METRES, clip.to_rotmat()[1]
    world: dict[str, Array] = {}
    for index, name in enumerate(clip.joint_names):
        parent = clip.nodes[clip.node_index[name]].parent
        world[name] = local[:, index] if parent is None else world[parent.name] @ local[:, index]
    at = {name: nodes[:, clip.node_index[source]] for name, source in SOURCES.items()}
    at["pelvis"] = (at["left_hip"] + at["right_hip"]) / 2
    at["head"] = nodes[:, clip.joint_tips["Head"]]
    at["nose"] = at["head"] + world["Head"] @ NOSE
    across = {"neck": world["Spine1"][..., 0], "head": world["Head"][..., 0]}
    for side in ("left", "right"):
        for limb in (("hip", "knee", "ankle"), ("shoulder", "elbow", "wrist")):
            a, b, c = (f"{side}_{name}" for name in limb)
            # A straight limb does not show its hinge, but that is fixed in the upper segment.
            segment = world[SOURCES[a]]
            hinge = np.einsum("fij,fi->j", segment, np.cross(at[b] - at[a], at[c] - at[b]))
            across[b] = segment @ hinge
    positions = np.stack([at[name] - at["pelvis"] for name in NAMES], axis=1)
    axes = np.stack([across.get(name, 0 * at[name]) for name in NAMES], axis=1)
    subjects = np.full(len(nodes), path.name.split("_")[0])
    return Frames(positions, axes, world["Hips"][..., 1], subjects)


def bone_lengths(frames: Frames) -> Array:
    """`(frame, bone)`, averaged over left and right."""
    lengths = np.linalg.norm(frames.positions - frames.positions[:, list(PARENTS)], axis=-1)
    return np.stack([lengths[:, [j.bone == bone for j in JOINTS]].mean(1) for bone in BONES], 1)


def joint_angles(frames: Frames, rest: Array | None = None) -> tuple[Array, Array]:
    """Angles `(frame, angle)` and the `rest` frames, which are fitted unless they are given."""
    at = frames.positions
    hips = _unit(at[:, NAMES.index("left_hip")])
    pelvis = _frame(_unit(frames.up - hips * (frames.up * hips).sum(-1, keepdims=True)), hips)
    _, pitch, roll = Rotation.from_matrix(pelvis).as_euler("YXZ").T
    world, rests, angles = [pelvis], [np.eye(3)], [pitch, roll]
    for index, joint in list(enumerate(JOINTS))[1:]:
        parent = world[PARENTS[index]]
        bone = _unit(np.einsum("fij,fi->fj", parent, at[:, index] - at[:, PARENTS[index]]))
        rests.append(_fit_rest(bone, joint.axes) if rest is None else rest[index])
        x, y, z = (bone @ rests[-1]).T
        euler = np.stack([np.arctan2(z, y), -np.arcsin(x.clip(-1, 1)), 0 * x], axis=1)
        if "y" in joint.axes:
            swung = parent @ rests[-1] @ Rotation.from_euler("XZY", euler).as_matrix()
            x, _, z = np.einsum("fij,fi->jf", swung, frames.across[:, index])
            euler[:, 2] = np.arctan2(-z, x)
        free = [axis in joint.axes for axis in "xzy"]
        world.append(parent @ rests[-1] @ Rotation.from_euler("XZY", euler * free).as_matrix())
        angles += list(euler.T[free])
    return np.stack(angles, axis=1), np.stack(rests)


def _fit_rest(bones: Array, axes: str) -> Array:
    """The mean direction, with the angles' singularity where the bone goes least."""
    if axes == "x":
        return np.eye(3)
    mean = _unit(bones.mean(0))
    if not axes:
        return _frame(mean, np.array([0.0, 1.0, 0.0]))
    pole = np.linalg.eigh(bones.T @ bones)[1][:, 0]
    return _frame(_unit(mean - pole * (mean @ pole)), pole)


def _frame(y: Array, x: Array) -> Array:
    z = _unit(np.cross(x, y))
    return np.stack([np.cross(y, z), y, z], axis=-1)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
