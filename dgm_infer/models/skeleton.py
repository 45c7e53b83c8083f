"""A skeleton of 19 joints, and its forward kinematics.

Each joint has a frame whose y axis runs along the bone that ends at it. Relative to its parent's,
that frame is `rest · Rx · Rz · Ry`: two swings and a twist, of which a joint may have only some.
The batch is the last axis here, so that the 3×3 products run over long contiguous rows.
"""

from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Joint(NamedTuple):
    """`bone` names a length, which left and right share. `axes` are the free rotations."""

    name: str
    parent: str
    bone: str
    axes: str


def _pair(name: str, parent: str, bone: str, axes: str) -> list[Joint]:
    return [Joint(f"{side}_{name}", parent.format(side), bone, axes) for side in ("left", "right")]


# In order of depth. The pelvis only tilts: which way the body faces belongs to the camera.
JOINTS = (
    Joint("pelvis", "", "", "xz"),
    Joint("spine", "pelvis", "lower_back", "xz"),
    *_pair("hip", "pelvis", "half_hips", ""),
    Joint("neck", "spine", "upper_back", "xzy"),
    *_pair("knee", "{}_hip", "thigh", "xzy"),
    Joint("head", "neck", "neck", "xzy"),
    *_pair("shoulder", "neck", "clavicle", "xz"),
    *_pair("ankle", "{}_knee", "shin", "x"),
    Joint("nose", "head", "face", "xz"),
    *_pair("elbow", "{}_shoulder", "upper_arm", "xzy"),
    *_pair("toe", "{}_ankle", "foot", "xz"),
    *_pair("wrist", "{}_elbow", "forearm", "x"),
)
NAMES = tuple(joint.name for joint in JOINTS)
PARENTS = (-1, *(NAMES.index(joint.parent) for joint in JOINTS[1:]))
BONES = tuple(dict.fromkeys(joint.bone for joint in JOINTS[1:]))
ANGLES = tuple((joint.name, axis) for joint in JOINTS for axis in joint.axes)


def _lineage(joint: int) -> list[int]:
    return [] if joint <= 0 else [*_lineage(PARENTS[joint]), joint]


# The joints at each depth of the tree.
LEVELS = [list(level) for _, level in groupby(range(len(JOINTS)), lambda j: len(_lineage(j)))]


def euler_basis() -> Tensor:
    """`(3, 3, 27)`: `Rx Rz Ry` as a linear function of the products of each `(1, cos, sin)`."""
    eye = torch.eye(3, device="cpu")

    def about(axis: Tensor) -> Tensor:  # Rodrigues' formula.
        along = axis.outer(axis)
        return torch.stack([along, eye - along, torch.linalg.cross(eye, axis.expand(3, 3))])

    x, y, z = map(about, eye)
    return torch.einsum("aij,bjk,ckl->ilabc", x, z, y).flatten(2)


def rotations(basis: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Matrices `(k, 3, 3, batch)`, from a `basis` `(k, 9, 27)` and angles `(3, k, batch)`."""
    x, z, y = torch.stack([torch.ones_like(cos), cos, sin], dim=2)
    products = (x[:, :, None] * z[:, None])[:, :, :, None] * y[:, None, None]
    return basis.bmm(products.flatten(1, 3)).unflatten(1, (3, 3))


def compose(left: Tensor, right: Tensor) -> Tensor:
    """Matrix products of `(k, 3, 3, batch)` and `(k, 3, n, batch)`."""
    return (left[:, :, :, None] * right[:, None]).sum(2)


class Skeleton(nn.Module):
    """Joint angles and bone lengths to joint positions. `rest` is fitted with the prior."""

    rest: Tensor
    _basis: Tensor
    _slots: Tensor
    _paths: Tensor
    _bones: Tensor
    _parents: Tensor

    def __init__(self) -> None:
        super().__init__()
        count = len(JOINTS)
        # An axis that is not free takes an extra angle of zero, as the pelvis does a length.
        slots = [
            [ANGLES.index((j.name, axis)) if axis in j.axes else len(ANGLES) for j in JOINTS]
            for axis in "xzy"
        ]
        firsts = {joint: level[0] for level in LEVELS for joint in level}
        tables = {
            "_slots": [slot for row in slots for slot in row],
            "_paths": [[float(k in (0, *_lineage(j))) for k in range(count)] for j in range(count)],
            "_bones": [(*BONES, "").index(joint.bone) for joint in JOINTS],
            "_parents": [parent - firsts[parent] for parent in PARENTS[1:]],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, device="cpu"), persistent=False)
        self.register_buffer("_basis", euler_basis(), persistent=False)
        self.register_buffer("rest", torch.eye(3, device="cpu").repeat(count, 1, 1))

    def forward(self, angles: Tensor, lengths: Tensor) -> Tensor:
        """Positions `(3, joint, batch)`, from `(angle, batch)` and `(bone, batch)`."""
        zero = angles.new_zeros(1, angles.shape[1])
        angles = torch.cat([angles, zero]).index_select(0, self._slots)
        lengths = torch.cat([lengths, zero]).index_select(0, self._bones)
        return _Kinematics.apply(angles.view(3, len(JOINTS), -1), lengths, self)

    def frames(self, angles: Tensor) -> Tensor:
        """Each joint's axes `(3, 3, joint, batch)`, a level of the tree at a time."""
        basis = (self.rest @ self._basis.flatten(1)).view(-1, 9, 27)
        sizes = [len(level) for level in LEVELS]
        root, *levels = rotations(basis, angles.cos(), angles.sin()).split(sizes)
        frames = [root]
        for local, parents in zip(levels, self._parents.split(sizes[1:]), strict=True):
            frames.append(compose(frames[-1].index_select(0, parents), local))
        return torch.cat(frames).permute(1, 2, 0, 3)


class _Kinematics(torch.autograd.Function):
    """Forward kinematics: angles `(3, joint, batch)` and lengths `(joint, batch)` to positions.

    The backward pass uses statics: a force on the joints gives a torque about each axis and a
    tension in each bone. So a Jacobian's rows need not go back through every rotation matrix.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(angles: Tensor, lengths: Tensor, skeleton: Skeleton) -> Tensor:
        return _over_joints(skeleton._paths, skeleton.frames(angles)[:, 1] * lengths)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.skeleton = inputs[2]

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor, None]:
        angles, lengths = ctx.saved_tensors
        below = ctx.skeleton._paths.T
        x, y, z = ctx.skeleton.frames(angles).unbind(1)
        (_, cos_z, cos_y), (_, sin_z, sin_y) = angles.cos(), angles.sin()
        axes = [cos_z * (cos_y * x + sin_y * z) - sin_z * y, cos_y * z - sin_y * x, y]
        force = _over_joints(below, pull)
        torque = _over_joints(below, torch.linalg.cross(y * lengths, force, dim=0))
        return (torch.stack(axes) * torque).sum(1), (y * force).sum(0), None


def _over_joints(weights: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.mT @ weights.T).mT
