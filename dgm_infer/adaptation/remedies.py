"""The extra moves of a black box's chains, which begin once the ordinary ones prove too weak.

Seeds that stick under a narrow kernel get `reseeded`. Long random-walk proposals cross the regions
where simulations fail, and find modes that the start lost with its seeds. Each rank decides alone.
"""

import math

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.mcmc.likelihood import ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.reseeding import linearised, reseeded, reseeding_cost
from dgm_infer.samplers.stochastic import evaluated
from dgm_infer.targets.base import half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

MOST_FAILED = 1e-3  # The share of the simulations that may fail without a remedy.
# Seeds stick below these rates of acceptance: when proposed alone, and with new parameters.
LEAST_RATE, LEAST_JOINT_RATE = 0.45, 0.1
LEAST_SOLVED, ATTEMPTS = 0.02, 2  # Reseeding is given up after so many windows below this rate.
PROBES, MOST_SOLVED = 16, 32  # Pairs of simulations that choose the statistics; parameters.
NOISY, STEEP = 1.5, 30.0  # A statistic's noise and slope, over ε, from which it is solved for.


class SeedTally:
    """Proposals to replace seeds. Each counts by those seeds' share of the likelihood.

    Attributes:
        proposed, accepted: Sums of those shares.
        squares: The sum of the proposed shares' squares.
        reseeded: How many seeds were replaced by a remedy.
        with_parameters: Whether the proposals moved the parameters too, as pseudo-marginal ones do.
    """

    saved = ("proposed", "accepted", "squares", "reseeded", "with_parameters")

    def __init__(self) -> None:
        self.proposed = self.accepted = self.squares = self.reseeded = 0.0
        self.with_parameters = False

    def add(self, shares: Tensor, chances: Tensor, with_parameters: bool = False) -> None:
        """One proposal of each chain, with its chance of acceptance."""
        self.proposed += float(shares.sum())
        self.accepted += float(shares @ chances)
        self.squares += float(shares @ shares)
        self.with_parameters = with_parameters

    @property
    def stick(self) -> bool:
        """Whether few of the proposals are accepted."""
        least = LEAST_JOINT_RATE if self.with_parameters else LEAST_RATE
        return self.accepted < least * self.proposed


class Remedies:
    """`annealed` holds the inputs of the start's particles, or is empty.

    Attributes:
        seeds: Since the last window of the warm-up ended.
        meets_failures, has_stuck: Whether simulations have failed, and chains have stuck, so far.
    """

    saved = (
        *("seeds", "meets_failures", "has_stuck"),
        *("_made", "_failed", "_rows", "_basis", "_spread", "_tried", "_attempts"),
    )

    def __init__(self, box: BlackBoxTarget, annealed: list[Tensor]) -> None:
        self._box, self._particles = box, annealed[0] if annealed else None
        self.seeds, self.meets_failures, self.has_stuck = SeedTally(), False, False
        self._made = self._failed = self._tried = self._attempts = 0
        identity = torch.ones(box.input_dim, dtype=torch.float64, device="cpu")
        self._spread, self._basis = 0.01 * identity, identity[:, None]
        self._rows: list[int] = []

    @property
    def are_needed(self) -> bool:
        return self.meets_failures or self.has_stuck

    @property
    def cost(self) -> int:
        """The most simulations that `move` takes for one chain."""
        solving = reseeding_cost(self._box, len(self._rows)) if self._rows else 0
        return solving + 2 * self._box.replicates

    @property
    def fitting_cost(self) -> int:
        """The most simulations that `review` takes, for all chains together."""
        return PROBES * (self._box.input_dim + 2)

    def count(self, made: int, failed: int) -> None:
        """The simulations of one iteration."""
        self._made, self._failed = self._made + made, self._failed + failed
        self.meets_failures |= self._failed > MOST_FAILED * self._made

    def move(self, state: ChainState, rng: torch.Generator) -> ChainState:
        """A long step. Then, if seeds stick, a proposal of new seeds and parameters together."""
        state = self._leapt(state, False, rng)
        if self._rows:
            rows, shift = torch.tensor(self._rows, device="cpu"), self._shift(state, rng)
            state, accepted = reseeded(self._box, state, rows, self._basis, shift, rng)
            self.seeds.reseeded += int(accepted.sum())
            self._tried += len(accepted)
        elif self.has_stuck:
            before, state = state.position, self._leapt(state, True, rng)
            self.seeds.reseeded += int((state.position != before).any(1).sum())
        return state

    def _shift(self, state: ChainState, rng: torch.Generator) -> Tensor:
        """A symmetric move of one parameter or all, from the posterior's size to the prior's."""
        count, size, dtype = len(state.neg_log_likelihood), len(self._spread), self._spread.dtype
        power, choice = uniform((2, count, 1), dtype, rng)
        is_chosen = torch.arange(size, device="cpu") == (2 * size * choice).floor()
        weights = torch.where(choice < 0.5, is_chosen.to(dtype), 1 / math.sqrt(size))
        return 2 * weights * self._spread ** power.sqrt() * normal((count, size), dtype, rng)

    def _leapt(self, state: ChainState, with_seeds: bool, rng: torch.Generator) -> ChainState:
        """A long Metropolis step. The difference of two particles leads from part to part."""
        box, shift = self._box, self._shift(state, rng)
        choice, level = uniform((2, len(shift)), shift.dtype, rng)
        if self._particles is not None:
            pair = torch.randint(len(self._particles), (2, len(shift)), generator=rng, device="cpu")
            shift = select(choice < 0.5, torch.sub(*self._particles[pair]), shift)
        inputs, seeds = state.position.split([box.input_dim, box.replicates], dim=1)
        seeds = normal(seeds.shape, seeds.dtype, rng) if with_seeds else seeds
        proposal = evaluated(box, torch.cat([inputs + shift, seeds], dim=1))
        gain = state.neg_log_likelihood.nan_to_num(math.inf, math.inf) - proposal.neg_log_likelihood
        log_ratio = gain + half_square(inputs) - half_square(inputs + shift)
        return select(level.log() < log_ratio, proposal, state)

    def review(
        self, position: Tensor, history: list[Tensor], may_fit: bool, rng: torch.Generator
    ) -> None:
        """At the end of a window of the warm-up, whose draws `(n, d)` end `history`."""
        self._spread = torch.cat(history).std(0, correction=0).clamp(1e-8, 1)
        if self.seeds.reseeded < LEAST_SOLVED * self._tried:
            self._rows, self._attempts = [], self._attempts + 1
        if self._box.is_kernel and self.seeds.stick and may_fit:
            self.has_stuck = True
            if self._attempts < ATTEMPTS:
                self._fit(position[:, : self._box.input_dim], rng)
        self.seeds, self._tried = SeedTally(), 0

    def _fit(self, inputs: Tensor, rng: torch.Generator) -> None:
        """Choose the statistics to solve for, noisiest first, and the directions that move them."""
        box, is_real = self._box, ~self._box.prior.is_whole
        if not 0 < is_real.sum() <= MOST_SOLVED:
            return
        axes = is_real.to(inputs.dtype).diag()[:, is_real]
        inputs = inputs[torch.arange(PROBES, device="cpu") % len(inputs)]
        seeds, others = normal((2, PROBES, 1), inputs.dtype, rng)
        gaps, slopes = linearised(box, inputs, seeds, axes.expand(PROBES, -1, -1))
        noise = ((gaps - box.simulate(inputs, others)[:, 0]).square().nanmean(0) / 2).sqrt()
        lengths = slopes.norm(dim=2, keepdim=True)
        directions = (slopes / lengths).nan_to_num(0.0, 0.0, 0.0)
        is_narrow = (noise > NOISY) | (lengths[..., 0].nanmedian(0).values > STEEP)
        self._rows = []
        for row in noise.argsort(descending=True).tolist():
            if is_narrow[row] and len(self._rows) < axes.shape[1]:
                least = torch.linalg.svdvals(directions[:, [*self._rows, row]])[:, -1]
                if least.quantile(0.75) > 1e-3:  # The parameters move it apart from the others.
                    self._rows.append(row)
        if self._rows:
            stacked = directions[:, self._rows].flatten(0, 1)
            self._basis = axes @ torch.linalg.svd(stacked).Vh[: len(self._rows)].T
