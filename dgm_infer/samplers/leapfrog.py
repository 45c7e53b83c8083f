"""Hamiltonian dynamics in the input space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, in_chunks, take
from dgm_infer.replay.record import Replayed
from dgm_infer.samplers.transition import Phase


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


Tables = tuple[Tensor, ...]  # What an energy needs to know of each problem, in a row for each.


def differentiated(energy: Callable[..., Tensor]) -> Replayed[InputPoint]:
    """From `energy(position, *tables)`, a function that also gives its gradient."""

    def point(position: Tensor, *tables: Tensor) -> InputPoint:
        inputs = position.detach().requires_grad_()
        value = energy(inputs, *tables)
        (gradient,) = torch.autograd.grad(value.sum(), inputs)
        return InputPoint(position, value.detach(), gradient)

    return Replayed(point)


class Leapfrog(NamedTuple):
    """The Störmer–Verlet integrator.

    `scale` is a symmetric square root of each problem's inverse metric: `(problem, d, d)`, or
    `(problem, d)` if diagonal.
    """

    evaluate: Callable[[Tensor, Tables], InputPoint]
    tables: Tables
    scale: Tensor

    @classmethod
    def of(
        cls, energy: Callable[..., Tensor], tables: Tables, scale: Tensor, chunk: int
    ) -> "Leapfrog":
        """For `energy(position, *tables)`, evaluated for at most `chunk` chains at a time."""
        point = differentiated(energy)
        return cls(in_chunks(lambda position, rows: point(position, *rows), chunk), tables, scale)

    def point(self, position: Tensor) -> InputPoint:
        return self.evaluate(position, self.tables)

    def for_problems(self, problems: Tensor) -> "Leapfrog":
        return Leapfrog(self.evaluate, *take((self.tables, self.scale), problems))

    def momentum(self, point: InputPoint, noise: Tensor) -> Tensor:
        return noise

    def step(self, phase: Phase[InputPoint], size: Tensor) -> Phase[InputPoint]:
        # A NaN stays in its own chain to the end of the trajectory, where it is counted.
        momentum = phase.momentum.addcmul(size, self._scaled(phase.point.gradient), value=-0.5)
        point = self.point(phase.point.position.addcmul(size, self._scaled(momentum)))
        momentum = momentum.addcmul(size, self._scaled(point.gradient), value=-0.5)
        return Phase(point, momentum, phase.failure)

    def _scaled(self, vectors: Tensor) -> Tensor:
        scale = self.scale
        if len(scale) == 1:
            return vectors @ scale[0] if scale.ndim == 3 else vectors * scale
        blocks = by_problem(vectors, len(scale))
        return (blocks @ scale if scale.ndim == 3 else blocks * scale[:, None]).flatten(0, 1)
