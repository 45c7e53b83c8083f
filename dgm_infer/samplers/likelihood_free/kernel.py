"""The kernel and adapter that a black box's samplers share, and the kernel of `SyntheticMCMC`."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from numpy.random import SeedSequence
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.adaptation.proposal import ProposalTuning
from dgm_infer.batch import select
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.mcmc.gradient_free.sweep import BatchedLikelihood, ChainState, Update
from dgm_infer.mcmc.kernel import Failure, Info, Kernel, Report
from dgm_infer.randomness import make_rng, normal, uniform
from dgm_infer.samplers.gradient_free import PseudoMarginal, RandomWalk
from dgm_infer.samplers.likelihood_free.checks import Checks
from dgm_infer.samplers.likelihood_free.remedies import Remedies
from dgm_infer.samplers.likelihood_free.stochastic import evaluated, refreshed, with_new_seeds
from dgm_infer.targets.base import Start, half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget
from dgm_infer.targets.black_box.calls import CallTally

if TYPE_CHECKING:
    from dgm_infer.samplers.likelihood_free.samplers import LikelihoodFree

CHECK_EVERY = 25  # Iterations between checks of the simulator.


@dataclass
class SimulationState:
    """The state of a black box's chains.

    Attributes:
        walk: The tuning of the random walk, if there is one.
        calls: The target's own tally, here so that a checkpoint keeps it.
        failed, walk_rate: Whether a simulation failed, and the walk's acceptance, in the last step.
        share: The fraction of the chains, and so of the budget, that this rank has.
        warm_up_left: The iterations, with this one, for which the budget must still be saved.
        dynamics: What `HamiltonianABC` adds.
    """

    chains: ChainState
    walk: ProposalTuning | None
    calls: CallTally
    remedies: Remedies
    checks: Checks
    failed: Tensor
    walk_rate: Any = None
    share: float = 1.0
    warm_up_left: int = 0
    dynamics: Any = None

    def successor(self) -> "SimulationState":
        """A copy that the next step may change, with no failures yet."""
        remedies = copy.copy(self.remedies)
        remedies.seeds = replace(remedies.seeds)
        changing = {"checks": copy.copy(self.checks), "dynamics": copy.copy(self.dynamics)}
        return replace(self, remedies=remedies, failed=torch.zeros_like(self.failed), **changing)


class SimulationKernel(Kernel[SimulationState]):
    """Counts simulations against a budget, and checks the seeds.

    `walk` is the Metropolis update of some parameters, if there is one.
    """

    target: BlackBoxTarget

    def __init__(
        self, sampler: "LikelihoodFree", target: BlackBoxTarget, walk: Update | None
    ) -> None:
        super().__init__(target)
        self.sampler, self.walk = sampler, walk
        self.refresh = sampler.refresh or max(0.1, 1 / target.replicates)

    def move(self, state: SimulationState, is_remedied: bool, rng: torch.Generator) -> Tensor:
        """Move the chains of `state`, in place. Returns their rates of acceptance."""
        raise NotImplementedError

    def holds_seeds(self, state: SimulationState) -> bool:
        """Whether a seed outlasts an iteration."""
        raise NotImplementedError

    def init(self, position: Tensor) -> SimulationState:
        return self.state_at(evaluated(self.target, position), None)

    def started(self, start: Start) -> SimulationState:
        state = self.state_at(start.hints["chains"], start.hints["particles"])
        return replace(state, share=start.hints["share"])

    def state_at(self, chains: ChainState, particles: Tensor | None) -> SimulationState:
        """The untuned state of `chains`, which came from the annealed `particles`, if any."""
        count = len(chains.position)
        walk = self.walk and ProposalTuning(self.walk, 1)
        remedies, checks = Remedies(self.target, particles), Checks(self.target, count)
        failed = torch.zeros(count, dtype=torch.bool, device="cpu")
        return SimulationState(chains, walk, self.target.calls.tally, remedies, checks, failed)

    def iterate(self, state: SimulationState, rng: torch.Generator) -> tuple[SimulationState, Info]:
        """One iteration, without the checks that only the draws after the warm-up get."""
        before = self.inputs(state)
        state = state.successor()
        made, failed = state.calls.made, state.calls.failed
        is_remedied = state.remedies.are_needed and self.affords(state, self.cost(state, True))
        rate = self.move(state, is_remedied, rng)
        state.remedies.count(state.calls.made - made, state.calls.failed - failed)
        inputs = self.inputs(state)
        energy = half_square(inputs) + state.chains.neg_log_likelihood
        info = Info.without_steps(rate, (inputs != before).any(-1), energy, 1)
        failure = info.failure.masked_fill(state.failed, Failure.NON_FINITE)
        return state, info._replace(failure=failure)

    def step(self, state: SimulationState, rng: torch.Generator) -> tuple[SimulationState, Info]:
        iteration = state.checks.iterations
        state, info = self.iterate(state, rng)
        state.checks.record(self.inputs(state))
        if iteration % CHECK_EVERY == 0 and self.affords(state, 2 * self.cost(state, False)):
            # A generator of its own, so that checking leaves the draws as they are.
            seed = SeedSequence([rng.initial_seed(), iteration]).generate_state(1)[0]
            self.check(state, make_rng(int(seed), rng.device))
        return state, info

    def check(self, state: SimulationState, rng: torch.Generator) -> None:
        """Simulate twice at each chain's parameters, to see that a seed gives the same again."""
        inputs = self.inputs(state)
        self.target.require_repeatable(inputs, normal((len(inputs), 1), torch.float64, rng))

    def cost(self, state: SimulationState, is_remedied: bool) -> int:
        """The most simulations that one chain takes in one iteration."""
        extra = state.remedies.cost if is_remedied else 0
        return self.sampler.iteration_cost(self.target) + extra

    def affords(self, state: SimulationState, cost: int) -> bool:
        """Whether each chain can take `cost` more simulations. Warm-up leaves half the budget."""
        if self.sampler.budget is None:
            return True
        allowed = state.share * self.sampler.budget
        if state.warm_up_left:
            allowed /= 2
            cost += (state.warm_up_left - 1) * self.cost(state, False)
        return state.calls.made + len(state.failed) * cost <= allowed

    def evaluated(self, state: SimulationState, position: Tensor) -> ChainState:
        """Simulate at `position`, and note in `state` the chains for which that failed."""
        chains = evaluated(self.target, position)
        state.failed = state.failed | chains.neg_log_likelihood.isnan()
        return chains

    def walked(
        self, state: SimulationState, chains: ChainState, rng: torch.Generator
    ) -> ChainState:
        """`chains` after a step of the random walk, if there is one."""
        if self.walk is not None and state.walk is not None:
            likelihood = BatchedLikelihood(lambda position, _: self.evaluated(state, position), ())
            chains, state.walk_rate = self.walk(likelihood, chains, state.walk.proposal, rng)
        return chains

    def seeds_to_refresh(self, state: SimulationState, rng: torch.Generator) -> Tensor:
        """A random mask `(chain, replicate)` of the seeds to propose anew."""
        shape = len(state.failed), self.target.replicates
        return uniform(shape, torch.float64, rng) < self.refresh

    def refreshed(
        self, state: SimulationState, chains: ChainState, chosen: Tensor, rng: torch.Generator
    ) -> tuple[ChainState, Tensor]:
        """`chains` after proposals to replace the `chosen` seeds, and where the new ones failed."""
        shares = (self.target.shares_of(chains.terms) * chosen).sum(1)
        chains, chance = refreshed(self.target, chains, chosen, rng)
        state.remedies.seeds.add(shares, chance.nan_to_num(0.0))
        return chains, chance.isnan()

    def position(self, state: SimulationState) -> Tensor:
        return state.chains.position

    def inputs(self, state: SimulationState) -> Tensor:
        """The standard-normal inputs of the parameters, without the seeds."""
        return state.chains.position[:, : self.target.input_dim]

    def draw(self, state: SimulationState) -> Tensor:
        return self.target.prior(self.inputs(state))

    def status(self, state: SimulationState) -> str:
        return f", {state.calls.made:,} simulations"

    def exhausted(self, state: SimulationState) -> str:
        if self.affords(state, self.cost(state, state.remedies.are_needed)):
            return ""
        return f"The `budget` of {self.sampler.budget:,} simulations is spent"

    def report(self, state: SimulationState) -> Report:
        messages = state.checks.warnings(state.remedies, self.holds_seeds(state), state.share)
        return Report(warning=" ".join(messages))


class SyntheticKernel(SimulationKernel):
    """A random walk with persistent seeds, with new seeds for each proposal, or for both sides."""

    def __init__(self, sampler: "LikelihoodFree", target: BlackBoxTarget, marginal: bool) -> None:
        self._is_marginal = marginal
        self._persists = sampler.persistent and not marginal
        kind = RandomWalk if self._persists else PseudoMarginal
        block = torch.arange(target.input_dim, device="cpu")
        walk = kind(step_size=sampler.step_size).update(block)
        super().__init__(sampler, target, walk)

    def holds_seeds(self, state: SimulationState) -> bool:
        return not self._is_marginal

    def move(self, state: SimulationState, is_remedied: bool, rng: torch.Generator) -> Tensor:
        chains = state.chains
        if self._is_marginal:
            fresh = self.evaluated(state, with_new_seeds(self.target, self.inputs(state), rng))
            chains = select(fresh.neg_log_likelihood.isfinite(), fresh, chains)
        chains = self.walked(state, chains, rng)
        rate = state.walk_rate
        if self._persists:
            chains, failed = self.refreshed(state, chains, self.seeds_to_refresh(state, rng), rng)
            state.failed = state.failed | failed
        elif not self._is_marginal:
            state.remedies.seeds.add(torch.ones_like(rate), rate, with_parameters=True)
        state.chains = state.remedies.move(chains, rng) if is_remedied else chains
        return rate

    def check(self, state: SimulationState, rng: torch.Generator) -> None:
        super().check(state, rng)
        if self._is_marginal:
            positions = (with_new_seeds(self.target, self.inputs(state), rng) for _ in range(2))
            pair = [evaluated(self.target, each).neg_log_likelihood for each in positions]
            state.checks.record_likelihoods(*pair)


class SimulationAdapter(Adapter[SimulationState, list[Tensor]]):
    """Tunes the random walk, and decides on remedies. Its tuning is recent inputs `(n, d)`."""

    most_windows, shortest_window = 8, 10
    kernel: SimulationKernel

    def init(self, state: SimulationState) -> list[Tensor]:
        return [] if state.remedies.particles is None else [state.remedies.particles]

    def first_guess(
        self, tuning: list[Tensor], state: SimulationState, start: Start, rng: torch.Generator
    ) -> SimulationState:
        self.retune(tuning, state, ALONE)
        return state

    def advance(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> tuple[SimulationState, float]:
        state.warm_up_left = window.iterations_left
        state, rate = super().advance(tuning, state, window, rng)
        state.warm_up_left -= 1
        return state, rate

    def step(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> tuple[SimulationState, float]:
        state, info = self.kernel.iterate(state, rng)
        tuning.append(self.kernel.inputs(state))
        if state.walk is not None:
            state.walk.tune(state.walk_rate, self.ranks)
        return state, float(info.acceptance_rate.mean())

    def end_window(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> SimulationState:
        may_fit = bool(window.later) and self.kernel.affords(state, state.remedies.fitting_cost)
        state.remedies.review(state.chains.position, tuning, may_fit, rng)
        if window.later:
            self.retune(tuning, state, self.ranks)
            del tuning[: len(tuning) // 3]
        return state

    def retune(self, history: list[Tensor], state: SimulationState, ranks: ProcessGroup) -> None:
        """Fit the parameters in `state` to the inputs in `history`."""
        if history and state.walk is not None:
            state.walk.fit(torch.cat(history)[None], ranks)
