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
LOG_SCALE_SD = 0.4  # The prior on the log of the pixels per metre.
NEAREST, MEDIAN_BEYOND, LOG_BEYOND_SD = 1.5, 3.0, 0.7  # Distance in metres: 1.5 plus a log-normal.


class View(NamedTuple):
    """Roughly where a person is in a picture, and what is known of the lens. All in pixels.

    The body faces any way with equal probability. That circle is cut open somewhere to be written
    as a normal input, and `from_behind` puts the cut at the front, away from the posterior.
    """

    position: tuple[float, float] = (500.0, 500.0)
    scale: float = 300.0  # Pixels per metre at the body.
    from_behind: bool = False
    focal_length: float | None = None
    centre: tuple[float, float] | None = None  # If unknown, the camera is aimed at the pelvis.


class Shot(NamedTuple):
    """A body in one camera's coordinates, with that camera's lens. The batch is the last axis."""

    joints: Tensor  # (3, joint, batch), from the pelvis
    pelvis: Tensor  # (3, 1, batch), from the camera
    focal_length: Tensor  # (batch,)
    centre: Tensor  # (2, 1, batch or 1)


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
            (view.position[0], shift),
            (view.position[1], shift),
            (math.log(view.scale), LOG_SCALE_SD),
        ]
        if view.focal_length is None:
            priors.append((math.log(MEDIAN_BEYOND), LOG_BEYOND_SD))
        self.input_dim = len(priors)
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
        values = self._mean.addcmul(self._sd, inputs)
        tilt, turn, position, logs = values.split([2, 1, 2, self.input_dim - 5])
        angles = torch.cat([tilt, math.pi * (turn.erf() + self.view.from_behind)])[:, None]
        joints = compose(rotations(self._basis, angles.cos(), angles.sin()), body[None])[0]
        scale, *beyond = logs.exp()
        distance = self.view.focal_length / scale if self.view.focal_length else NEAREST + beyond[0]
        centre = position[:, None] if self.view.centre is None else self._centre
        sideways = self._flip * (position[:, None] - centre) / scale
        return Shot(joints, torch.cat([sideways, -distance[None, None]]), scale * distance, centre)

    def project(self, shot: Shot, points: Tensor) -> Tensor:
        """Pixels `(2, joint, batch)` of `points` `(3, joint, batch)` in a camera's own axes."""
        plane, z = points.split([2, 1])
        return shot.centre - plane * self._flip * (shot.focal_length / z)
