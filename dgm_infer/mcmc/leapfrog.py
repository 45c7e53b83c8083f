"""Hamiltonian dynamics in the input space."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, in_chunks, scaled, tables_for, take
from dgm_infer.geometry.jacobian import force_of
from dgm_infer.jit.fused import Fused
from dgm_infer.mcmc.transition import Phase
from dgm_infer.targets.base import Tables


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


def differentiated(energy: Callable[..., Tensor], name: str | None = None) -> Fused[InputPoint]:
    """From `energy(position, *tables)`, a function that also gives its gradient."""

    def point(position: Tensor, *tables: Tensor) -> InputPoint:
        inputs = position.detach().requires_grad_()
        value = energy(inputs, *tables)
        return InputPoint(position, value.detach(), force_of(value.sum(), inputs))

    return Fused(point, name and f"{name} gradient")


def evaluator(point: Fused[InputPoint], chunk: int) -> Callable[[Tensor, Tables], InputPoint]:
    """`point` as a function of `(position, tables)`, for at most `chunk` chains at a time."""
    return in_chunks(lambda position, rows: point(position, *rows), chunk)


def _inner_step(
    energy: Callable[..., Tensor],
    position: Tensor,
    velocity: Tensor,
    impulse: Tensor,
    size: Tensor,
    inverse_metric: Tensor,
    *tables: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """A drift and a whole kick. `impulse` adds up the gradients."""
    position = position.addcmul(size, velocity)
    inputs = position.detach().requires_grad_()
    gradient = force_of(energy(inputs, *tables).sum(), inputs)
    velocity = velocity.addcmul(size, scaled(gradient, inverse_metric), value=-1)
    return position, velocity, impulse + gradient


class FusedLeapfrogSteps:
    """Many of `_inner_step` in one call, in place of as many calls of `point`."""

    def __init__(
        self, energy: Callable[..., Tensor], point: Fused[InputPoint], chunk: int, name: str | None
    ) -> None:
        self.steps = Fused(partial(_inner_step, energy), name and f"{name} steps", carried=3)
        self._point, self._chunk = point, chunk

    @property
    def is_refused(self) -> bool:
        """Whether even a single gradient could not be fused."""
        return self._point.is_refused

    def suits(self, chains: int) -> bool:
        """Whether to use these steps. A large metric may keep them unfused where `point` is not."""
        return chains <= self._chunk and (self._point.is_refused or not self.steps.is_refused)


class Leapfrog(NamedTuple):
    """The Störmer–Verlet integrator.

    `scale` is a symmetric square root of each problem's inverse metric: `(problem, d, d)`, or
    `(problem, d)` if diagonal; or of each chain's. `fused_steps`, where there is one, takes steps
    without the energy.
    """

    evaluate: Callable[[Tensor, Tables], InputPoint]
    tables: Tables
    scale: Tensor
    fused_steps: FusedLeapfrogSteps | None = None

    @classmethod
    def of(
        cls,
        energy: Callable[..., Tensor],
        tables: Tables,
        scale: Tensor,
        chunk: int,
        name: str | None = None,
    ) -> "Leapfrog":
        """The integrator of `energy(position, *tables)`, for at most `chunk` chains at a time.

        A checkpoint counts its calls under `name`.
        """
        point = differentiated(energy, name)
        fused_steps = FusedLeapfrogSteps(energy, point, chunk, name)
        return cls(evaluator(point, chunk), tables, scale, fused_steps)

    def point(self, position: Tensor) -> InputPoint:
        return self.evaluate(position, self.tables)

    def for_problems(self, problems: Tensor) -> "Leapfrog":
        scale = take(by_problem(self.scale, len(self.tables[0])), problems).flatten(0, 1)
        return self._replace(tables=take(self.tables, problems), scale=scale)

    def for_chains(self, chains: Tensor, total: int) -> "Leapfrog":
        (scale,) = tables_for((self.scale,), chains, total)
        return self._replace(tables=tables_for(self.tables, chains, total), scale=scale)

    def momentum(self, point: InputPoint, noise: Tensor) -> Tensor:
        return noise

    def step(self, phase: Phase[InputPoint], size: Tensor, count: int = 1) -> Phase[InputPoint]:
        # A NaN stays in its own chain to the end of the trajectory, where it is counted.
        if count > 1 and not (self.fused_steps and self.fused_steps.suits(len(size))):
            return reduce(self.step, [size] * count, phase)
        position, _, gradient, *_ = phase.point
        scale = self.scale
        momentum = phase.momentum.addcmul(size, scaled(gradient, scale), value=-0.5)
        velocity = scaled(momentum, scale)
        if self.fused_steps is not None and count > 1:
            # Between the ends there is no need of the energy, and two half kicks are one.
            state = position, velocity, torch.zeros_like(position)
            fixed = size, scale @ scale if scale.ndim == 3 else scale * scale, *self.tables
            position, velocity, impulse = self.fused_steps.steps.repeated(count - 1, *state, *fixed)
            momentum = momentum.addcmul(size, scaled(impulse, scale), value=-1)
        point = self.point(position.addcmul(size, velocity))
        momentum = momentum.addcmul(size, scaled(point.gradient, scale), value=-0.5)
        return Phase(point, momentum, phase.failure)
