"""Hamiltonian dynamics in the input space."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from dgm_infer.batch import in_chunks, scaled, tables_for, take
from dgm_infer.geometry.jacobian import gradient_of
from dgm_infer.replay.record import Replayed
from dgm_infer.samplers.target import Tables
from dgm_infer.samplers.transition import Phase


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


def differentiated(energy: Callable[..., Tensor]) -> Replayed[InputPoint]:
    """From `energy(position, *tables)`, a function that also gives its gradient."""

    def point(position: Tensor, *tables: Tensor) -> InputPoint:
        inputs = position.detach().requires_grad_()
        value = energy(inputs, *tables)
        return InputPoint(position, value.detach(), gradient_of(value.sum(), inputs))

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

    def for_chains(self, chains: Tensor, total: int) -> "Leapfrog":
        (scale,) = tables_for((self.scale,), chains, total)
        return Leapfrog(self.evaluate, tables_for(self.tables, chains, total), scale)

    def momentum(self, point: InputPoint, noise: Tensor) -> Tensor:
        return noise

    def step(self, phase: Phase[InputPoint], size: Tensor) -> Phase[InputPoint]:
        # A NaN stays in its own chain to the end of the trajectory, where it is counted.
        momentum = phase.momentum.addcmul(
            size, scaled(phase.point.gradient, self.scale), value=-0.5
        )
        point = self.point(phase.point.position.addcmul(size, scaled(momentum, self.scale)))
        momentum = momentum.addcmul(size, scaled(point.gradient, self.scale), value=-0.5)
        return Phase(point, momentum, phase.failure)
