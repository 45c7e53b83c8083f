"""Hamiltonian dynamics in the input space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.samplers.transition import Phase


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


class Leapfrog(NamedTuple):
    """The Störmer–Verlet integrator.

    `scale` is a symmetric square root of the inverse metric: `(d, d)`, or `(d,)` if diagonal.
    """

    energy: Callable[[Tensor], Tensor]
    scale: Tensor

    def point(self, position: Tensor) -> InputPoint:
        """Evaluate the energy and its gradient."""
        inputs = position.detach().requires_grad_()
        energy = self.energy(inputs)
        (gradient,) = torch.autograd.grad(energy.sum(), inputs)
        return InputPoint(position, energy.detach(), gradient)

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
