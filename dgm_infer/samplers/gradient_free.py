"""The samplers that update blocks of inputs in turn, and need no gradient."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import or_
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from dgm_infer.adaptation.proposal import SweepAdapter
from dgm_infer.batch import by_problem
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError, whole_number
from dgm_infer.mcmc.gradient_free import slice as slices
from dgm_infer.mcmc.gradient_free.sweep import (
    BatchedLikelihood,
    ChainState,
    SweepKernel,
    Update,
    random_walk,
    towards_prior,
    tuned_random_walk,
)
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.transition import transition
from dgm_infer.samplers.base import Sampler, deserialised, positive_or_none
from dgm_infer.samplers.hmc import HMC
from dgm_infer.smc.metropolis import parameters_and_noise
from dgm_infer.targets.base import Target
from dgm_infer.targets.problem import Capability

HMC_STEPS = 10  # The default steps of `HMC` as a member of `Blocks`.
Names = str | Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Sweeping(Sampler):
    """A Markov chain that updates blocks of inputs in turn. By default all are one block."""

    def update(self, block: Tensor) -> Update:
        """This sampler's update of the inputs `block`."""
        raise NotImplementedError

    def updates(self, target: Target) -> list[Update]:
        """The updates of one sweep."""
        return [self.update(_inputs_named(target, list(target.generator._blocks())))]

    def build(self, target: Target) -> SweepKernel:
        @torch.no_grad()
        def evaluate(inputs: Tensor, *data: Tensor) -> ChainState:
            return ChainState(inputs, target.given(*data).neg_log_likelihood(inputs), inputs[:, :0])

        function = target.jit(evaluate, "likelihood")
        likelihood = BatchedLikelihood(function, target.data, target.free_rows)
        return SweepKernel(target, likelihood, self.updates(target))

    def adapter(self, kernel: SweepKernel, ranks: ProcessGroup) -> SweepAdapter:
        return SweepAdapter(kernel, ranks)

    @property
    def _anneals_with_gradients(self) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Sweeping):
    """Random-walk Metropolis, with Gaussian proposals. It needs no gradient.

    Args:
        step_size: The proposal's standard deviation, in units of the standard-normal inputs. By
            default the proposal's size and covariance are tuned.
    """

    step_size: float | None = None

    def __post_init__(self) -> None:
        positive_or_none("step_size", self.step_size)

    def update(self, block: Tensor) -> Update:
        if self.step_size is None:
            return tuned_random_walk(block)
        return Update(random_walk, block, self.step_size)


@dataclass(frozen=True, kw_only=True)
class Independence(Sweeping):
    """The Metropolis independence sampler, with proposals from the prior. It needs no gradient."""

    def update(self, block: Tensor) -> Update:
        return Update(towards_prior, block, math.pi / 2)


@dataclass(frozen=True, kw_only=True)
class EllipticalSlice(Sweeping):
    """Elliptical slice sampling of the standard-normal inputs. It needs no gradient or tuning."""

    def update(self, block: Tensor) -> Update:
        return Update(slices.elliptical, block, 2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class LinearSlice(Sweeping):
    """Slice sampling along lines in random directions. It needs no gradient.

    Args:
        width: The width of the initial bracket, in units of the standard-normal inputs, or of the
            unit cube if `reflective`. By default it is tuned, unless `step_out` is positive.
        step_out: The most times that the bracket may be extended by `width` before it is shrunk.
        reflective: Whether to map the inputs to the unit cube by the normal distribution function,
            and reflect each line at the cube's faces.
    """

    width: float | None = None
    step_out: int = 0
    reflective: bool = False

    def __post_init__(self) -> None:
        positive_or_none("width", self.width)
        whole_number("step_out", self.step_out, 0)

    def update(self, block: Tensor) -> Update:
        line = partial(slices.linear, step_out=self.step_out, reflective=self.reflective)
        if self.width is not None:
            return Update(line, block, self.width)
        first = 1.0 if self.reflective else 4.0
        # Stepping out makes the rate say little of the width.
        rate = None if self.step_out else 0.6
        largest = 4 * first * math.sqrt(len(block))
        return Update(line, block, first, rate, not self.reflective, largest)


@dataclass(frozen=True)
class PseudoMarginal(Sweeping):
    """Pseudo-marginal Metropolis–Hastings. It needs no gradient.

    Each proposal is a random-walk step of `parameters`, with all other inputs drawn afresh from
    the prior. With a Gaussian or ball likelihood this is ABC-MCMC.

    Args:
        parameters: The name of an input, or a sequence of names. By default, all inputs but those
            that are taken for the simulator's noise.
        step_size: The proposal's standard deviation, in units of the standard-normal inputs. By
            default the proposal follows the posterior covariance that warm-up estimates.
    """

    parameters: Names | None = None
    step_size: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        positive_or_none("step_size", self.step_size)
        if self.parameters is not None:
            object.__setattr__(self, "parameters", _as_names(self.parameters))

    def update(self, block: Tensor) -> Update:
        # The size is not tuned: a noisy estimator keeps acceptance low however small the step is.
        size = self.step_size or 2.38 / math.sqrt(len(block))
        walk = partial(random_walk, redraw_rest=True)
        return Update(walk, block, size, follows_covariance=self.step_size is None)

    def updates(self, target: Target) -> list[Update]:
        return [self.update(_inputs_named(target, list(self.parameters or ())))]


Member = RandomWalk | Independence | EllipticalSlice | LinearSlice | HMC


@dataclass(frozen=True, init=False)
class Blocks(Sweeping):
    """Metropolis-within-Gibbs: update each block of inputs by its own sampler, in turn.

    Args:
        samplers: A dict from blocks to samplers. A key is an input's name, a tuple of names, or
            `...` for all inputs that no other key names. Every input must be covered. A value is a
            `RandomWalk`, `Independence`, `EllipticalSlice`, `LinearSlice` or `HMC`. Here `HMC`
            takes a fixed number of `steps`, 10 by default, and cannot use NUTS. By default,
            elliptical slice sampling alternates between the parameters and the noise.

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

    @property
    def needs(self) -> Capability:
        return reduce(or_, (each.needs for _, each in self.samplers), Capability.NONE)

    def updates(self, target: Target) -> list[Update]:
        if not self.samplers:
            blocks = parameters_and_noise(target.generator, target.placement.device)
            return [EllipticalSlice().update(block) for block in blocks if len(block)]
        named = {name for names, _ in self.samplers if names is not ... for name in names}
        rest = [name for name in target.generator._blocks() if name not in named]
        listed = [(each, rest if names is ... else list(names)) for names, each in self.samplers]
        parts = [(each, _inputs_named(target, names)) for each, names in listed if names]
        if rest and all(names is not ... for names, _ in self.samplers):
            raise ModelError(
                f"No sampler would move {', '.join(map(repr, rest))}. Name every input in "
                "`Blocks`, or give the rest a sampler under the key `...`."
            )
        return [
            _hmc_update(each, target, block, k) if isinstance(each, HMC) else each.update(block)
            for k, (each, block) in enumerate(parts)
        ]

    def serialised(self) -> dict[str, Any]:
        pairs = [[None if k is ... else list(k), each.serialised()] for k, each in self.samplers]
        return {"class": "Blocks", "samplers": pairs}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Sampler:
        pairs = settings["samplers"]
        members: Any = {... if k is None else tuple(k): deserialised(each) for k, each in pairs}
        return cls(members)


def _inputs_named(target: Target, names: list[str]) -> Tensor:
    """The indices of the inputs `names`, or of the parameters if that is empty."""
    known = list(target.generator._blocks())
    if unknown := [name for name in names if name not in known]:
        raise ModelError(
            f"The model has no input {unknown[0]!r}. Choose from {', '.join(map(repr, known))}."
        )
    return parameters_and_noise(target.generator, target.placement.device, names)[0]


def _hmc_update(sampler: HMC, target: Target, block: Tensor, number: int) -> Update:
    """Trajectories that move only the inputs `block`, which is this `number` in the sweep."""
    problems = len(target.indices)
    device, dtype = target.placement
    mask = torch.zeros(problems, target.input_dim, device=device, dtype=dtype)
    mask = mask.index_fill(1, block, 1.0)
    name = target.qualified(f"block {number}")
    leapfrog = Leapfrog.of(target.energy_given, target.data, mask, target.chunk, name)
    steps = [sampler.steps or HMC_STEPS] * problems

    def trajectory(
        likelihood: BatchedLikelihood,
        chains: ChainState,
        block: Tensor,
        size: Tensor,
        scale: Tensor,
        rng: torch.Generator,
    ) -> tuple[ChainState, Tensor]:
        sized = leapfrog._replace(scale=mask * by_problem(size, problems)[:, 0])
        point, info = transition(sized, sized.point(chains.position), [1.0] * problems, steps, rng)
        return likelihood(point.position), info.acceptance_rate

    rate = 0.8 if sampler.step_size is None else None
    return Update(trajectory, block, sampler.step_size or 0.1, rate, largest=0.5)


def _as_names(names: Any) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str) for n in names):
        raise ModelError(f"{names!r} does not name inputs. Pass a name or a tuple of names.")
    return tuple(names)
