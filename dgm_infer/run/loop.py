"""`sample`: start, warm-up and draws."""

import sys
import warnings
from statistics import median
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ConvergenceWarning, listed
from dgm_infer.generators.modes import derivatives_enabled
from dgm_infer.problems.conditioned import Conditioned, Refusals
from dgm_infer.randomness import make_rng
from dgm_infer.run.chains import Chains, InputChains, ManifoldChains
from dgm_infer.run.diagnostics import complaints
from dgm_infer.run.plan import Plan, make_plan
from dgm_infer.run.result import Result
from dgm_infer.run.start import read_init
from dgm_infer.run.trace import Trace, gather
from dgm_infer.run.variables import Variables
from dgm_infer.samplers.settings import HMC, ConstrainedHMC, Hamiltonian

CHAINS: dict[type[Hamiltonian], type[Chains]] = {HMC: InputChains, ConstrainedHMC: ManifoldChains}


def sample(
    problem: Conditioned,
    sampler: HMC | ConstrainedHMC | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    init: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> Result:
    """Draw from the posterior, with all chains in one batch.

    Ctrl-C while sampling returns the draws so far. Before the first draw, it interrupts as usual.

    Args:
        problem: What `condition` returned.
        sampler: `HMC()` or `ConstrainedHMC()`. `None` picks the faster that is exact.
        chains: For each problem. By default from 8 to 256 for `HMC` and 4 to 64 for
            `ConstrainedHMC`, by the model's size, shared out over a batch down to 4.
        draws: Draws kept from each chain: 500 for `HMC` and 200 for `ConstrainedHMC` by default.
        warmup: Tuning iterations: 70 for `HMC` and 30 for `ConstrainedHMC` by default, and
            more with under 16 chains.
        seed: The same seed gives the same draws on the same machine. `None` takes a fresh one.
        init: Standard-normal inputs, `(input_dim,)`, `(chains, input_dim)` or for a batch
            `(problem, chains, input_dim)`, to start from in place of annealing from the prior.
        device: By default, the model's.
        dtype: By default the model's, but float64 where the noise is zero or very small.
        progress: Whether to show the choice of sampler and progress bars, on standard error.

    >>> from dgm_infer import Simulator, condition
    >>> ring = condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    >>> result = sample(ring, chains=8, draws=200, seed=0, progress=False)
    >>> bool((result["u"].norm(dim=-1) - 1).abs().max() < 1e-8)
    True
    """
    with derivatives_enabled():
        plan = make_plan(problem, sampler, chains, draws, warmup, device, dtype)
        if progress and sampler is None:
            tqdm.write(f"Using {type(plan.settings).__name__}: {plan.reason}.", file=sys.stderr)
        inputs = None if init is None else read_init(init, plan.chains, plan.posterior)
        rng = make_rng(seed, plan.posterior.placement.device)
        groups, refused = _start(plan, inputs, rng, progress)
        _warm_up(groups, plan.warmup, progress)
        stats = gather(_draw(groups, plan.draws, progress), problem.count)
        if not problem.batch:
            stats = {name: value[0] for name, value in stats.items()}
        variables = Variables(problem.generator, plan.posterior.placement, stats.pop("inputs"))
        result = Result(problem, variables, stats, plan.settings, plan.reason, refused)
    messages = complaints(result)
    if refused:
        advice = " The draws are NaN there, and `result.refused` has the reasons."
        messages.insert(0, f"Not sampled. {listed(refused, True)}{advice}")
    if (made := result.inputs.shape[-2]) < plan.draws:
        messages.insert(0, f"Interrupted: returning the {made} of {plan.draws} draws made so far.")
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _start(
    plan: Plan, init: Tensor | None, rng: torch.Generator, progress: bool
) -> tuple[list[Chains], dict[int, str]]:
    problem = plan.posterior.problem
    groups = [CHAINS[type(plan.settings)](plan, posterior, rng) for posterior in plan.groups()]
    refused = Refusals(problem.refused)
    with tqdm(desc="start", unit=" stages", disable=not progress) as bar:
        for group in groups:
            group.start(None if init is None else init[group.indices].flatten(0, 1), bar)
            refused.update(group.refused)
    refused.require_a_survivor(problem.count, problem.batch)
    return [group for group in groups if group.indices], dict(sorted(refused.items()))


def _warm_up(groups: list[Chains], iterations: int, progress: bool) -> None:
    rounds = zip(*(group.warm_up(iterations) for group in groups), strict=True)
    with tqdm(rounds, "warm-up", iterations, disable=not progress) as bar:
        for rates in bar:
            size, steps = median(groups[0].largest_steps), median(groups[0].steps)
            bar.set_postfix_str(f"accept={rates[0]:.2f}, step={size:.2g}×{steps:.0f}", False)


def _draw(groups: list[Chains], draws: int, progress: bool) -> list[Trace]:
    traces = [Trace(group.indices, group.inputs, draws) for group in groups]
    try:
        with tqdm(range(draws), "sampling", disable=not progress) as bar:
            for iteration in bar:
                for group, trace in zip(groups, traces, strict=True):
                    info, steps = group.advance(iteration)
                    trace.append(group.inputs, info, steps)
    except KeyboardInterrupt:
        if not len(traces[-1]):
            raise
    return traces
