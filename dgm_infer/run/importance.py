"""Annealed importance sampling along a bridge, forwards and backwards.

A schedule is spaced evenly in thermodynamic length, `∫ sd(misfit) dβ`, as earlier runs measured it.
Nothing adapts within a run, so its weights are unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem, take
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.mcmc.transition import transition
from dgm_infer.randomness import normal
from dgm_infer.run.pilot import Bridge
from dgm_infer.samplers.heat import at_beta
from dgm_infer.smc.annealing import anneal

FEWEST, MOST_FIRST = 16, 1000


class TemperatureSchedule(NamedTuple):
    """Inverse temperatures from 0 to 1 and the length up to each, `(problem, k)` on the CPU."""

    betas: Tensor
    lengths: Tensor

    @classmethod
    def measured(cls, betas: Tensor, spreads: Tensor) -> "TemperatureSchedule":
        """From the misfit's spread before each step. One wild particle counts for little."""
        gaps = betas.diff(dim=1)
        steps = (gaps * spreads).nan_to_num(0.0).clamp(max=1.0) + 1e-3 * gaps
        return cls(betas, torch.nn.functional.pad(steps.cumsum(1), (1, 0)))

    def spaced(self, count: int) -> Tensor:
        """`count` inverse temperatures for each problem."""
        pairs = zip(self.lengths.numpy(), self.betas.numpy(), strict=True)
        rows = [np.interp(np.linspace(0, x[-1], count), x, y) for x, y in pairs]
        return torch.from_numpy(np.stack(rows))

    @property
    def first_count(self) -> int:
        """The fewest temperatures that perfect mixing could make do with."""
        return int((self.lengths[:, -1] ** 2).mean().clamp(FEWEST, MOST_FIRST))


class Particles:
    """A `Mover` on a bridge, from the base or from `y`."""

    def __init__(
        self, bridge: Bridge, count: int, rng: torch.Generator, y: Tensor | None = None
    ) -> None:
        self._bridge, self.problems = bridge, len(bridge.step_sizes)
        if y is None:
            stiffness = bridge.heat.stiffness
            y = normal((self.problems * count, stiffness.shape[1]), stiffness.dtype, rng)
        self.state = bridge.heat.neg_log_likelihood(y, bridge.heat.tables)

    @property
    def particles(self) -> Tensor:
        return self.state.position

    def neg_log_likelihoods(self) -> Tensor:
        return self.state.energy.nan_to_num(math.inf, math.inf, math.inf)

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        self.state = take(self.state, chosen)
        for _ in range(2):
            self.shake(beta.to(self.particles), rng)

    def shake(self, beta: Tensor, rng: torch.Generator) -> None:
        """One transition at `beta` `(problem,)`."""
        bridge, each = self._bridge, beta.repeat_interleave(len(self.particles) // len(beta))
        dynamics: Any = bridge.heat.fixed(beta[:, None])
        point, _ = transition(
            dynamics, at_beta(self.state, each), bridge.step_sizes, bridge.steps, rng
        )
        self.state = point.neg_log_likelihood


def spread(values: Tensor) -> Tensor:
    """The standard deviation of the finite entries of each row."""
    finite = values.where(values.isfinite(), torch.nan)
    return (finite - finite.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()


def first_schedule(
    bridge: Bridge, count: int, rng: torch.Generator, bar: tqdm
) -> TemperatureSchedule:
    """From the stages of the annealer that also starts chains."""
    mover = Particles(bridge, count, rng)
    spreads = [spread(by_problem(mover.neg_log_likelihoods().cpu().double(), mover.problems))]
    betas = [torch.zeros_like(spreads[0])]
    for stage in anneal(mover, 1.0, rng):
        betas.append(stage.beta)
        spreads.append(spread(stage.neg_log_likelihoods))
        bar.update()
    betas.append(torch.ones_like(betas[0]))
    return TemperatureSchedule.measured(torch.stack(betas, 1), torch.stack(spreads, 1))


class Sweep(NamedTuple):
    """One run, on the CPU."""

    log_weights: Tensor  # (problem, n)
    log_means: Tensor  # Of the weights at each temperature, (problem, k)
    schedule: TemperatureSchedule


def sweep(mover: Particles, betas: Tensor, rng: torch.Generator, bar: tqdm) -> Sweep:
    """Carry `mover` along `betas` `(problem, k)`, which may rise or fall."""
    path = betas.to(mover.particles)
    # Float32 would lose the small increments of a long run.
    wide = Placement(path.device, path.dtype).widest().dtype
    log_weights = by_problem(torch.zeros_like(mover.neg_log_likelihoods(), dtype=wide), len(betas))
    sums, spreads = [log_weights.logsumexp(1)], []
    for before, after in zip(path.T[:-1], path.T[1:], strict=True):
        neg_log_likelihoods = by_problem(mover.neg_log_likelihoods(), len(betas))
        log_weights = (log_weights - (after - before)[:, None] * neg_log_likelihoods).where(
            neg_log_likelihoods.isfinite(), -math.inf
        )
        sums.append(log_weights.logsumexp(1))
        spreads.append(spread(neg_log_likelihoods))
        mover.shake(after, rng)
        bar.update()
    totals, widths = (torch.stack(each, 1).cpu().double() for each in (sums, spreads))
    return Sweep(
        log_weights.cpu().double(),
        totals - totals[:, :1],
        TemperatureSchedule.measured(betas, widths),
    )
