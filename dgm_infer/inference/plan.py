"""Everything that is decided before a chain moves. `sample` follows it and `check` prints it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from dgm_infer.generators.base import Generator
from dgm_infer.jit.state import JitState
from dgm_infer.probing.differentiation import Derivatives, choose_derivatives
from dgm_infer.probing.probe import Probes
from dgm_infer.run.memory import check_size, jacobian_width
from dgm_infer.samplers.gradient_free import FromPrior
from dgm_infer.samplers.settings import ConstrainedHMC, Sampler
from dgm_infer.sde.anchored import Anchored
from dgm_infer.sde.blocks.conditioned import is_diffusion
from dgm_infer.targets.base import Target
from dgm_infer.targets.conditioned.condition import Conditioned
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.density.constraint_function import ConstraintFunction

BROKEN = "the noise structure that probing found did not hold everywhere, so Jacobians are dense"


class Request(NamedTuple):
    """The arguments of `sample` that shape a plan. `None` asks for the default."""

    sampler: Sampler | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    device: torch.device | str | None = None
    dtype: torch.dtype | None = None
    init: Any = None
    compile: bool | None = None
    keeps_inputs: bool = True  # Otherwise what is kept has a check of its own.

    def held(self, draws: int) -> int:
        """How many of a chain's `draws` of the inputs are in memory at once."""
        return draws if self.keeps_inputs else 1


class Plan(NamedTuple):
    """A run, down to the way that derivatives are taken."""

    posterior: Target
    settings: Sampler
    reason: str
    chains: int  # For each problem.
    draws: int
    warmup: int
    probes: Probes | None = None  # Of a generator.
    derivatives: Derivatives | None = None  # For ConstrainedHMC on a generator.
    level: ConstraintFunction | None = None  # For ConstrainedHMC on a density.
    problems: list[int] | None = None  # This rank's, where it has only some of a batch.
    request: Request = Request()
    jit_state: JitState = JitState()  # What was compiled while planning, and what could not be.

    @property
    def in_blocks(self) -> bool:
        """Whether it is an SDE's blocked sampler."""
        posterior = self.posterior
        return isinstance(posterior, Posterior) and in_blocks(posterior.problem, self.settings)

    @property
    def decoder(self) -> Generator:
        """What turns a draw into named variables."""
        generator = self.posterior.generator
        return Anchored(generator) if self.in_blocks else generator

    def groups(self) -> Sequence[Target]:
        """The problems, in as few batches as have one layout each."""
        posterior, layouts = self.posterior, dict[tuple[int, int], list[int]]()
        if not isinstance(posterior, Posterior):
            return [posterior]
        own = posterior.indices if self.problems is None else self.problems
        if isinstance(self.settings, FromPrior):  # Each has a budget of its own.
            return [posterior.only([index]) for index in own]
        unpadded = callable(posterior.problem.likelihood)
        for index in own:
            each = posterior.problem.observations[index]
            layouts.setdefault((each.exact_count, unpadded * len(each.rows)), []).append(index)
        return [posterior.only(indices) for indices in layouts.values()]

    def without_structure(self) -> "Plan":
        """The same run with dense Jacobians."""
        assert isinstance(self.posterior, Posterior) and self.probes is not None  # noqa: PT018
        held = self.request.held(self.draws)
        check_size(self.posterior, jacobian_width(self.posterior, None), self.chains, held)
        derivatives = choose_derivatives(self.posterior, self.probes, structured=False)
        return self._replace(derivatives=derivatives, reason=f"{self.reason}; {BROKEN}")


def in_blocks(problem: Conditioned, sampler: Sampler | None) -> bool:
    """Whether `sampler`, or the default, takes an SDE's path in blocks."""
    return is_diffusion(problem) and isinstance(sampler or ConstrainedHMC(), ConstrainedHMC)
