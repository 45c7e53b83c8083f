"""`Sampler`: the settings that a user names, and all that a run asks of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch

from dgm_infer.adaptation.adapter import Adapter
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.generators.cost import working_memory
from dgm_infer.mcmc.kernel import Kernel
from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.samplers.serialisation import serialised_setting
from dgm_infer.samplers.timing import STAGES, evaluation_seconds
from dgm_infer.smc.mutation import MOVES, STEPS
from dgm_infer.smc.start import (
    StartOptions,
    start_at,
    start_with_gradients,
    start_without_gradients,
)
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.problem import Capability, Metadata

FEWEST_CHAINS = 4  # For each problem, by default.
# The limits on filling a GPU with chains. The CPU has to hold and diagnose all of their draws.
MOST_GPU_CHAINS, MOST_GPU_DRAW_BYTES = 1024, 2**28
ENOUGH_TO_TUNE = 16  # With fewer chains than this, the default warm-up is longer.


class RunSize(NamedTuple):
    """The chains of each problem, and the draws and warm-up iterations of each chain."""

    chains: int
    draws: int
    warmup: int


class Defaults(NamedTuple):
    """A sampler's usual run, with enough chains that time goes to arithmetic, not call overhead."""

    chains: tuple[int, int, int, int]  # For a small, a medium, a large and a heavy model.
    warmup: int
    draws: int

    def chains_for(self, target: Target, draws: int, entries: int = 0) -> int:
        """The default chains of each problem. The problems of a batch divide the usual number.

        On a GPU they are doubled while that takes no more time, and little of the memory. Each
        keeps `draws`, and has `entries` as in `Target.memory`.
        """
        size = 0 if target.is_small else 1 if target.size <= 2**16 else 2
        total = self.chains[3 if target.cost.is_heavy else size]
        problems = target.metadata.problems
        chains = max(FEWEST_CHAINS, total // problems)
        while 2 * chains * problems <= min(target.rows_to_fill, MOST_GPU_CHAINS):
            parts = target.memory(2 * chains, draws, entries)
            held = sum(parts.values()) - parts["the model"]
            if parts["draws"] > MOST_GPU_DRAW_BYTES or held > working_memory(
                target.placement.device
            ):
                break
            chains *= 2
        return chains

    def warmup_for(self, chains: int) -> int:
        """The warm-up, which is longer with few chains, since they tell less in each iteration."""
        return round(self.warmup * max(1.0, ENOUGH_TO_TUNE / chains) ** 0.5)


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """A sampler's settings are its fields. A subclass must define `build`.

    Attributes:
        is_markov_chain: Whether its draws can be thinned and extended.
        weighs_modes: Whether the weights of modes are judged even where R-hat is low.
        typical_steps: The evaluations in an iteration, on an easy and a hard posterior.
        advice_on_divergences: The last sentence of the warning that many proposals diverged.
    """

    is_markov_chain: ClassVar[bool] = True
    weighs_modes: ClassVar[bool] = False
    typical_steps: ClassVar[tuple[int, int]] = (1, 20)
    advice_on_divergences: ClassVar[str] = (
        "Try a longer `warmup`, or write a hierarchical model in its non-centred form."
    )

    @property
    def needs(self) -> Capability:
        """What a target must offer to this sampler."""
        return Capability.NONE

    def build(self, target: Target) -> Kernel[Any]:
        """The kernel that samples `target`. It should evaluate few points and draw no number."""
        raise NotImplementedError

    def adapter(self, kernel: Any, ranks: ProcessGroup) -> Adapter[Any, Any]:
        """What tunes the `kernel` that `build` gave. By default, nothing does."""
        return Adapter(kernel, ranks)

    def start(self, kernel: Any, options: StartOptions, rng: torch.Generator) -> Start:
        """Initial states for the problems that have any: the user's, or else by annealing."""
        target = kernel.target
        if options.init is not None:
            start = start_at(target, options.init)
        elif self._anneals_with_gradients:
            start = start_with_gradients(target, options, rng)
        else:
            start = start_without_gradients(target, options, rng)
        return start.survivors(len(target.indices))

    @property
    def _anneals_with_gradients(self) -> bool:
        return Capability.GRADIENT in self.needs

    def defaults(self, target: Target) -> Defaults:
        """The default chains, warm-up and draws for this sampler."""
        return Defaults((128, 64, 32, 8), 200, 1000)

    def size(
        self, target: Target, chains: int | None, draws: int | None, warmup: int | None
    ) -> RunSize:
        """The run that was asked for, with the defaults in place of `None`."""
        defaults = self.defaults(target)
        draws = draws or defaults.draws
        chains = chains or defaults.chains_for(target, draws, self.state_entries(target))
        warmup = defaults.warmup_for(chains) if warmup is None else warmup
        return RunSize(chains, draws, warmup)

    def state_entries(self, target: Target) -> int:
        """How many extra numbers this sampler stores for each chain, for estimates of memory."""
        return 0

    def groups(self, target: Target, indices: Sequence[int]) -> Sequence[Target]:
        """The problems at `indices`, as targets that each get a kernel."""
        return target.groups(indices)

    def advice_on_mixing(self, metadata: Metadata) -> str:
        """Sentences to add to the warning that the chains disagree."""
        return ""

    def serialised(self) -> dict[str, Any]:
        """Its class and settings as plain data. A function or an array is only identified."""
        names = [each.name for each in fields(self) if each.init]
        settings = {name: serialised_setting(getattr(self, name)) for name in names}
        return {"class": type(self).__name__} | settings

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Sampler":
        """The sampler with the plain `settings` that `serialised` gave."""
        return cls(**settings)

    # The methods below serve `check`. Their target has one problem, and `example_inputs`.

    def step_seconds(self, target: Target, rows: int) -> float:
        """The time that one step of an iteration takes, for `rows` chains."""
        return evaluation_seconds(target, self.needs, rows)

    def run_seconds(self, target: Target, problems: int, size: RunSize, step: float) -> list[float]:
        """The time of a run on an easy and on a hard posterior, given the seconds of a `step`."""
        particles = problems * target.particle_count(size.chains)
        stage = MOVES * STEPS * evaluation_seconds(target, self.needs, particles)
        pairs = zip(STAGES, self.chain_seconds(size, step), strict=True)
        return [count * stage + chains for count, chains in pairs]

    def chain_seconds(self, size: RunSize, step: float) -> list[float]:
        """The time of warm-up and draws alone, on an easy and on a hard posterior."""
        counts = (getattr(self, "steps", None) or each for each in self.typical_steps)
        return [(size.warmup + size.draws) * count * step for count in counts]

    def exercise(self, target: Target, inputs: torch.Tensor) -> None:
        """Call the functions that a run repeats, to learn whether they can be compiled."""
        if self.needs & Capability.DERIVATIVES:
            differentiated(target.energy_given)(inputs, *target.data)
            return
        with torch.no_grad():
            evaluate = target.jit(lambda x, *data: target.given(*data).neg_log_likelihood(x))
            evaluate(inputs, target.data)


@dataclass(frozen=True, kw_only=True)
class UnknownSampler(Sampler):
    """What a file says of a sampler whose class has not been defined in this process."""

    description: dict[str, Any]

    def serialised(self) -> dict[str, Any]:
        return self.description


def deserialised(description: dict[str, Any]) -> Sampler:
    """The sampler that was `serialised`, with defaults for settings that were only identified."""
    settings = {k: v for k, v in description.items() if k != "class" and not isinstance(v, dict)}
    kinds: list[type[Sampler]] = [Sampler]
    for kind in kinds:  # The list grows by each class's subclasses.
        if kind.__name__ == description["class"]:
            return kind.from_settings(settings)
        kinds += kind.__subclasses__()
    return UnknownSampler(description=description)


def positive_or_none(name: str, value: object) -> None:
    """Refuse a setting that is neither a positive number nor left to tuning."""
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < float("inf")):
        raise ModelError(f"`{name}` is {value!r}. Pass a positive number, or leave it out.")
