"""The Hamiltonian samplers as users name them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from torch import Tensor

from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.mcmc.constrained_leapfrog import SPLITTINGS, Splitting, Unforced


def positive_or_none(name: str, value: object) -> None:
    """Refuse a setting that is neither a positive number nor left to tuning."""
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < float("inf")):
        raise ModelError(f"`{name}` is {value!r}. Pass a positive number, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """The settings of a sampler."""


@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Sampler):
    """Settings that both Hamiltonian samplers have. `None` means tuned in warm-up."""

    step_size: float | None = None
    steps: int | None = None
    trajectory: str = "jittered"

    def __post_init__(self) -> None:
        one_of("trajectory", self.trajectory, ("jittered", "nuts"))
        positive_or_none("step_size", self.step_size)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)


@dataclass(frozen=True, kw_only=True)
class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo on the generator's inputs. It needs positive noise.

    With a Gaussian likelihood this is ABC-HMC, and the noise is the tolerance ε.

    Args:
        step_size: The largest step, in units of the tuned metric. Each chain draws one below it.
        steps: The most steps in a trajectory.
        trajectory: `"jittered"`, in which all chains take between half and all of `steps`; or
            `"nuts"`, in which each goes on until it turns back, by default for up to 1023.
    """


@dataclass(frozen=True, kw_only=True)
class ConstrainedHMC(Hamiltonian):
    """Hamiltonian Monte Carlo on the manifold of inputs that reproduce the data.

    Args:
        step_size: The largest step. Each chain draws one below it.
        steps, trajectory: As for `HMC`.
        inner_steps: Moves along the manifold for each evaluation of the force.
        splitting: `"gaussian"`, which integrates a standard-normal prior exactly;
            `"stormer-verlet"`; or `"auto"`, the first for a generator and the second otherwise.
        projection: `"quasi-newton"`, which falls back on Newton's method; `"newton"`; or
            `"auto"`, the one that does less work in warm-up.
        block_length: For an `SDE`, the intervals between observations in each block of the path.
            As many as it has, or more, leaves the path whole.
        mass: For a `Density`: a number, a diagonal, a matrix over the flattened `x`, or a function
            of `x` that gives one of these. It changes the speed but not the answer. By default a
            diagonal is tuned where the scales are uneven.
        guidance: For a `Density`, a log density whose gradient stands in for that of `log_prob`.
    """

    inner_steps: int = 1
    splitting: str = "auto"
    projection: str = "auto"
    block_length: int | None = None
    mass: Any = None
    guidance: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("inner_steps", self.inner_steps, 1)
        if self.block_length is not None:
            whole_number("block_length", self.block_length, 1)
        one_of("splitting", self.splitting, ("auto", *SPLITTINGS))
        if self.guidance is not None and not callable(self.guidance):
            raise ModelError("`guidance` is not a function. Pass one like `log_prob`.")
        one_of("projection", self.projection, ("auto", "quasi-newton", "newton"))


@dataclass(frozen=True, kw_only=True)
class ConstrainedLangevin(ConstrainedHMC):
    """`ConstrainedHMC` with one step. It suits a small, round posterior."""

    steps: int | None = field(default=1, init=False, repr=False)
    trajectory: str = field(default="jittered", init=False, repr=False)
    inner_steps: int = field(default=1, init=False, repr=False)
    splitting: str = field(default="auto", init=False, repr=False)
    projection: str = field(default="auto", init=False, repr=False)
    block_length: int | None = field(default=None, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class ConstrainedMetropolis(ConstrainedLangevin):
    """A random walk on the manifold. It needs no gradient of a `Density`'s `log_prob`."""

    guidance: Callable[[Tensor], Tensor] | None = field(default=None, init=False, repr=False)


def splitting_for(settings: ConstrainedHMC, usual: str) -> Splitting:
    """The one that `settings` ask for, which for `"auto"` is `usual`."""
    if isinstance(settings, ConstrainedMetropolis):
        return Unforced()
    return SPLITTINGS[settings.splitting.replace("auto", usual)]


def acceptance_for(settings: ConstrainedHMC) -> float:
    """The rate to tune towards. With one step, little is lost to a rejection."""
    if isinstance(settings, ConstrainedLangevin):
        return 0.3 if isinstance(settings, ConstrainedMetropolis) else 0.65
    return 0.8
