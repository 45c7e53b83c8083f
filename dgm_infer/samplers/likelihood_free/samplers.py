"""The samplers of a `BlackBox`, both approximate, and the search for their initial states."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from dgm_infer.batch import select, take
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.mcmc.gradient_free.sweep import (
    BatchedLikelihood,
    ChainState,
    Update,
    tuned_random_walk,
)
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.base import RunSize, Sampler, positive_or_none
from dgm_infer.samplers.likelihood_free.hamiltonian import (
    StochasticGradientAdapter,
    StochasticGradientKernel,
)
from dgm_infer.samplers.likelihood_free.kernel import (
    SimulationAdapter,
    SimulationKernel,
    SyntheticKernel,
)
from dgm_infer.samplers.likelihood_free.stochastic import evaluated, refreshed, with_new_seeds
from dgm_infer.smc.annealing import anneal
from dgm_infer.smc.mutation import TemperedSweepKernel
from dgm_infer.smc.population import Population, thinned
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Tables
from dgm_infer.targets.black_box.black_box import PROBES, BlackBoxTarget
from dgm_infer.targets.problem import Capability

CHAINS, WARMUP, DRAWS = 8, 200, 1000  # The default run.
FEWEST_ITERATIONS = 40  # A budget must allow this many.
MOST_DIFFERENCES = 8  # Parameters, past which SPSA is cheaper than finite differences.
PARTICLES, SWEEPS = 96, 2  # The most particles to anneal, and their sweeps in each stage.
ATTEMPTS = 10  # Sets of seeds to try where the simulator fails at `init`.


@dataclass(frozen=True, kw_only=True)
class LikelihoodFree(Sampler):
    """The settings that both samplers have. `None` means tuned, or no limit."""

    likelihood: str = "synthetic"
    persistent: bool = True
    refresh: float | None = None
    step_size: float | None = None
    budget: int | None = None

    typical_steps: ClassVar[tuple[int, int]] = (1, 1)

    def __post_init__(self) -> None:
        one_of("likelihood", self.likelihood, ("synthetic", "kernel"))
        positive_or_none("step_size", self.step_size)
        is_chance = isinstance(self.refresh, Real) and 0 < self.refresh <= 1
        if self.refresh is not None and not is_chance:
            raise ModelError(f"`refresh` is {self.refresh!r}. Pass a chance above 0 and up to 1.")
        if self.budget is not None:
            whole_number("budget", self.budget, 1)

    @property
    def needs(self) -> Capability:
        return Capability.SIMULATIONS

    def iteration_cost(self, target: BlackBoxTarget) -> int:
        """The most simulations that one chain takes in one iteration, without remedies."""
        return 2 * target.replicates

    def state_entries(self, target: Any) -> int:
        return self.iteration_cost(target) * (target.input_dim + target.cost.bytes // 8)

    def size(
        self, target: Any, chains: int | None, draws: int | None, warmup: int | None
    ) -> RunSize:
        """Under a budget, the start and the default warm-up take at most a quarter each."""
        chains = chains or CHAINS
        cost = chains * self.iteration_cost(target)
        if warmup is None:
            warmup = WARMUP if self.budget is None else min(WARMUP, self.budget // (4 * cost))
        least = max(FEWEST_ITERATIONS, 2 * warmup) * cost + 2 * PROBES
        if self.budget is not None and self.budget < least:
            raise ModelError(
                f"A `budget` of {self.budget:,} simulations is too small: an iteration takes up to "
                f"{cost:,}. Pass at least {least:,}, or use fewer `chains`, `replicates` or "
                "`warmup`."
            )
        return RunSize(chains, draws or DRAWS, warmup)

    def start(self, kernel: Any, options: StartOptions, rng: torch.Generator) -> Start:
        return _start_black_box(kernel, options, rng)


@dataclass(frozen=True, kw_only=True)
class HamiltonianABC(LikelihoodFree):
    """Stochastic-gradient dynamics on differences of simulations, with no accept step.

    It is approximate. A model written in torch has the exact `HMC` and `ConstrainedHMC`.

    Args:
        likelihood: `"synthetic"`, a Gaussian fitted to the replicates; or `"kernel"`, the mean of
            their kernels. With one replicate they are the same.
        persistent: Whether seeds last from step to step. Otherwise each gradient has new ones.
        refresh: The chance that a step proposes to replace a persistent seed. By default 0.1, or
            one seed a step if that is more.
        step_size: The size of a step, in the prior's standard-normal coordinates.
        budget: The most simulations, start and warm-up included.
        dynamics: `"sgld"`, Langevin; `"sghmc"`, with friction; or `"sgnht"`, with a thermostat.
        gradient: `"finite-difference"`; `"spsa"`; or `"auto"`, the first for up to 8 parameters.
        perturbations: How many random directions SPSA averages.
        perturbation_size: Half the interval of a difference, in the units of `step_size`.
    """

    dynamics: str = "sghmc"
    gradient: str = "auto"
    perturbations: int = 4
    perturbation_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("dynamics", self.dynamics, ("sgld", "sghmc", "sgnht"))
        one_of("gradient", self.gradient, ("auto", "finite-difference", "spsa"))
        whole_number("perturbations", self.perturbations, 1)
        positive_or_none("perturbation_size", self.perturbation_size)

    def directions(self, target: BlackBoxTarget) -> int | None:
        """SPSA's number of directions, or `None` for finite differences."""
        is_small = int((~target.prior.is_whole).sum()) <= MOST_DIFFERENCES
        by_axes = self.gradient == "finite-difference" or (self.gradient == "auto" and is_small)
        return None if by_axes else self.perturbations

    def iteration_cost(self, target: BlackBoxTarget) -> int:
        pairs = self.directions(target) or int((~target.prior.is_whole).sum())
        return (2 * pairs + 3) * target.replicates

    def build(self, target: Any) -> StochasticGradientKernel:
        return StochasticGradientKernel(self, target.with_likelihood(self.likelihood))

    def adapter(self, kernel: Any, ranks: ProcessGroup) -> StochasticGradientAdapter:
        return StochasticGradientAdapter(kernel, ranks)


@dataclass(frozen=True, kw_only=True)
class SyntheticMCMC(LikelihoodFree):
    """Random-walk Metropolis on the estimated likelihood (Wood 2010). It is approximate.

    Args:
        likelihood, persistent, refresh, step_size, budget: As for `HamiltonianABC`.
        marginal: Whether the current point is simulated afresh at each step, so that no seed
            persists. Otherwise it is pseudo-marginal.
    """

    marginal: bool = False

    def build(self, target: Any) -> SyntheticKernel:
        return SyntheticKernel(self, target.with_likelihood(self.likelihood), self.marginal)

    def adapter(self, kernel: Any, ranks: ProcessGroup) -> SimulationAdapter:
        return SimulationAdapter(kernel, ranks)


def _start_black_box(
    kernel: SimulationKernel, options: StartOptions, rng: torch.Generator
) -> Start:
    """Anneal within a quarter of the budget. The hints are the `chains` and all `particles`."""
    target = kernel.target
    if options.init is not None:
        chains, particles = _chains_at(target, target.prior.inputs_for(options.init), rng), None
    else:
        allowed = options.share * (kernel.sampler.budget or math.inf) / 4
        each = 2 * SWEEPS * target.replicates  # Simulations, for a particle in a stage.
        count = max(options.chains, int(min(PARTICLES, allowed / (10 * each))))
        population = _population(target, count, kernel.refresh, rng)
        for _ in anneal(population, 1.0, rng):
            if target.calls.tally.made + count * each >= allowed:
                break
            options.bar.update()
        position, _, gaps = population.state.chains
        chosen = thinned(torch.arange(count, device="cpu"), 1, options.chains, rng)
        chains = take(ChainState(position, target.neg_log_likelihood_of(gaps), gaps), chosen)
        if not chains.neg_log_likelihood.isfinite().all():
            raise ModelError(target.no_finite_energy.format(count=count))
        particles = position[:, : target.input_dim]
    hints = {"chains": chains, "particles": particles, "share": options.share}
    return Start(chains.position, {}, hints)


def _population(
    target: BlackBoxTarget, count: int, refresh: float, rng: torch.Generator
) -> Population:
    """Prior draws that move their parameters, and then replace each seed with chance `refresh`."""

    def terms(position: Tensor, tables: Tables) -> tuple[Tensor, Tensor]:
        return position, target.simulate(*position.tensor_split([target.input_dim], dim=1))

    def split(gaps: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(gaps[:, 0, 0]), target.neg_log_likelihood_of(gaps)

    def new_seeds(
        likelihood: BatchedLikelihood, chains: ChainState, *unused: object
    ) -> tuple[ChainState, Tensor]:
        beta = likelihood.tables[0][0]
        chosen = uniform(chains.terms.shape[:2], torch.float64, rng) < refresh
        chains = chains._replace(neg_log_likelihood=split(chains.terms)[1])
        chains, chance = refreshed(target, chains, chosen, rng, beta)
        return chains._replace(neg_log_likelihood=beta * chains.neg_log_likelihood), chance

    position = normal((count, target.input_dim + target.replicates), torch.float64, rng)
    parameters = torch.arange(target.input_dim, device="cpu")
    updates = [tuned_random_walk(parameters), Update(new_seeds, parameters[:0], 1.0)]
    return TemperedSweepKernel(target, terms, updates, split=split).population(position, SWEEPS)


def _chains_at(target: BlackBoxTarget, inputs: Tensor, rng: torch.Generator) -> ChainState:
    """Chains at the user's `inputs`, with seeds for which the simulator works."""
    chains = evaluated(target, with_new_seeds(target, inputs, rng))
    for _ in range(ATTEMPTS):
        if (finite := chains.neg_log_likelihood.isfinite()).all():
            break
        chains = select(finite, chains, evaluated(target, with_new_seeds(target, inputs, rng)))
    if not chains.neg_log_likelihood.isfinite().all():
        raise ModelError("The simulator fails at `init`. Change it or leave it out.")
    return chains
