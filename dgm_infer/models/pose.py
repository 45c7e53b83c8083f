"""A human body seen by one or two cameras (Graham 2018, section 4.10.3 and algorithm 12)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dgm_infer.generators.base import Generator, Variables, with_leading_axes
from dgm_infer.models.camera import Camera, View, off_aim
from dgm_infer.models.skeleton import ANGLES, BONES, NAMES, Skeleton

LATENTS, WIDTH = 30, 128  # The sizes of the decoder's input and hidden layers.


class Body(nn.Module):
    """The learnt prior on a body: a VAE's decoder of joint angles, and log-normal bone lengths.

    An angle is the direction of a Gaussian point in the plane, so it has no seam at ±π.
    """

    angle_sd: Tensor
    bone_mean: Tensor
    bone_root: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.decoder = nn.Sequential(
            nn.Linear(LATENTS, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(),
            nn.Linear(WIDTH, 2 * len(ANGLES)),
        )  # fmt: skip
        self.skeleton = Skeleton()
        self.register_buffer("angle_sd", torch.ones(len(ANGLES)))
        self.register_buffer("bone_mean", torch.zeros(len(BONES)))
        self.register_buffer("bone_root", torch.zeros(len(BONES), len(BONES)))

    def forward(self, z: Tensor, jitter: Tensor, build: Tensor) -> tuple[Tensor, Tensor]:
        """Angles `(angle, batch)` and lengths `(bone, batch)`, from normal inputs `(batch, ·)`."""
        points = self.decoder(z).addcmul(self.angle_sd.repeat(2), jitter)
        cos, sin = points.chunk(2, dim=1)
        return torch.atan2(sin, cos).T, torch.addmm(self.bone_mean, build, self.bone_root.T).exp().T


class PoseModel(Generator):
    """Pixels `x` of the joints: `(19, 2)` in one view, `(2, 19, 2)` in two.

    `joints` `(19, 3)` are in metres from the pelvis, along the first camera's axes. With two
    `views`, each camera has its own prior. With one and a `rig` `(3, 4)`, a second camera with the
    same lens sees a point `p` of the first camera's coordinates at `rig @ (p, 1)`.

    Unless the first camera `is_aimed` as its view says, two last inputs turn it a little.
    """

    joint_names = NAMES
    rig: Tensor | None

    def __init__(
        self,
        body: Body,
        views: Sequence[View] = (View(),),
        rig: Tensor | None = None,
        is_aimed: bool = True,
    ) -> None:
        cameras = [Camera(view) for view in views]
        self._sizes = [LATENTS, 2 * len(ANGLES), len(BONES), *(c.input_dim for c in cameras)]
        self.aim_inputs = 0 if is_aimed else 2
        super().__init__(sum(self._sizes) + self.aim_inputs)
        self.body, self.cameras = body, nn.ModuleList(cameras)
        self.register_buffer("rig", rig, persistent=False)

    def forward(self, inputs: Tensor) -> Variables:
        flat, placed = inputs.reshape(-1, self.input_dim), sum(self._sizes)
        z, jitter, build, *placings = flat[:, :placed].split(self._sizes, dim=1)
        angles, lengths = self.body(z, jitter, build)
        upright = self.body.skeleton(angles, lengths)
        shots = [camera(u.T, upright) for camera, u in zip(self.cameras, placings, strict=True)]
        first = shots[0]
        seen = [(shot, shot.joints + shot.pelvis) for shot in shots]
        if self.rig is not None:
            points = seen[0][1]
            moved = torch.addmm(self.rig[:, 3:], self.rig[:, :3], points.flatten(1))
            seen.append((first, moved.view(points.shape)))
        camera: Camera = self.cameras[0]  # type: ignore[assignment]
        pixels = torch.stack([camera.project(*each) for each in seen])
        joints = off_aim(flat[:, placed:].T, first.joints) if self.aim_inputs else first.joints
        variables = {
            "z": z,
            "angles": angles.T,
            "bone_lengths": lengths.T,
            "distance": -first.pelvis[2, 0],
            "focal_length": first.focal_length,
            "joints": joints.permute(2, 1, 0),
            "x": pixels.permute(3, 0, 2, 1).squeeze(1),
        }
        if rings := [shot.ring for shot in shots if shot.ring is not None]:
            variables["ring"] = torch.stack(rings, dim=1)
        return with_leading_axes(variables, inputs)
