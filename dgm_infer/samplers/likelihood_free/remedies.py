"""The extra moves of a black target's chains, which begin once the ordinary ones prove too weak.

Seeds that stick under a narrow kernel get `reseeded`. Long random-walk proposals cross the regions
where simulations fail, and find modes that the start lost with its seeds. Each rank decides alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.mcmc.gradient_free.sweep import ChainState
from dgm_infer.order_statistics import nanmedian
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.likelihood_free.reseeding import linearised, reseeded, reseeding_cost
from dgm_infer.samplers.likelihood_free.stochastic import evaluated
from dgm_infer.targets.base import half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

MOST_FAILED = 1e-3  # The share of the simulations that may fail without a remedy.
# Seeds stick below these rates of acceptance: when proposed alone, and with new parameters.
LEAST_RATE, LEAST_JOINT_RATE = 0.45, 0.1
LEAST_SOLVED, ATTEMPTS = 0.02, 2  # Reseeding is given up after so many windows below this rate.
PROBES = 16  # Pairs of simulations that choose the statistics to solve for.
MOST_SOLVED = 32  # The most real parameters for which reseeding is tried.
NOISY, STEEP = 1.5, 30.0  # A statistic's noise and slope, over ε, from which it is solved for.


@dataclass
class SeedTally:
    """Proposals to replace seeds. Each counts by those seeds' share of the likelihood.

    Attributes:
        proposed, accepted: Sums of those shares.
        squares: The sum of the proposed shares' squares.
        reseeded: How many seeds were replaced by a remedy.
        with_parameters: Whether the proposals moved the parameters too, as pseudo-marginal ones do.
    """

    proposed: float = 0.0
    accepted: float = 0.0
    squares: float = 0.0
    reseeded: float = 0.0
    with_parameters: bool = False

    def add(self, shares: Tensor, chances: Tensor, with_parameters: bool = False) -> None:
        """Count one proposal of each chain, with its share and chance of acceptance `(chain,)`."""
        self.proposed += float(shares.sum())
        self.accepted += float(shares @ chances)
        self.squares += float(shares @ shares)
        self.with_parameters = with_parameters

    @property
    def stick(self) -> bool:
        """Whether few of the proposals are accepted."""
        least = LEAST_JOINT_RATE if self.with_parameters else LEAST_RATE
        return self.accepted < least * self.proposed


@dataclass(init=False)
class Remedies:
    """Whether the extra moves are needed, and their tuning.

    Attributes:
        particles: The inputs of the annealed population, whose differences are long proposals.
        seeds: The proposals to replace seeds, since the last window of the warm-up ended.
        meets_failures, has_stuck: Whether simulations have failed, and chains have stuck, so far.
        made, failed: The chains' simulations, since the start.
        spread: The standard deviation `(d,)` of each input, in the last window.
        statistics, basis: The k statistics that `reseeded` solves for, and its directions `(d, k)`.
        tried, attempts: Reseeding proposals in this window, and windows in which too few succeeded.
    """

    particles: Tensor | None
    seeds: SeedTally
    spread: Tensor
    statistics: list[int]
    basis: Tensor
    meets_failures: bool = False
    has_stuck: bool = False
    made: int = 0
    failed: int = 0
    tried: int = 0
    attempts: int = 0

    def __init__(self, target: BlackBoxTarget, particles: Tensor | None) -> None:
        self._target, self.particles = target, particles
        self.seeds = SeedTally()
        ones = torch.ones(target.input_dim, dtype=torch.float64, device="cpu")
        self.spread = 0.01 * ones
        self.statistics, self.basis = [], ones[:, None]

    @property
    def are_needed(self) -> bool:
        return self.meets_failures or self.has_stuck

    @property
    def cost(self) -> int:
        """The most simulations that `move` takes for one chain."""
        solving = reseeding_cost(self._target, len(self.statistics)) if self.statistics else 0
        return solving + 2 * self._target.replicates

    @property
    def fitting_cost(self) -> int:
        """The most simulations that `review` takes, for all chains together."""
        return PROBES * (self._target.input_dim + 2)

    def count(self, made: int, failed: int) -> None:
        """Add one iteration's simulations to the totals."""
        self.made, self.failed = self.made + made, self.failed + failed
        self.meets_failures |= self.failed > MOST_FAILED * self.made

    def move(self, state: ChainState, rng: torch.Generator) -> ChainState:
        """A long step. Then, if seeds stick, a proposal of new seeds and parameters together."""
        state = self._long_step(state, False, rng)
        if self.statistics:
            rows, shift = torch.tensor(self.statistics, device="cpu"), self._shift(state, rng)
            state, accepted = reseeded(self._target, state, rows, self.basis, shift, rng)
            self.seeds.reseeded += int(accepted.sum())
            self.tried += len(accepted)
        elif self.has_stuck:
            before, state = state.position, self._long_step(state, True, rng)
            self.seeds.reseeded += int((state.position != before).any(1).sum())
        return state

    def _shift(self, state: ChainState, rng: torch.Generator) -> Tensor:
        """A symmetric move of one parameter or all, from the posterior's size to the prior's."""
        count, size = len(state.position), len(self.spread)
        dtype = self.spread.dtype
        power, choice = uniform((2, count, 1), dtype, rng)
        is_chosen = torch.arange(size, device="cpu") == (2 * size * choice).floor()
        weights = torch.where(choice < 0.5, is_chosen.to(dtype), 1 / math.sqrt(size))
        return 2 * weights * self.spread ** power.sqrt() * normal((count, size), dtype, rng)

    def _long_step(self, state: ChainState, with_seeds: bool, rng: torch.Generator) -> ChainState:
        """A long Metropolis step. The difference of two particles can lead to another mode."""
        shift = self._shift(state, rng)
        choice, chance = uniform((2, len(shift)), shift.dtype, rng)
        if self.particles is not None:
            pair = torch.randint(len(self.particles), (2, len(shift)), generator=rng, device="cpu")
            shift = select(choice < 0.5, torch.sub(*self.particles[pair]), shift)
        inputs, seeds = state.position.tensor_split([self._target.input_dim], dim=1)
        seeds = normal(seeds.shape, seeds.dtype, rng) if with_seeds else seeds
        proposal = evaluated(self._target, torch.cat([inputs + shift, seeds], dim=1))
        gain = state.neg_log_likelihood.nan_to_num(math.inf, math.inf) - proposal.neg_log_likelihood
        log_ratio = gain + half_square(inputs) - half_square(inputs + shift)
        return select(chance.log() < log_ratio, proposal, state)

    def review(
        self, position: Tensor, history: list[Tensor], may_fit: bool, rng: torch.Generator
    ) -> None:
        """Choose the remedies after a warm-up window, whose draws `(n, d)` end `history`."""
        self.spread = torch.cat(history).std(0, correction=0).clamp(1e-8, 1)
        if self.seeds.reseeded < LEAST_SOLVED * self.tried:
            self.statistics, self.attempts = [], self.attempts + 1
        if self._target.is_kernel and self.seeds.stick and may_fit:
            self.has_stuck = True
            if self.attempts < ATTEMPTS:
                self._fit(position[:, : self._target.input_dim], rng)
        self.seeds, self.tried = SeedTally(), 0

    def _fit(self, inputs: Tensor, rng: torch.Generator) -> None:
        """Choose the statistics to solve for, noisiest first, and the directions that move them."""
        is_real = ~self._target.prior.is_whole
        if not 0 < is_real.sum() <= MOST_SOLVED:
            return
        axes = is_real.to(inputs.dtype).diag()[:, is_real]
        inputs = inputs[torch.arange(PROBES, device="cpu") % len(inputs)]
        seeds, others = normal((2, PROBES, 1), inputs.dtype, rng)
        gaps, slopes = linearised(self._target, inputs, seeds, axes.expand(PROBES, -1, -1))
        other_gaps = self._target.simulate(inputs, others)[:, 0]
        noise = ((gaps - other_gaps).square().nanmean(0) / 2).sqrt()
        lengths = slopes.norm(dim=2, keepdim=True)
        directions = (slopes / lengths).nan_to_num(0.0, 0.0, 0.0)
        is_narrow = (noise > NOISY) | (nanmedian(lengths[..., 0], 0) > STEEP)
        self.statistics = []
        for row in noise.argsort(descending=True).tolist():
            if is_narrow[row] and len(self.statistics) < axes.shape[1]:
                least = torch.linalg.svdvals(directions[:, [*self.statistics, row]])[:, -1]
                if least.quantile(0.75) > 1e-3:  # The parameters move it apart from the others.
                    self.statistics.append(row)
        if self.statistics:
            stacked = directions[:, self.statistics].flatten(0, 1)
            self.basis = axes @ torch.linalg.svd(stacked).Vh[: len(self.statistics)].T
