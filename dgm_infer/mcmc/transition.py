"""One Metropolis-adjusted Hamiltonian transition, for any integrator (Duane et al. 1987)."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from dgm_infer.batch import chains_of, for_each_chain, join, select, take
from dgm_infer.devices import sent
from dgm_infer.mcmc.kernel import Failure, Info, flag
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import half_square

DIVERGENCE = 1000.0  # The error in the Hamiltonian beyond which a trajectory has diverged.
MEAN_STEP = 5 / 6  # The mean of the step sizes that chains draw, as a share of the largest.
RARITY = 8  # A step is under a small share `s` of the largest with probability `s / RARITY`.
SHARES = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.04, 0.01)  # The relative sizes of a shrinking batch.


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


class Integrator(Protocol[Point]):
    """A reversible, volume-preserving integrator."""

    def point(self, position: Tensor) -> Point:
        """The energy at `position`, with all else that a step from there needs."""

    def momentum(self, point: Point, noise: Tensor) -> Tensor:
        """A momentum at `point`, from standard-normal `noise`."""

    def step(self, phase: Phase[Point], size: Tensor, count: int = 1) -> Phase[Point]:
        """Advance each chain by `count` steps, at least one, of its own size `(chain, 1)`."""

    def for_problems(self, problems: Tensor) -> "Integrator[Point]":
        """The integrator for some of the problems, in the order given."""

    def for_chains(self, chains: Tensor, total: int) -> "Integrator[Point]":
        """The integrator for some of `total` chains."""


# Sees, after each step: its number, the problems that took it or else `None` for all, and their
# chains' positions, acceptance probabilities and failures.
Observer = Callable[[int, Tensor | None, Tensor, Tensor, Tensor], None]


def step_shares(quantiles: Tensor) -> Tensor:
    """The `quantiles` of the step that a chain draws, as shares of the largest."""
    return quantiles.pow(1 / MEAN_STEP - 1)


def draw_momentum(
    integrator: Integrator[Point],
    point: Point,
    step_size: Sequence[float],
    rng: torch.Generator,
    may_creep: bool = False,
) -> tuple[Phase[Point], Tensor]:
    """A momentum for each chain, and a step `(chain, 1)` of at most its problem's `step_size`.

    The occasional small step frees a chain from a region that is too stiff for the rest. If it
    `may_creep`, a few steps are far smaller, which frees it from a very stiff one too.
    """
    chains, dtype = len(point.position), point.position.dtype
    quantiles = uniform((chains, 1), dtype, rng).add(1e-4)
    share = step_shares(quantiles)
    if may_creep:
        share = share.minimum(RARITY * quantiles)
    size = for_each_chain(step_size, share)[:, None] * share
    momentum = integrator.momentum(point, normal(point.position.shape, dtype, rng))
    return Phase(point, momentum, momentum.new_zeros(chains, dtype=torch.int8)), size


def transition(
    integrator: Integrator[Point],
    point: Point,
    step_size: Sequence[float],
    steps: Sequence[int],
    rng: torch.Generator,
    observer: Observer | None = None,
    may_creep: bool = False,
) -> tuple[Point, Info]:
    """Move every chain once, with a `step_size` and a number of `steps` for each problem."""
    start, size = draw_momentum(integrator, point, step_size, rng, may_creep)
    return accept(start, integrated(integrator, start, size, steps, observer), size, steps, rng)


def integrated(
    integrator: Integrator[Point],
    phase: Phase[Point],
    size: Tensor,
    steps: Sequence[int],
    observer: Observer | None,
) -> Phase[Point]:
    """The end of each chain's trajectory from `phase`, of its problem's number of `steps`."""
    if min(steps) < max(steps):
        return _staggered(integrator, phase, size, steps, observer)
    if observer is None:
        return integrator.step(phase, size, steps[0]) if steps[0] else phase
    initial = phase.hamiltonian
    for step in range(steps[0]):
        phase = integrator.step(phase, size)
        observer(step, None, phase.point.position, *acceptance_probability(phase, initial))
    return phase


def accept(
    start: Phase[Point], end: Phase[Point], size: Tensor, steps: Sequence[int], rng: torch.Generator
) -> tuple[Point, Info]:
    """The Metropolis choice between the two ends of each chain's trajectory."""
    initial = start.hamiltonian
    probability, failure = acceptance_probability(end, initial)
    accepted = uniform(probability.shape, probability.dtype, rng) < probability
    energy = torch.where(accepted, end.hamiltonian, initial)
    n_steps = for_each_chain(steps, size).long()
    info = Info(probability, accepted, energy, size[:, 0], n_steps, failure)
    return select(accepted, end.point, start.point), info


def _staggered(
    integrator: Integrator[Point],
    phase: Phase[Point],
    size: Tensor,
    steps: Sequence[int],
    observer: Observer | None,
) -> Phase[Point]:
    """Integrate problems with unequal `steps`, sorted so that those that finish drop off the end.

    The batch shrinks through a few fixed sizes only, so that each is met often enough to replay.
    """
    running = len(steps)
    count = len(size) // running
    ordered = sorted(steps, reverse=True)
    ranks = torch.tensor(steps, device="cpu").argsort(descending=True, stable=True)
    problems = sent(ranks, size.device)
    chains = chains_of(problems, count)
    phase, size = take((phase, size), chains)
    initial = phase.hamiltonian
    ends = []
    moving = integrator.for_problems(problems)
    stops = sorted({0, *steps}) if observer is None else range(ordered[0] + 1)
    for step, stop in pairwise(stops):
        if (remaining := sum(total > step for total in ordered)) < running:
            ends.append(take(phase, slice(remaining * count, running * count)))
            running = remaining
            kept = min(n for share in SHARES if (n := math.ceil(share * len(steps))) >= running)
            if kept * count < len(size):
                phase, size = take((phase, size), slice(kept * count))
                moving = integrator.for_problems(problems[:kept])
        phase = moving.step(phase, size, stop - step)
        if observer is not None:
            seen, start = take((phase, initial), slice(running * count))
            outcome = acceptance_probability(seen, start)
            observer(step, problems[:running], seen.point.position, *outcome)
    ends.append(take(phase, slice(running * count)))
    return take(join(ends[::-1]), chains.argsort())


def acceptance_probability(phase: Phase[Point], initial: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of accepting `phase` from an `initial` Hamiltonian, and its failures."""
    kinetic = half_square(phase.momentum)
    error = phase.point.energy + kinetic - initial
    # A trajectory that overflows has gathered speed, and one that only met a wall has not.
    is_fast = kinetic > DIVERGENCE + phase.momentum.shape[1]
    is_finite = error.isfinite()
    is_diverging = torch.where(is_finite, error > DIVERGENCE, is_fast)
    failure = flag(phase.failure, is_diverging, Failure.DIVERGING)
    failure = flag(failure, ~is_finite, Failure.NON_FINITE)
    return (-error).clamp(max=0).exp().masked_fill(failure != 0, 0.0), failure
