"""`check`: what the probe finds, and what a run would cost."""

import time
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.generators.cost import as_size
from dgm_infer.geometry.jacobian import DIFFERENCES, RECOMPUTED, RETAINED
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.inference.plan import Plan, Request
from dgm_infer.jit.fused import REPAID
from dgm_infer.jit.state import C_LOOPS, FUSED_STEPS
from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.probing.differentiation import Slice, gradient_error, is_kinked
from dgm_infer.probing.probe import Probes
from dgm_infer.randomness import make_rng
from dgm_infer.run.choice import family, needs_gradient
from dgm_infer.run.kinds import start_chains
from dgm_infer.run.memory import estimate, estimate_plainly, jacobian_width, path_width
from dgm_infer.run.path_chains import PathChains
from dgm_infer.run.planning import Problem, make_plan
from dgm_infer.run.pool import budget_for
from dgm_infer.samplers.gradient_free import FromPrior, Sweeping
from dgm_infer.samplers.likelihood_free import LikelihoodFree
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Sampler
from dgm_infer.samplers.tempering import Tempering
from dgm_infer.smc import mutation as movers
from dgm_infer.smc.abc import particle_count
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.conditioned.posterior import Posterior

FORCES = {
    RETAINED: "by differentiating that",
    RECOMPUTED: "by reverse mode twice",
    DIFFERENCES: "by finite differences",
}
# What warm-up usually settles on, for an easy and a hard posterior.
STEPS = {HMC: (2, 50), ConstrainedHMC: (1, 12), Sweeping: (1, 20), Tempering: (2, 20)}
STAGES = (2, 60)
PROJECTION_ROUNDS = 20  # For a step and its reversal.
TIMED_ROWS, FUSED_ROWS = 256, 32


def check(
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> None:
    """Print what `sample` would do with these arguments, and its expected time and memory.

    It raises the `ModelError` that `sample` would raise before starting its chains.
    """
    with derivatives_enabled():
        plan = make_plan(problem, Request(sampler, chains, draws, warmup, device, dtype))
        lines, posterior = {"Problem": repr(problem).strip("<>")}, plan.posterior
        if isinstance(posterior, Posterior):
            lines |= _model(posterior)
        plan.jit_state.fuses_at_once = True
        if isinstance(posterior, Posterior) and plan.probes is not None:
            lines |= _derivatives(plan, posterior, plan.probes) | _run(plan, posterior, plan.probes)
            with plan.jit_state.in_use():
                _try_a_step(plan, posterior.only(posterior.indices[:1]), plan.probes)
        else:
            with plan.jit_state.in_use():
                lines |= _by_trial(plan)
        lines["Compiling"] = _compiling(plan)
    lines |= {f"Problem {k}": f"refused. {why}" for k, why in posterior.metadata.refused.items()}
    print("\n".join(f"{name + ':':<13}{text}" for name, text in lines.items()))


def _model(posterior: Posterior) -> dict[str, str]:
    (device, dtype), predict = posterior.placement, posterior.model
    notes = ["a frozen copy in eval mode"]
    if borrowed := predict.captured.modules:
        notes.append(f"also of the {len(borrowed)} module(s) that it closes over")
    if predict.convert:
        notes.append("with tensors and casts converted as it runs")
    if predict.keeps_float64:
        notes.append("with its own float64 left as it is")
    if predict.masks_derivatives:
        notes.append("with the NaN of unused branches kept out of its derivatives")
    return {
        "Model": f"{', '.join(notes)}; {str(dtype).removeprefix('torch.')} on {device}",
        "Probe": "finite, deterministic, and independent within a batch",
    }


def _by_trial(plan: Plan) -> dict[str, str]:
    """For an SDE or a density, whose probe is its start."""
    posterior = plan.posterior
    groups, refused = start_chains(plan, None, make_rng(0, posterior.placement.device), False)
    first, begin = groups[0], time.perf_counter()
    steps = float(first.advance(0).n_steps.max())  # Waits for the device.
    step = (time.perf_counter() - begin) / steps * len(groups)
    seconds = [(plan.warmup + plan.draws) * n * step for n in _step_counts(plan)]
    if isinstance(first, PathChains):
        loops = "compiled" if first.model.loops.rolled.is_compiled else "in torch operations"
        found = f"paths through the data exist{first.remark}; the loops are {loops}"
        parts = estimate(first.posterior, path_width(first.posterior), plan.chains, plan.draws)
    else:
        found, entries = "starting points exist", plan.level.entries if plan.level else 0
        parts = estimate_plainly(posterior, entries, plan.chains, plan.draws)
    lines = {"Probe": found} | _costs(plan, parts, seconds, step)
    return lines | {f"Problem {k}": f"refused. {why}" for k, why in refused.items()}


def _try_a_step(plan: Plan, one: Posterior, probes: Probes) -> None:
    """Call the functions that the sampler repeats, so that the ledger learns which of them fuse."""
    rows = 2 if one.cost.is_heavy else FUSED_ROWS
    if plan.derivatives is not None:
        manifold = Manifold(one, probes, plan.derivatives)
        position = manifold.lift(probes.inputs[: min(rows, plan.derivatives.chunk)])
        manifold.constraint(position)
        with suppress(StructureBroken):  # The run would start again with dense Jacobians.
            manifold.point(position)
    elif needs_gradient(plan.settings):
        differentiated(one.energy_given)(probes.inputs[:rows], *one.data)
    else:
        with torch.no_grad():
            one.fast(lambda x, *data: one.given(*data).neg_log_likelihood(x))(
                probes.inputs[:rows], one.data
            )


def _compiling(plan: Plan) -> str:
    """Whether the steps will be fused or looped in C, and if not why."""
    jit_state, device = plan.jit_state, plan.posterior.placement.device
    if isinstance(plan.settings, LikelihoodFree):
        return "steps will not be fused, because the simulator is not written in torch"
    if device.type != "cpu":
        return f"steps will not be fused, because that needs the CPU and the run is on {device}"
    clauses = []
    if FUSED_STEPS in jit_state.fallbacks:
        how_many = "only some steps will" if FUSED_STEPS in jit_state.in_force else "steps will not"
        clauses.append(f"{how_many} be fused, because {jit_state.fallbacks[FUSED_STEPS]}")
    elif FUSED_STEPS in jit_state.in_force:
        clauses.append(f"steps will be fused after {REPAID} calls, and agree with torch")
    elif plan.in_blocks:
        clauses.append("steps will not be fused, because an SDE's blocks have loops of their own")
    else:
        clauses.append("steps will not be fused, because a large model needs 32 chains for that")
    if C_LOOPS in jit_state.fallbacks:
        clauses.append(f"some loops will not run in C, because {jit_state.fallbacks[C_LOOPS]}")
    elif C_LOOPS in jit_state.in_force:
        clauses.append("the loops run in C, and agree with torch")
    return "; ".join(clauses)


def _step_counts(plan: Plan) -> list[int]:
    counts = (1, 1) if isinstance(plan.settings, LikelihoodFree) else STEPS[family(plan.settings)]
    return [getattr(plan.settings, "steps", None) or n for n in counts]


def _derivatives(plan: Plan, posterior: Posterior, probes: Probes) -> dict[str, str]:
    if not needs_gradient(plan.settings):
        return {}
    view = Slice(posterior, probes)
    error = gradient_error(view)
    verdict = "agrees with" if error <= view.allowed else "DISAGREES with"
    shape = "has kinks, as ReLU gives" if is_kinked(view) else "shows no kinks"
    lines = {"Gradient": f"{verdict} finite differences (off by {error:.1e}), and {shape}"}
    if plan.derivatives is not None:
        mode = plan.derivatives.mode
        means = f"torch.func, {mode.passes} passes at once" if mode.batched else "plain autograd"
        direction = "forward" if mode.forward else "reverse"
        lines["Jacobian"] = f"{direction} mode by {means}; the force {FORCES[mode.force]}"
        if (structure := plan.derivatives.structure) is not None:
            lines["Structure"] = (
                f"{'Markov' if structure.sequential else 'independent'} noise in "
                f"{len(structure.rows)} groups, which share {len(structure.shared)} inputs"
            )
    return lines


def _run(plan: Plan, posterior: Posterior, probes: Probes) -> dict[str, str]:
    width = jacobian_width(posterior, plan.derivatives.structure) if plan.derivatives else 0
    chains = plan.chains * len(posterior.indices)
    particles = particle_count(posterior, plan.chains) * len(posterior.indices)
    one = posterior.only(posterior.indices[:1])
    stage = movers.MOVES * movers.STEPS * _step_time(plan, one, particles)
    step = _step_time(plan, one, chains)
    if plan.derivatives is not None:
        manifold = Manifold(one, probes, plan.derivatives)
        point = _timed(
            lambda x: manifold.point(manifold.lift(x)), plan, chains, plan.derivatives.chunk
        )
        step = point + PROJECTION_ROUNDS * step / 2
    if isinstance(plan.settings, FromPrior):
        most = budget_for(plan.settings, posterior) * len(posterior.indices)
        seconds = [_step_time(plan, one, rows) for rows in (min(chains * plan.draws, most), most)]
    else:
        pairs = zip(STAGES, _step_counts(plan), strict=True)
        seconds = [stages * stage + (plan.warmup + plan.draws) * n * step for stages, n in pairs]
    return _costs(plan, estimate(posterior, width, plan.chains, plan.draws), seconds, step)


def _costs(plan: Plan, parts: dict[str, int], seconds: list[float], step: float) -> dict[str, str]:
    quick, slow = map(_as_time, seconds)
    return {
        "Sampler": f"{type(plan.settings).__name__}, because {plan.reason}",
        "Run": f"{plan.chains} chains, {plan.warmup} warm-up iterations and {plan.draws} draws",
        "Time": f"{quick} to {slow}, by how hard the posterior is; {step:.2g} s a step",
        "Memory": f"about {as_size(sum(parts.values()))} beyond PyTorch's own: "
        + ", ".join(f"{as_size(size)} for {name}" for name, size in parts.items()),
    }


def _step_time(plan: Plan, one: Posterior, rows: int) -> float:
    chunk = min(one.chunk, 8 if one.cost.is_heavy else TIMED_ROWS)
    if needs_gradient(plan.settings):
        return _timed(differentiated(one.energy), plan, rows, chunk)
    return _timed(lambda x: (one.evaluate(Posterior.neg_log_likelihood, x),), plan, rows, chunk)


def _timed(function: Callable[[Tensor], tuple], plan: Plan, rows: int, chunk: int) -> float:
    """Seconds for `rows` chains, from the quicker of two calls on one chunk of them."""
    assert plan.probes is not None
    probes, count = plan.probes.inputs, min(rows, chunk)
    inputs, seconds = probes.repeat(count // len(probes) + 1, 1)[:count], []
    for _ in range(2):
        begin = time.perf_counter()
        function(inputs)[-1].cpu()  # Waits for the device.
        seconds.append(time.perf_counter() - begin)
    return min(seconds) * rows / count


def _as_time(seconds: float) -> str:
    for unit, size in (("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
