"""Hamiltonian dynamics in the input space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.replay.record import Replayed
from dgm_infer.samplers.transition import Phase


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


def differentiated(energy: Callable[..., Tensor]) -> Callable[..., InputPoint]:
    """From `energy(position, *tensors)`, a function that also gives its gradient."""

    def point(position: Tensor, *tensors: Tensor) -> InputPoint:
        inputs = position.detach().requires_grad_()
        value = energy(inputs, *tensors)
        (gradient,) = torch.autograd.grad(value.sum(), inputs)
        return InputPoint(position, value.detach(), gradient)

    return Replayed(point)


class Leapfrog(NamedTuple):
    """The Störmer–Verlet integrator.

    `scale` is a symmetric square root of the inverse metric: `(d, d)`, or `(d,)` if diagonal.
    """

    point: Callable[[Tensor], InputPoint]
    scale: Tensor

    def momentum(self, point: InputPoint, noise: Tensor) -> Tensor:
        return noise

    def step(self, phase: Phase[InputPoint], size: Tensor) -> Phase[InputPoint]:
        # A NaN stays in its own chain to the end of the trajectory, where it is counted.
        momentum = phase.momentum.addcmul(size, self._scaled(phase.point.gradient), value=-0.5)
        point = self.point(phase.point.position.addcmul(size, self._scaled(momentum)))
        momentum = momentum.addcmul(size, self._scaled(point.gradient), value=-0.5)
        return Phase(point, momentum, phase.failure)

    def _scaled(self, vectors: Tensor) -> Tensor:
        return vectors @ self.scale if self.scale.ndim == 2 else vectors * self.scale
