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

LEAST_COSINE = 0.5  # Steps that would turn by over a third of a circle are not exact rotations.


class InputPoint(NamedTuple):
    """Inputs `(chain, d)` with their energy and its gradient."""

    position: Tensor
    energy: Tensor
    gradient: Tensor


Evaluator = Callable[[Tensor, Tables], InputPoint]  # From positions and each problem's tables.


def differentiated(energy: Callable[..., Tensor], name: str | None = None) -> Fused[InputPoint]:
    """From `energy(position, *tables)`, a function that also gives its gradient."""

    def point(position: Tensor, *tables: Tensor) -> InputPoint:
        inputs = position.detach().requires_grad_()
        value = energy(inputs, *tables)
        return InputPoint(position, value.detach(), force_of(value.sum(), inputs))

    return Fused(point, name and f"{name} gradient")


def evaluator(point: Fused[InputPoint], chunk: int) -> Evaluator:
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


class LowRank(NamedTuple):
    """Orthonormal `axes` `(problem, k, d)`, and the `stretches` `(problem, k)` along them."""

    axes: Tensor
    stretches: Tensor

    def stretched(self, vectors: Tensor) -> Tensor:
        """`vectors` `(chain, d)`, with their parts along the axes stretched."""
        blocks = by_problem(vectors, len(self.axes))
        changes = blocks @ self.axes.mT * (self.stretches - 1)[:, None]
        return blocks.baddbmm(changes, self.axes).flatten(0, 1)


class Leapfrog(NamedTuple):
    """The Störmer–Verlet integrator.

    `scale` is a symmetric square root of each problem's inverse metric: `(problem, d, d)`, or
    `(problem, d)` if diagonal; or of each chain's. `fused_steps`, where there is one, takes steps
    without the energy. A momentum is stretched by `low_rank`, if there is one, before the scale.

    If it `rotates`, a step of size `2 sin(θ / 2)` turns a standard normal's phase by exactly θ, so
    inputs that the metric suits add no error however many they are (Beskos et al. 2011). That is
    the same step, taken with the momentum shrunk by `cos(θ / 2)`.

    Where `moving` `(d,)` is 0 and not 1, an input has no momentum and is held still.
    """

    evaluate: Evaluator
    tables: Tables
    scale: Tensor
    fused_steps: FusedLeapfrogSteps | None = None
    low_rank: LowRank | None = None
    rotates: bool = False
    moving: Tensor | None = None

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
        tables, low_rank = take((self.tables, self.low_rank), problems)
        return self._replace(tables=tables, scale=scale, low_rank=low_rank)

    def for_chains(self, chains: Tensor, total: int) -> "Leapfrog":
        (scale,) = tables_for((self.scale,), chains, total)
        low_rank = self.low_rank and tables_for(self.low_rank, chains, total)
        tables = tables_for(self.tables, chains, total)
        return self._replace(tables=tables, scale=scale, low_rank=low_rank)

    def momentum(self, point: InputPoint, noise: Tensor) -> Tensor:
        return noise if self.moving is None else noise * self.moving

    def step(self, phase: Phase[InputPoint], size: Tensor, count: int = 1) -> Phase[InputPoint]:
        if (moving := self.moving) is not None:
            scale = self.scale * (moving[:, None] * moving if self.scale.ndim == 3 else moving)
            low_rank = self.low_rank and self.low_rank._replace(axes=self.low_rank.axes * moving)
            return self._replace(scale=scale, low_rank=low_rank, moving=None).step(
                phase, size, count
            )
        if not self.rotates:
            return self._stepped(phase, size, count)
        cosine = (1 - size * size / 4).clamp(min=LEAST_COSINE**2).sqrt()
        end = self._stepped(phase._replace(momentum=phase.momentum * cosine), size, count)
        return end._replace(momentum=end.momentum / cosine)

    def _whitened(self, gradient: Tensor) -> Tensor:
        gradient = scaled(gradient, self.scale)
        return self.low_rank.stretched(gradient) if self.low_rank else gradient

    def _stepped(self, phase: Phase[InputPoint], size: Tensor, count: int = 1) -> Phase[InputPoint]:
        # A NaN stays in its own chain to the end of the trajectory, where it is counted.
        if count > 1 and (
            self.low_rank or not (self.fused_steps and self.fused_steps.suits(len(size)))
        ):
            return reduce(self._stepped, [size] * count, phase)
        position, _, gradient, *_ = phase.point
        scale = self.scale
        momentum = phase.momentum.addcmul(size, self._whitened(gradient), value=-0.5)
        velocity = scaled(self.low_rank.stretched(momentum) if self.low_rank else momentum, scale)
        if self.fused_steps is not None and count > 1:
            # Between the ends there is no need of the energy, and two half kicks are one.
            state = position, velocity, torch.zeros_like(position)
            fixed = size, scale @ scale if scale.ndim == 3 else scale * scale, *self.tables
            position, velocity, impulse = self.fused_steps.steps.repeated(count - 1, *state, *fixed)
            momentum = momentum.addcmul(size, scaled(impulse, scale), value=-1)
        point = self.point(position.addcmul(size, velocity))
        momentum = momentum.addcmul(size, self._whitened(point.gradient), value=-0.5)
        return Phase(point, momentum, phase.failure)
