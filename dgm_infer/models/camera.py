"""A pin-hole camera with a prior on where it stands.

Its axes are x to the right, y up and z from the person towards the camera. Pixels have y downwards.

The inputs are what a picture pins down: the pelvis's pixel and the pixels per metre there. In
terms of position and focal length, the same posterior would be a thin curved ridge.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dgm_infer.models.skeleton import compose, euler_basis, rotations

PITCH_SD, ROLL_SD = math.radians(12), math.radians(5)  # The prior on the camera's tilt.
SHIFT_SD = 0.5  # The prior on the pelvis's place in the picture, in metres at the body.
AIM_SD = math.radians(3)  # How far from the pelvis a camera points, if its centre is unknown.
LOG_SCALE_SD = 0.4  # The prior on the log of the pixels per metre.
NEAREST, MEDIAN_BEYOND, LOG_BEYOND_SD = 1.5, 3.0, 0.7  # Distance in metres: 1.5 plus a log-normal.
RING, RING_SD = 1.5, 0.15  # The radius at which to observe a `Shot`'s `ring`, and the noise for it.


class View(NamedTuple):
    """Roughly where a person is in a picture, and what is known of the lens. All in pixels.

    The body faces any way with equal probability. That circle is cut open somewhere to be written
    as a normal input, and `from_behind` puts the cut at the front, away from the posterior.

    Frames that share a model may face every way, so with `from_behind=None` there is no cut: the
    body faces in the direction of a normal point in the plane. Observing that point's radius, which
    nothing else depends on, keeps it away from the origin, where the direction changes fast.
    """

    position: tuple[float, float] = (500.0, 500.0)
    scale: float = 300.0  # Pixels per metre at the body.
    from_behind: bool | None = False
    focal_length: float | None = None
    centre: tuple[float, float] | None = None  # If unknown, the camera is aimed at the pelvis.
    travel: tuple[float, float, float] = (0.0, 0.0, 0.0)  # Widens x, y and the log of the scale.


class Shot(NamedTuple):
    """A body in one camera's coordinates, with that camera's lens. The batch is the last axis."""

    joints: Tensor  # (3, joint, batch), from the pelvis
    pelvis: Tensor  # (3, 1, batch), from the camera
    focal_length: Tensor  # (batch,)
    centre: Tensor  # (2, 1, batch or 1)
    ring: Tensor | None  # (batch,): the radius of any point whose direction the body faces


class Camera(nn.Module):
    """Maps normal inputs `(input_dim, batch)` and a body `(3, joint, batch)` to a `Shot`."""

    _basis: Tensor
    _mean: Tensor
    _sd: Tensor
    _centre: Tensor
    _flip: Tensor

    def __init__(self, view: View) -> None:
        super().__init__()
        self.view = view
        shift = SHIFT_SD * view.scale
        priors = [
            (0.0, PITCH_SD),
            (0.0, ROLL_SD),
            (0.0, math.sqrt(0.5)),  # So that its error function is uniform.
            (view.position[0], math.hypot(shift, view.travel[0])),
            (view.position[1], math.hypot(shift, view.travel[1])),
            (math.log(view.scale), math.hypot(LOG_SCALE_SD, view.travel[2])),
        ]
        if view.focal_length is None:
            priors.append((math.log(MEDIAN_BEYOND), LOG_BEYOND_SD))
        self.input_dim = len(priors) + (view.from_behind is None)
        mean, sd = torch.tensor(priors, device="cpu").T[..., None]
        buffers = {
            "_basis": euler_basis().view(1, 9, 27),
            "_mean": mean,
            "_sd": sd,
            "_centre": torch.tensor(view.centre or (0.0, 0.0), device="cpu").view(2, 1, 1),
            "_flip": torch.tensor([1.0, -1.0], device="cpu").view(2, 1, 1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.clone(), persistent=False)

    def forward(self, inputs: Tensor, body: Tensor) -> Shot:
        values = self._mean.addcmul(self._sd, inputs[: len(self._sd)])
        tilt, turn, position, logs = values.split([2, 1, 2, len(values) - 5])
        if self.view.from_behind is None:
            facing, ring = torch.atan2(inputs[2:3], inputs[-1:]), inputs[2].hypot(inputs[-1])
        else:
            facing, ring = math.pi * (turn.erf() + self.view.from_behind), None
        angles = torch.cat([tilt, facing])[:, None]
        joints = compose(rotations(self._basis, angles.cos(), angles.sin()), body[None])[0]
        scale, *beyond = logs.exp()
        distance = self.view.focal_length / scale if self.view.focal_length else NEAREST + beyond[0]
        centre = position[:, None] if self.view.centre is None else self._centre
        sideways = self._flip * (position[:, None] - centre) / scale
        pelvis = torch.cat([sideways, -distance[None, None]])
        return Shot(joints, pelvis, scale * distance, centre, ring)

    def project(self, shot: Shot, points: Tensor) -> Tensor:
        """Pixels `(2, joint, batch)` of `points` `(3, joint, batch)` in a camera's own axes."""
        plane, z = points.split([2, 1])
        return shot.centre - plane * self._flip * (shot.focal_length / z)


def off_aim(inputs: Tensor, joints: Tensor) -> Tensor:
    """`joints` `(3, joint, batch)` along the axes of a camera that points a little past the pelvis.

    Turning a camera moves its picture as a whole, so where its centre is unknown the keypoints say
    next to nothing of the turn. Its two angles come from normal `inputs` `(2, batch)`.
    """
    x, y, z = joints
    (cos_up, cos_right), (sin_up, sin_right) = (AIM_SD * inputs).cos(), (AIM_SD * inputs).sin()
    y, z = cos_up * y - sin_up * z, sin_up * y + cos_up * z
    return torch.stack([cos_right * x + sin_right * z, y, cos_right * z - sin_right * x])
