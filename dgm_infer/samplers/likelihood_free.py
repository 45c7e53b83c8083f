"""The samplers of a `BlackBox`, as users name them. Both are approximate."""

from dataclasses import dataclass
from numbers import Real

from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.samplers.settings import Sampler, positive_or_none


@dataclass(frozen=True, kw_only=True)
class LikelihoodFree(Sampler):
    """What both have. `None` means tuned, or no limit."""

    likelihood: str = "synthetic"
    persistent: bool = True
    refresh: float | None = None
    step_size: float | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        one_of("likelihood", self.likelihood, ("synthetic", "kernel"))
        positive_or_none("step_size", self.step_size)
        if self.refresh is not None and not (
            isinstance(self.refresh, Real) and 0 < self.refresh <= 1
        ):
            raise ModelError(f"`refresh` is {self.refresh!r}. Pass a chance above 0 and up to 1.")
        if self.budget is not None:
            whole_number("budget", self.budget, 1)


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


@dataclass(frozen=True, kw_only=True)
class SyntheticMCMC(LikelihoodFree):
    """Random-walk Metropolis on the estimated likelihood (Wood 2010). It is approximate too.

    Args:
        likelihood, persistent, refresh, step_size, budget: As for `HamiltonianABC`.
        marginal: Whether the current point is simulated afresh at each step, so that no seed
            persists. Otherwise it is pseudo-marginal.
    """

    marginal: bool = False
