"""Carry populations from one energy to another by sequential Monte Carlo, one for each problem.

Optimising each chain onto the data would fill modes by the size of their basins. Reweighting and
resampling fills them by their probability (Del Moral, Doucet & Jasra 2006).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.smc.population import Population, resample

MOST_STAGES = 400  # Of one annealing run.
KEPT = 0.7  # The share of the effective sample size that a stage keeps.


class Stage(NamedTuple):
    """Equally weighted particles `(problem × n, d)`, and on the CPU each problem's progress."""

    particles: Tensor
    beta: Tensor  # It stays 0 where the likelihood is zero at every particle.
    neg_log_likelihoods: Tensor  # (problem, n)


def anneal(
    population: Population,
    limit: float,
    rng: torch.Generator,
    finished: Callable[[Stage], list[bool]] | None = None,
) -> Iterator[Stage]:
    """Raise the power β of the likelihood from 0, until each problem is at `limit` or ends."""
    values = population.neg_log_likelihoods()
    beta = torch.zeros_like(values[:, 0])
    running = values.isfinite().any(1)
    for _ in range(MOST_STAGES):
        excess = (values - values.amin(1, keepdim=True)).where(running[:, None], 0.0)
        room = (limit - beta).where(running, 0.0)
        increase = _increase(excess, room)
        beta = torch.where(running & (increase == room), limit, beta + increase)
        weights = (-increase[:, None] * excess).softmax(1)
        population.mutate(resample(weights, values.shape[1], rng), beta, running, rng)
        values = population.neg_log_likelihoods()
        yield (stage := Stage(population.particles, beta, values))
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


def _increase(neg_log_likelihoods: Tensor, room: Tensor) -> Tensor:
    """The largest rise in β, up to `room`, that keeps `KEPT` of the effective sample size."""
    finite = neg_log_likelihoods.isfinite().sum(1)

    def keeps_enough(increase: Tensor) -> Tensor:
        weights = (-increase[:, None] * neg_log_likelihoods).softmax(1)
        return weights.square().sum(1) * finite * KEPT <= 1

    low, high = torch.full_like(room, -700.0), room.log()
    for _ in range(20):
        middle = (low + high) / 2
        enough = keeps_enough(middle.exp())
        low, high = middle.where(enough, low), high.where(enough, middle)
    return room.where(keeps_enough(room), low.exp())
