"""The Hamiltonian samplers as users name them."""

from dataclasses import dataclass
from numbers import Real

from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.samplers.geodesic import SPLITTINGS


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

    def __post_init__(self) -> None:
        positive_or_none("step_size", self.step_size)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)


@dataclass(frozen=True, kw_only=True)
class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo on the generator's inputs. It needs positive noise.

    With a Gaussian likelihood this is ABC-HMC, and the noise is the tolerance ε.

    Args:
        step_size: The largest step, in units of the tuned metric. Each chain draws one below it.
        steps: The most steps in a trajectory. Each draw takes between half and all of them.
    """


@dataclass(frozen=True, kw_only=True)
class ConstrainedHMC(Hamiltonian):
    """Hamiltonian Monte Carlo on the manifold of inputs that reproduce the data.

    Args:
        step_size: The largest step. Each chain draws one below it.
        steps: The most steps in a trajectory. Each draw takes between half and all of them.
        inner_steps: Moves along the manifold for each evaluation of the force.
        splitting: `"gaussian"`, which integrates the prior exactly, or `"stormer-verlet"`.
        projection: `"quasi-newton"`, which falls back on Newton's method; `"newton"`; or
            `"auto"`, the one that does less work in warm-up.
        block_length: For an `SDE`, the intervals between observations in each block of the path.
            As many as it has, or more, leaves the path whole.
    """

    inner_steps: int = 1
    splitting: str = "gaussian"
    projection: str = "auto"
    block_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("inner_steps", self.inner_steps, 1)
        if self.block_length is not None:
            whole_number("block_length", self.block_length, 1)
        one_of("splitting", self.splitting, tuple(SPLITTINGS))
        one_of("projection", self.projection, ("auto", "quasi-newton", "newton"))
