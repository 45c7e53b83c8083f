"""Carry populations from one energy to another by sequential Monte Carlo, one for each problem.

Optimising each chain onto the data would fill modes by the size of their basins. Reweighting and
resampling fills them by their probability (Del Moral, Doucet & Jasra 2006).
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.smc.population import Population, resample

MOST_STAGES = 400  # Of one annealing run.
KEPT = 0.7  # The share of the effective sample size that a stage keeps.
KEPT_IN_A_HURRY = 0.3
HALVING_WORK = 2**27  # Summed over stages, each of which takes about 20 gradients: a second or so.


class Stage(NamedTuple):
    """Equally weighted particles `(problem × n, d)`, and on the CPU each problem's progress."""

    particles: Tensor
    beta: Tensor  # It stays 0 where the likelihood is zero at every particle.
    neg_log_likelihoods: Tensor  # (problem, n)
    log_evidence: Any = None  # The log of the mean of the likelihood to the power β, from `anneal`.
    number: int = 0  # From 1.


@dataclass
class Deadlines:
    """The moments of `time.monotonic` from which annealing should `hurry`, and should `end`.

    Attributes:
        share_done: If it had to jump to the end, about what share of its stages it had done.
    """

    hurry: float = math.inf
    end: float = math.inf
    share_done: float = 1.0

    def shared_by(self, count: int) -> "Deadlines":
        """The deadlines of the first of `count` runs, which share the time that is left."""
        now = time.monotonic()
        return Deadlines(now + (self.hurry - now) / count, now + (self.end - now) / count)


@dataclass
class Budget:
    """Halves a population, down to `fewest`, whenever it has done `HALVING_WORK` or is late.

    A long annealing of many costly particles would be most of the wait. Cheap ones are all kept.

    Attributes:
        work: That of one evaluation of a particle, as in `Cost.work`.
    """

    fewest: int
    work: int
    deadlines: Deadlines
    spent: int = 0

    def particles(self, count: int) -> int:
        """How many of a problem's `count` particles to keep in the next stage."""
        self.spent += count * self.work
        if self.spent < HALVING_WORK and time.monotonic() < self.deadlines.hurry:
            return count
        self.spent = 0
        return min(count, max(count // 2, self.fewest))

    def kept(self) -> float:
        """The share of the effective sample size that the next stage should keep."""
        if (now := time.monotonic()) >= self.deadlines.end:
            return 0.0
        return KEPT if now < self.deadlines.hurry else KEPT_IN_A_HURRY


def anneal(
    population: Population,
    limit: float | Tensor,
    rng: torch.Generator,
    finished: Callable[[Stage], list[bool]] | None = None,
    budget: Budget | None = None,
) -> Iterator[Stage]:
    """Raise the power β of the likelihood from 0, until each problem is at `limit` or ends."""
    values = population.neg_log_likelihoods()
    beta = log_evidence = torch.zeros_like(values[:, 0])
    running = values.isfinite().any(1)
    for number in range(MOST_STAGES):
        excess = (values - values.amin(1, keepdim=True)).where(running[:, None], 0.0)
        room = (limit - beta).where(running, 0.0)
        count, kept = values.shape[1], KEPT
        if budget is not None:
            count, kept = budget.particles(count), budget.kept()
            if not kept and (_increase(excess, room, KEPT_IN_A_HURRY) < room).any():
                left = _stages_left(beta, _increase(excess, room, KEPT), limit)[running].max()
                budget.deadlines.share_done = (number + 1) / (number + 1 + float(left))
        increase = _increase(excess, room, kept)
        beta = torch.where(running & (increase == room), limit, beta + increase)
        weights = (-increase[:, None] * excess).softmax(1)
        gain = (-increase[:, None] * values).logsumexp(1) - math.log(values.shape[1])
        log_evidence = log_evidence + gain.where(running, 0.0)
        population.mutate(resample(weights, count, rng), beta, running, rng)
        values = population.neg_log_likelihoods()
        yield (stage := Stage(population.particles, beta, values, log_evidence, number + 1))
        running &= beta < limit
        if finished is not None and running.any():
            running &= ~torch.tensor(finished(stage), device="cpu")
        if not running.any():
            return


def last_stage(stages: Iterable[Stage], bar: tqdm | None) -> Stage:
    """Run through `stages`, showing them on `bar`, and return the last."""
    for stage in stages:
        if bar is not None:
            bar.set_postfix_str(f"β={stage.beta.median():.2g}", refresh=False)
            bar.update()
    return stage


def _stages_left(beta: Tensor, increase: Tensor, limit: float | Tensor) -> Tensor:
    """The stages from `beta` to `limit`, if each multiplies β as the next `increase` does."""
    following = beta + increase
    return (
        ((limit / following).log() / (following / beta).log() + 1)
        .nan_to_num(1.0)
        .clamp(1, MOST_STAGES)
    )


def _increase(neg_log_likelihoods: Tensor, room: Tensor, kept: float) -> Tensor:
    """The largest rise in β, up to `room`, that keeps `kept` of the effective sample size."""
    finite = neg_log_likelihoods.isfinite().sum(1)

    def keeps_enough(increase: Tensor) -> Tensor:
        weights = (-increase[:, None] * neg_log_likelihoods).softmax(1)
        return weights.square().sum(1) * finite * kept <= 1

    low, high = torch.full_like(room, -700.0), room.log()
    for _ in range(20):
        middle = (low + high) / 2
        enough = keeps_enough(middle.exp())
        low, high = middle.where(enough, low), high.where(enough, middle)
    return room.where(keeps_enough(room), low.exp())
