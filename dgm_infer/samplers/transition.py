"""One Metropolis-adjusted Hamiltonian transition, for any dynamics (Duane et al. 1987)."""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.problems.posterior import half_square
from dgm_infer.randomness import normal, uniform

DIVERGENCE = 1000.0
MEAN_STEP = 5 / 6  # As a share of the largest.


class Failure(IntEnum):
    """Why a proposal was abandoned. A chain keeps the first cause on its trajectory."""

    NONE = 0
    NON_FINITE = 1
    DIVERGING = 2
    PROJECTION_FAILED = 3
    NOT_REVERSIBLE = 4


class Located(Protocol):
    """A batch of positions `(chain, n)` and their energies `(chain,)`."""

    @property
    def position(self) -> Tensor: ...
    @property
    def energy(self) -> Tensor: ...


Point = TypeVar("Point", bound=Located)


class Phase(NamedTuple, Generic[Point]):
    """A point with its momentum, whitened so that the kinetic energy is `|p|² / 2`."""

    point: Point
    momentum: Tensor
    failure: Tensor  # (chain,), values of `Failure`

    @property
    def hamiltonian(self) -> Tensor:
        return self.point.energy + half_square(self.momentum)


class Dynamics(Protocol[Point]):
    """A reversible, volume-preserving integrator."""

    def momentum(self, point: Point, noise: Tensor) -> Tensor:
        """A momentum at `point`, from standard-normal `noise`."""

    def step(self, phase: Phase[Point], size: Tensor) -> Phase[Point]:
        """Advance each chain by its own step size `(chain, 1)`."""


class Info(NamedTuple):
    """What happened to each chain in one transition. All are `(chain,)`."""

    acceptance_rate: Tensor
    accepted: Tensor
    energy: Tensor
    step_size: Tensor
    failure: Tensor


def flag(failure: Tensor, happened: Tensor, cause: Failure) -> Tensor:
    """Record `cause` for the chains where it `happened` and nothing had failed before."""
    return failure.masked_fill(happened & (failure == 0), cause)


def transition(
    dynamics: Dynamics[Point],
    point: Point,
    step_size: float,
    steps: int,
    rng: torch.Generator,
    watch: Callable[[Tensor, Tensor], None] | None = None,
) -> tuple[Point, Info]:
    """Move every chain once. `watch` sees the position and acceptance after each step.

    Each chain draws its own step, of at most `step_size`. The occasional small one frees a chain
    from a region that is too stiff for the rest.
    """
    chains, dtype = len(point.position), point.position.dtype
    size = step_size * uniform((chains, 1), dtype, rng).add(1e-4).pow(1 / MEAN_STEP - 1)
    momentum = dynamics.momentum(point, normal(point.position.shape, dtype, rng))
    phase = Phase(point, momentum, momentum.new_zeros(chains, dtype=torch.int8))
    initial = phase.hamiltonian
    for _ in range(steps):
        phase = dynamics.step(phase, size)
        if watch is not None:
            watch(phase.point.position, _judge(phase, initial)[0])
    probability, failure = _judge(phase, initial)
    accepted = uniform((chains,), dtype, rng) < probability
    energy = torch.where(accepted, phase.hamiltonian, initial)
    info = Info(probability, accepted, energy, size[:, 0], failure)
    return select(accepted, phase.point, point), info


def _judge(phase: Phase[Point], initial: Tensor) -> tuple[Tensor, Tensor]:
    error = phase.hamiltonian - initial
    failure = flag(phase.failure, ~error.isfinite(), Failure.NON_FINITE)
    failure = flag(failure, error > DIVERGENCE, Failure.DIVERGING)
    return (-error).clamp(max=0).exp().masked_fill(failure != 0, 0.0), failure
