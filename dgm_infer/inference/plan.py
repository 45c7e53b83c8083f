"""Everything that is decided before a chain moves. `sample` follows it and `check` prints it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.inference.goal import Goal
from dgm_infer.jit.state import JitState
from dgm_infer.samplers.base import RunSize, Sampler
from dgm_infer.samplers.choice import default_sampler
from dgm_infer.smc.start import finite_prior_draws
from dgm_infer.targets.base import Target
from dgm_infer.targets.memory import require_memory
from dgm_infer.targets.problem import Capability, Problem, TargetOptions

BROKEN = "the noise structure that probing found did not hold everywhere, so Jacobians are dense"
UNSOLVED = "solving for the noise did not work where the posterior lies"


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
    keeps_inputs: bool = True  # Otherwise what is kept has a check of its own on its size.
    also_needs: Capability = Capability.NONE  # Beside what the sampler needs.
    goal: Goal = Goal()


class Plan(NamedTuple):
    """A target that has passed its checks, the sampler, why it is that one, and the run's size.

    `general` makes the plan for all inputs, if this one is for a `Problem.reduced_target`.
    """

    target: Target
    sampler: Sampler
    reason: str
    size: RunSize
    request: Request
    jit_state: JitState
    general: Callable[[Request], "Plan"] | None = None

    def memory(self) -> dict[str, int]:
        """The bytes that each part of the run will take."""
        draws = self.size.draws if self.request.keeps_inputs else 1
        return self.target.memory(self.size.chains, draws, self.sampler.state_entries(self.target))

    @property
    def why_broken(self) -> str:
        """What it means if this run raises `StructureBroken`."""
        return UNSOLVED if self.general else BROKEN

    def without_structure(self) -> "Plan":
        """The next more general plan: on all inputs if this one is reduced, or else dense."""
        if self.general is not None:
            chains, _, warmup = self.size  # A checkpoint has these already.
            plan = self.general(self.request._replace(chains=chains, warmup=warmup))
            return plan._replace(reason=f"{plan.reason}; {UNSOLVED}")
        target = self.target.without_structure()
        plan = self._replace(target=target, reason=f"{self.reason}; {BROKEN}")
        require_memory(target, plan.memory())
        return plan


def make_plan(problem: Problem, request: Request) -> Plan:
    """Check the arguments and the model, and fill in the defaults. Cheap refusals come first."""
    request = _validated(problem, request)
    options = TargetOptions(None, "", request.device, request.dtype, request.init, request.compile)
    if (sampler := request.sampler) is not None:
        options = options._replace(needs=sampler.needs, sampler=type(sampler).__name__)
        for need, refusal in problem.refusals().items():
            if need in sampler.needs | request.also_needs:
                raise ModelError(refusal.replace("{sampler}", options.sampler))
    jit_state = JitState(request.compile)
    general = partial(_general_plan, problem, options, jit_state)
    with jit_state.in_use():
        reduced = None if request.also_needs else problem.reduced_target(options)
        if reduced is not None:
            return _plan_for(reduced, request, jit_state)._replace(general=general)
    return general(request)


def _general_plan(
    problem: Problem, options: TargetOptions, jit_state: JitState, request: Request
) -> Plan:
    with jit_state.in_use():
        target = problem.target(options)
        _plan_for(target, request, jit_state)  # Refuses a run that is too large even to probe.
        target = target.with_enough_precision()
        return _plan_for(target.probed(finite_prior_draws(target)), request, jit_state)


def _plan_for(target: Target, request: Request, jit_state: JitState) -> Plan:
    sampler = request.sampler or default_sampler(target.needs)
    reason = "it was asked for" if request.sampler else target.reason
    size = request.goal.size(sampler, target, request.chains, request.draws, request.warmup)
    plan = Plan(target, sampler, reason + target.caveat, size, request, jit_state)
    require_memory(target, plan.memory())
    return plan


def _validated(problem: object, request: Request) -> Request:
    chains, draws, warmup = (
        None if (given := getattr(request, name)) is None else whole_number(name, given, least)
        for name, least in (("chains", 1), ("draws", 1), ("warmup", 0))
    )
    if not isinstance(problem, Problem):
        raise ModelError(
            f"Cannot sample a {type(problem).__name__}. Pass `condition(generator, observed)`, a "
            "`Density` or a `BlackBox`, or draw from the prior with `generator.simulate(n)`."
        )
    if not isinstance(request.sampler, Sampler | None):
        raise ModelError(
            f"`sampler` is {request.sampler!r}. Pass one such as `HMC()` or `ConstrainedHMC()`, "
            "with the parentheses, or leave it out."
        )
    compile = None if request.compile is None else bool(request.compile)
    return request._replace(chains=chains, draws=draws, warmup=warmup, compile=compile)
