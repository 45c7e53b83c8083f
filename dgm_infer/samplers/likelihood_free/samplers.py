"""The samplers of a `BlackBox`, as users name them. Both are approximate."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import torch

from dgm_infer.distributed import ProcessGroup
from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.samplers.base import RunSize, Sampler, positive_or_none
from dgm_infer.samplers.likelihood_free.adapter import SimulationAdapter
from dgm_infer.samplers.likelihood_free.hamiltonian import (
    StochasticGradientAdapter,
    StochasticGradientKernel,
)
from dgm_infer.samplers.likelihood_free.kernel import SyntheticKernel
from dgm_infer.samplers.likelihood_free.start import start_black_box
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start
from dgm_infer.targets.black_box.black_box import PROBES, BlackBoxTarget
from dgm_infer.targets.problem import Capability

CHAINS, WARMUP, DRAWS = 8, 200, 1000
FEWEST_ITERATIONS = 40  # That a budget must allow.
MOST_DIFFERENCES = 8  # Parameters, past which SPSA is cheaper than finite differences.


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
        if self.refresh is not None and not (
            isinstance(self.refresh, Real) and 0 < self.refresh <= 1
        ):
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
        return start_black_box(kernel, options, rng)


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
        step_size: In the prior's standard-normal coordinates.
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
    """Random-walk Metropolis on the estimated likelihood (Wood 2010). It is approximate too.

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
