"""`check`: what the probe finds, and what a run would cost."""

import time

import torch

from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.cost import as_size
from dgm_infer.inference.goal import Goal
from dgm_infer.inference.pilot import Estimate, estimate, timed_start
from dgm_infer.inference.plan import Plan, Request, make_plan
from dgm_infer.jit.fused import REPAID
from dgm_infer.jit.state import C_LOOPS, FUSED_STEPS
from dgm_infer.randomness import make_rng
from dgm_infer.samplers.base import Sampler
from dgm_infer.targets.problem import Problem

FUSED_ROWS, HEAVY_ROWS = 32, 2  # Chains on which to try compiling: usually, and for a heavy model.
LONGEST_TRIAL_STEP = 0.2  # Seconds. With slower steps, a trial would learn nothing in its time.


def check(
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    ess: float | None = None,
) -> None:
    """Print what `sample` would do with these arguments, and its expected time and memory.

    The time comes from a trial run of up to about 15 seconds. `check` raises the `ModelError` that
    `sample` would raise before starting its chains.
    """
    request = Request(sampler, chains, draws, warmup, device, dtype, goal=Goal.of(ess, None))
    with derivatives_enabled():
        plan = make_plan(problem, request)
        lines = {"Problem": repr(problem).strip("<>")} | plan.target.describe()
        with plan.jit_state.in_use():
            if (examples := plan.target.example_inputs) is None:
                found, refused = _by_starting(plan)
            else:
                found, refused = _by_timing(plan, examples), plan.target.metadata.refused
    lines |= found | {"Compiling": _compiling(plan)}
    lines |= {f"Problem {k}": f"refused. {why}" for k, why in sorted(refused.items())}
    print("\n".join(f"{name + ':':<13}{text}" for name, text in lines.items()))


def _by_starting(plan: Plan) -> tuple[dict[str, str], dict[int, str]]:
    """Start the chains and time one iteration, for a target whose start is its only real probe."""
    run, start, is_rough = timed_start(plan)
    first, rng = run.groups[0], make_rng(0, plan.target.placement.device)
    plan.jit_state.fuses_at_once = True
    begin = time.perf_counter()
    steps = float(first.step(rng).n_steps.max())  # Waits for the device.
    step = (time.perf_counter() - begin) / max(steps, 1) * len(run.groups)
    # A trial would spend simulations, which a user may be counting.
    if plan.target.simulations or step > LONGEST_TRIAL_STEP:
        timing = _as_range(plan.sampler.chain_seconds(plan.size, step), step)
    else:
        timing = _as_estimate(estimate(plan, run, start, is_rough))
    return {"Probe": first.kernel.report(first.state).start} | _costs(plan, timing), run.refused


def _by_timing(plan: Plan, examples: torch.Tensor) -> dict[str, str]:
    """Time the model at prior draws, make a trial if that is quick, and then try compiling."""
    sampler, problems = plan.sampler, len(plan.target.indices)
    one = plan.target.first_problem()
    step = sampler.step_seconds(one, problems * plan.size.chains)
    if sampler.is_markov_chain and step <= LONGEST_TRIAL_STEP:
        timing = _as_estimate(estimate(plan, *timed_start(plan)))
    else:
        timing = _as_range(sampler.run_seconds(one, problems, plan.size, step), step)
    plan.jit_state.fuses_at_once = True
    sampler.exercise(one, examples[: HEAVY_ROWS if one.cost.is_heavy else FUSED_ROWS])
    return _costs(plan, timing)


def _as_range(seconds: list[float], step: float) -> str:
    quick, slow = map(_as_time, seconds)
    return f"{quick} to {slow}, by how hard the posterior is; {step:.2g} s a step"


def _as_estimate(found: Estimate) -> str:
    total = _as_time(found.start + found.warm_up + found.drawing)
    phases = (
        f"{_as_time(found.start)} to start, {_as_time(found.warm_up)} to warm up and "
        f"{_as_time(found.drawing)} for {found.draws:,} draws"
    )
    if found.is_rough:
        return f"very roughly {total}, from a trial that was cut short: {phases}"
    return f"about {total}, from a short trial: {phases}"


def _costs(plan: Plan, timing: str) -> dict[str, str]:
    chains, draws, warmup = plan.size
    parts = plan.memory()
    bound = "at most " if plan.request.goal.is_set else ""
    return {
        "Sampler": f"{type(plan.sampler).__name__}, because {plan.reason}",
        "Run": f"{chains} chains, {warmup} warm-up iterations and {bound}{draws} draws",
        "Time": timing,
        "Memory": f"about {as_size(sum(parts.values()))} beyond PyTorch's own: "
        + ", ".join(f"{as_size(size)} for {name}" for name, size in parts.items()),
    }


def _compiling(plan: Plan) -> str:
    """Whether the steps will be fused or looped in C, and if not why."""
    jit_state, device = plan.jit_state, plan.target.placement.device
    if device.type != "cpu":
        return f"steps will not be fused, because that needs the CPU and the run is on {device}"
    clauses = []
    if FUSED_STEPS in jit_state.fallbacks:
        how_many = "only some steps will" if FUSED_STEPS in jit_state.in_force else "steps will not"
        clauses.append(f"{how_many} be fused, because {jit_state.fallbacks[FUSED_STEPS]}")
    elif FUSED_STEPS in jit_state.in_force:
        clauses.append(f"steps will be fused after {REPAID} calls, and agree with torch")
    else:
        clauses.append(f"steps will not be fused, because {plan.target.why_not_fused}")
    if C_LOOPS in jit_state.fallbacks:
        clauses.append(f"some loops will not run in C, because {jit_state.fallbacks[C_LOOPS]}")
    elif C_LOOPS in jit_state.in_force:
        clauses.append("the loops run in C, and agree with torch")
    return "; ".join(clauses)


def _as_time(seconds: float) -> str:
    for unit, size in (("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
