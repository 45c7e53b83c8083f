"""The samplers that need no gradient, as users name them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.samplers.settings import HMC, Sampler, positive_or_none

Names = str | Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Sweeping(Sampler):
    """A Markov chain that updates blocks of inputs in turn."""


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Sweeping):
    """Random-walk Metropolis.

    Args:
        step_size: The proposal's standard deviation, in standard-normal inputs. By default its
            size and covariance are tuned.
    """

    step_size: float | None = None

    def __post_init__(self) -> None:
        positive_or_none("step_size", self.step_size)


@dataclass(frozen=True, kw_only=True)
class Independence(Sweeping):
    """Metropolis independence, with proposals from the prior."""


@dataclass(frozen=True, kw_only=True)
class EllipticalSlice(Sweeping):
    """Elliptical slice sampling, which has nothing to tune."""


@dataclass(frozen=True, kw_only=True)
class LinearSlice(Sweeping):
    """Slice sampling along random lines.

    Args:
        width: Of the first bracket, in standard-normal inputs. By default it is tuned.
        step_out: The most times that the bracket may grow by its width.
        reflective: Whether to work on uniform inputs instead, reflecting at 0 and 1.
    """

    width: float | None = None
    step_out: int = 0
    reflective: bool = False

    def __post_init__(self) -> None:
        positive_or_none("width", self.width)
        whole_number("step_out", self.step_out, 0)


@dataclass(frozen=True)
class PseudoMarginal(Sweeping):
    """A random walk on `parameters`, with all other inputs drawn afresh for each proposal.

    With a Gaussian or ball kernel this is ABC-MCMC.

    Args:
        parameters: The names of inputs. By default, all but the simulator's noise.
        step_size: As for `RandomWalk`. By default it follows the posterior's covariance.
    """

    parameters: Names | None = None
    step_size: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        positive_or_none("step_size", self.step_size)
        if self.parameters is not None:
            object.__setattr__(self, "parameters", _as_names(self.parameters))


Member = RandomWalk | Independence | EllipticalSlice | LinearSlice | HMC


@dataclass(frozen=True, init=False)
class Blocks(Sweeping):
    """Update each block of inputs by its own sampler, in turn.

    Args:
        samplers: From a name, a tuple of names, or `...` for the rest, to a `RandomWalk`,
            `Independence`, `EllipticalSlice`, `LinearSlice` or `HMC`. By default, elliptical slice
            sampling alternates between the parameters and the noise.

    >>> len(Blocks({"theta": RandomWalk(), ...: Independence()}).samplers)
    2
    """

    samplers: tuple[tuple[tuple[str, ...] | EllipsisType, Member], ...]

    def __init__(self, samplers: Mapping[Any, Member] | None = None) -> None:
        given = {} if samplers is None else samplers
        if not isinstance(given, Mapping) or not all(isinstance(s, Member) for s in given.values()):
            raise ModelError(
                "`Blocks` takes a dict from names to `RandomWalk()`, `Independence()`, "
                "`EllipticalSlice()`, `LinearSlice()` or `HMC()`, with the parentheses."
            )
        pairs = tuple((key if key is ... else _as_names(key), each) for key, each in given.items())
        if any(isinstance(each, HMC) and each.trajectory == "nuts" for _, each in pairs):
            raise ModelError("In `Blocks`, `HMC` takes fixed trajectories. Leave `trajectory` out.")
        object.__setattr__(self, "samplers", pairs)


@dataclass(frozen=True, kw_only=True)
class FromPrior(Sampler):
    """Independent prior draws, kept by their likelihood."""

    budget: int | None = None

    def __post_init__(self) -> None:
        if self.budget is not None:
            whole_number("budget", self.budget, 1)


@dataclass(frozen=True, kw_only=True)
class ABCRejection(FromPrior):
    """ABC rejection, whose draws are independent.

    Args:
        budget: The most simulations for each problem: by default ten million, or fewer if costly.
    """


@dataclass(frozen=True, kw_only=True)
class ABCImportance(FromPrior):
    """Importance sampling from the prior, resampled so that the draws have equal weights.

    Args:
        budget: As for `ABCRejection`.
    """


def _as_names(names: Any) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str) for n in names):
        raise ModelError(f"{names!r} does not name inputs. Pass a name or a tuple of names.")
    return tuple(names)
