"""Annealed importance sampling along a bridge, forwards and backwards, for the evidence.

A schedule is spaced evenly in thermodynamic length, `∫ sd(Δ) dβ`, as earlier runs measured it.
Nothing adapts within a run, so its weights are unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.adapter import Adapter
from dgm_infer.batch import by_problem, take
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Trajectory
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog
from dgm_infer.samplers.tempering.bridge import Bridge, at_beta
from dgm_infer.smc.annealing import anneal
from dgm_infer.smc.population import Population
from dgm_infer.targets.transformed import TemperedTarget

FEWEST, MOST_FIRST = 16, 1000  # The limits on the temperatures of a first run.
# Variances of the log weights. With more, a mean of weights has too long a tail for an error bar.
AIM, ENOUGH = 0.4, 0.7
ROUNDS, MOST_GROWTH = 4, 6.0  # The most runs, and the growth in temperatures from one to the next.
MOST_TUNED = 10_000  # The most temperatures, unless the user gives their number.


class TemperatureSchedule(NamedTuple):
    """Inverse temperatures from 0 to 1 and the length up to each, `(problem, k)` on the CPU."""

    betas: Tensor
    lengths: Tensor

    @classmethod
    def measured(cls, betas: Tensor, spreads: Tensor) -> "TemperatureSchedule":
        """The schedule of a run, from the spread of Δ before each step."""
        gaps = betas.diff(dim=1)
        # The bound keeps one wild particle from counting for much.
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


class BridgeKernel(HamiltonianKernel):
    """HMC on `y` at the β of its target, with the steps of `bridge`."""

    def __init__(self, bridge: Bridge) -> None:
        super().__init__(TemperedTarget(bridge.target), Trajectory("fixed"))
        self._bridge = bridge
        self.beta = self.target.data[0]

    def init(self, position: Tensor) -> HamiltonianState:
        point = self.at_present_beta(self._bridge.likelihood(position))
        return HamiltonianState(point, self._bridge.step_sizes, self._bridge.steps, {})

    def at_present_beta(self, likelihood: InputPoint) -> Any:
        """The point of the chains with this `likelihood`."""
        chains = len(likelihood.energy) // len(self.beta)
        return at_beta(likelihood, self.beta[:, 0].repeat_interleave(chains))

    def integrator(self, state: HamiltonianState) -> Leapfrog:
        return self._bridge.at_fixed_beta(self.beta)

    def resampled(
        self, state: HamiltonianState, chosen: Tensor, running: Tensor
    ) -> HamiltonianState:
        return state._replace(point=self.at_present_beta(take(state.point.likelihood, chosen)))


def spread(values: Tensor) -> Tensor:
    """The standard deviation of the finite entries of each row."""
    finite = values.where(values.isfinite(), torch.nan)
    return (finite - finite.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()


def first_schedule(
    bridge: Bridge, count: int, rng: torch.Generator, bar: tqdm
) -> TemperatureSchedule:
    """A schedule from the stages that SMC takes with `count` particles."""
    kernel = BridgeKernel(bridge)
    state = kernel.init(bridge.base_draws(count, rng))
    population = Population(Adapter(kernel), state, 2, lambda state: state.point.likelihood.energy)
    spreads = [spread(population.neg_log_likelihoods())]
    betas = [torch.zeros_like(spreads[0])]
    for stage in anneal(population, 1.0, rng):
        betas.append(stage.beta)
        spreads.append(spread(stage.neg_log_likelihoods))
        bar.update()
    betas.append(torch.ones_like(betas[0]))
    return TemperatureSchedule.measured(torch.stack(betas, 1), torch.stack(spreads, 1))


class ImportanceRun(NamedTuple):
    """One run of annealed importance sampling. All but `ends` is on the CPU."""

    log_weights: Tensor  # (problem, n)
    log_means: Tensor  # Of the weights at each temperature, (problem, k)
    schedule: TemperatureSchedule
    ends: InputPoint


def importance_sample(
    bridge: Bridge, y: Tensor, betas: Tensor, rng: torch.Generator, bar: tqdm
) -> ImportanceRun:
    """Carry the particles `y` along `betas` `(problem, k)`, which may rise or fall."""
    kernel = BridgeKernel(bridge)
    path = betas.to(y)
    state = kernel.init(y)
    # Float32 would lose the small increments of a long run.
    wide = Placement(path.device, path.dtype).widest().dtype
    log_weights = by_problem(torch.zeros_like(y[:, 0], dtype=wide), len(betas))
    sums, spreads = [log_weights.logsumexp(1)], []
    for before, after in zip(path.T[:-1], path.T[1:], strict=True):
        likelihood = state.point.likelihood
        energy = by_problem(likelihood.energy, len(betas))
        log_weights = log_weights - (after - before)[:, None] * energy
        log_weights = log_weights.where(energy.isfinite(), -math.inf)
        sums.append(log_weights.logsumexp(1))
        spreads.append(spread(energy))
        kernel.beta.copy_(after[:, None])
        state = kernel.step(state._replace(point=kernel.at_present_beta(likelihood)), rng)[0]
        bar.update()
    totals, widths = (torch.stack(each, 1).cpu().double() for each in (sums, spreads))
    schedule = TemperatureSchedule.measured(betas, widths)
    log_means = totals - totals[:, :1]
    return ImportanceRun(log_weights.cpu().double(), log_means, schedule, state.point.likelihood)


def standard_error(shares: Tensor) -> Tensor:
    """The error of a log mean, from relative errors `(..., chain)`, widened by Student's t."""
    count = shares.shape[-1]
    return shares.std(-1) / count**0.5 * float(stdtrit(count - 1, 0.975)) / 1.96


def annealed_evidence(
    whole: Bridge,
    temperatures: int | None,
    chains: int,
    exact: Tensor | None,
    rng: torch.Generator,
    bar: tqdm,
    ranks: ProcessGroup = ALONE,
) -> tuple[Tensor, Tensor]:
    """Each problem's log evidence, error, and lower and upper bound; and its weights' variance.

    Unless the `temperatures` are given, problems whose weights are uneven go again with more.
    `exact` `(problem, d)` are posterior draws, from which to run backwards for the upper bound.
    The `ranks` pool their weights, which are unbiased whatever each one's base and schedule.
    """

    def pooled(log_weights: Tensor) -> Tensor:
        return torch.cat(ranks.exchange(log_weights), dim=1)

    schedule = first_schedule(whole, chains, rng, bar)
    count = min(max(ranks.exchange(schedule.first_count)), temperatures or MOST_TUNED)
    run = importance_sample(whole, whole.base_draws(chains, rng), schedule.spaced(count), rng, bar)
    schedule = run.schedule
    variances = spread(pooled(run.log_weights + whole.log_constant[:, None])) ** 2
    rows = variances.new_empty(len(variances), 4)
    places = torch.arange(len(variances), device="cpu")
    for _ in range(1 if temperatures else ROUNDS):
        growth = float((variances[places].nanmedian() / AIM).nan_to_num(1.0).clamp(1, MOST_GROWTH))
        count = temperatures or min(math.ceil(growth * count), MOST_TUNED)
        bridge = whole.for_problems(places.tolist())
        betas = schedule.spaced(count)
        run = importance_sample(bridge, bridge.base_draws(chains, rng), betas, rng, bar)
        offset = bridge.log_constant[:, None]
        log_weights = pooled(offset + run.log_weights)
        # The bounds are for a base that is cut to the posterior's support.
        inside = run.log_weights.isfinite()
        shifted = offset + inside.double().mean(1, keepdim=True).log()
        forwards = pooled(shifted + run.log_weights.where(inside, torch.nan))
        variances[places] = gap = spread(log_weights) ** 2
        lower = upper = forwards.nanmean(1)
        if exact is not None:
            y = bridge.base.y(exact[places.to(exact.device)]).repeat_interleave(chains, 0)
            backwards = importance_sample(bridge, y, betas.flip(1), rng, bar)
            upper = pooled(shifted - backwards.log_weights).mean(1)
            gap = gap.maximum(upper - lower)
        error = standard_error(log_weights.shape[1] * log_weights.softmax(1))
        log_z = log_weights.logsumexp(1) - math.log(log_weights.shape[1])
        rows[places] = torch.stack([log_z, error, lower, upper], 1)
        again = (gap > ENOUGH).nonzero()[:, 0]
        if not len(again) or count == MOST_TUNED:
            break
        variances[places[again]] = gap[again]
        places, schedule = places[again], take(run.schedule, again)
    return rows, variances
