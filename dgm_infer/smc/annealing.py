"""Carry populations from one energy to another by sequential Monte Carlo, one for each problem.

Optimising each chain onto the data would fill modes by the size of their basins. Reweighting and
resampling fills them by their probability (Del Moral, Doucet & Jasra 2006).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem
from dgm_infer.randomness import uniform
from dgm_infer.smc.mutation import Mover

MAX_STAGES, MAX_LEVELS = 400, 1000
KEPT = 0.7  # The share of the effective sample size that a stage keeps.
KEPT_BY_LEVEL = 0.5
PATIENCE, LEAST_PROGRESS = 25, 0.02  # Levels, and the fall in the bound that they must bring.


class Stage(NamedTuple):
    """Equally weighted particles `(problem × n, d)`, and on the CPU each problem's progress."""

    particles: Tensor
    beta: Tensor  # It stays 0 where the misfit is infinite at every particle.
    neg_log_likelihoods: Tensor  # (problem, n)


def anneal(
    mover: Mover,
    limit: float,
    rng: torch.Generator,
    finished: Callable[[Stage], list[bool]] | None = None,
) -> Iterator[Stage]:
    """Raise the weight β of the misfit from 0, until each problem is at `limit` or `finished`."""
    values = _misfits(mover)
    beta, running = torch.zeros_like(values[:, 0]), values.isfinite().any(1)
    for _ in range(MAX_STAGES):
        excess = (values - values.amin(1, keepdim=True)).where(running[:, None], 0.0)
        room = (limit - beta).where(running, 0.0)
        increase = _increase(excess, room)
        beta = torch.where(running & (increase == room), limit, beta + increase)
        weights = (-increase[:, None] * excess).softmax(1)
        mover.move(resample(weights, values.shape[1], rng), beta, running, rng)
        values = _misfits(mover)
        yield (stage := Stage(mover.particles, beta, values))
        running &= beta < limit
        if finished is not None and running.any():
            running &= ~torch.tensor(finished(stage), device="cpu")
        if not running.any():
            return


def confine(mover: Mover, goal: Tensor, rng: torch.Generator) -> Iterator[Stage]:
    """Lower a bound β on the misfit, until each problem is at its `goal` or makes no progress.

    This needs only the misfits' order, so it also crosses regions where the likelihood is zero.
    """
    values = _misfits(mover)
    bounds, running = [torch.full_like(goal, math.inf)], torch.ones_like(goal, dtype=torch.bool)
    for _ in range(MAX_LEVELS):
        middle = values.kthvalue(math.ceil(KEPT_BY_LEVEL * values.shape[1])).values
        # Where most particles tie at the bound, the next value down.
        lower = values.where(values < bounds[-1][:, None], -math.inf).amax(1)
        lower = lower.where(values.amin(1) < bounds[-1], bounds[-1])
        bounds.append(middle.minimum(lower).maximum(goal).where(running, bounds[-1]))
        inside = (values <= bounds[-1][:, None]).double()
        mover.move(resample(inside, values.shape[1], rng), bounds[-1], running, rng)
        values = _misfits(mover)
        yield Stage(mover.particles, bounds[-1], values)
        running &= bounds[-1] > goal
        if len(bounds) > PATIENCE:
            running &= bounds[-1 - PATIENCE] - bounds[-1] > LEAST_PROGRESS
        if not running.any():
            return


def _misfits(mover: Mover) -> Tensor:
    values = mover.neg_log_likelihoods().cpu().double().nan_to_num(math.inf, math.inf, math.inf)
    return by_problem(values, mover.problems)


def follow(stages: Iterable[Stage], bar: tqdm | None) -> Stage:
    """The last of `stages`."""
    for stage in stages:
        if bar is not None:
            bar.set_postfix_str(f"β={stage.beta.median():.2g}", refresh=False)
            bar.update()
    return stage


def _increase(neg_log_likelihoods: Tensor, room: Tensor) -> Tensor:
    """The largest rise in β, up to `room`, that keeps `KEPT` of the effective sample size."""
    finite = neg_log_likelihoods.isfinite().sum(1)

    def gentle(increase: Tensor) -> Tensor:
        weights = (-increase[:, None] * neg_log_likelihoods).softmax(1)
        return weights.square().sum(1) * finite * KEPT <= 1

    low, high = torch.full_like(room, -700.0), room.log()
    for _ in range(20):
        middle = (low + high) / 2
        enough = gentle(middle.exp())
        low, high = middle.where(enough, low), high.where(enough, middle)
    return room.where(gentle(room), low.exp())


def resample(weights: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` particles of each problem, by systematic resampling of CPU `(problem, n)` weights.

    They are flat indices, on the generator's device.
    """
    problems, size = weights.shape
    shift, edges = uniform((problems, 1), torch.float32, rng).cpu().double(), weights.cumsum(1)
    marks = (torch.arange(count, dtype=edges.dtype, device="cpu") + shift) / count * edges[:, -1:]
    first = size * torch.arange(problems, device="cpu")[:, None]
    return (first + torch.searchsorted(edges, marks, right=True)).flatten().to(rng.device)


def thinned(particles: Tensor, problems: int, count: int, rng: torch.Generator) -> Tensor:
    """`count` of each problem's particles."""
    # Relatives sit side by side, so an even stride keeps the most lineages.
    equal = torch.ones(problems, len(particles) // problems, dtype=torch.float64, device="cpu")
    return particles[resample(equal, count, rng)]
