"""`evidence`: the normalising constant, with an error bar."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.arrays import as_numbers
from dgm_infer.batch import take
from dgm_infer.errors import ConvergenceWarning, ModelError, listed, whole_number
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.inference.loop import Keeping, Run
from dgm_infer.inference.plan import Plan, Request
from dgm_infer.randomness import make_rng
from dgm_infer.results.trace import gather
from dgm_infer.results.weights import Weights
from dgm_infer.run.importance import Particles, first_schedule, spread, sweep
from dgm_infer.run.kinds import start_chains
from dgm_infer.run.pilot import Bridge, fit_bridge
from dgm_infer.run.planning import Problem, make_plan
from dgm_infer.run.tempered import GibbsChains
from dgm_infer.samplers.tempering import AIS, Tempering
from dgm_infer.targets.black_box.black_box import BlackBox
from dgm_infer.targets.conditioned.condition import Conditioned, Refusals
from dgm_infer.targets.density.density import Density

# Variances of the log weights. With more, a mean of weights has too long a tail for an error bar.
AIM, ENOUGH, DEGENERATE = 0.4, 0.7, 2.0
ROUNDS, MOST_GROWTH, MOST_TUNED = 4, 6.0, 10_000
FEWEST_CHAINS = 16


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate of `log p(observed)`, or of a density's log normalising constant, in nats.

    Each is a number, or under `batch=True` a CPU tensor `(problem,)`.

    Attributes:
        stderr: `log_z ± 1.96 stderr` is a 95% interval.
        lower, upper: With `simulated_from`, values whose expectations bound the truth.
    """

    log_z: Any
    stderr: Any
    lower: Any = None
    upper: Any = None


def evidence(
    problem: Problem,
    method: Tempering | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    simulated_from: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    compile: bool | None = None,
) -> Evidence:
    """Estimate the marginal likelihood of the observations.

    Args:
        problem: A generator conditioned with positive noise, or a `Density` without a constraint.
        method: `AIS()`, the default; `SimulatedTempering()`, `GibbsTempering()` or `TemperedHMC()`.
        chains: For each problem. The error falls with their square root.
        draws, warmup: For the three that are Markov chains.
        simulated_from: The inputs from which `observed` was simulated, `(input_dim,)` or
            `(problem, input_dim)`. `AIS` then also runs backwards (Grosse et al. 2015).
        seed, device, dtype, progress, compile: As for `sample`.

    >>> found = evidence(Density(lambda x: -x * x / 2, ()), seed=0, progress=False)
    >>> round(found.log_z, 1)  # log √2π
    0.9
    """
    method = AIS() if method is None else method
    _check(problem, method, draws, warmup, simulated_from)
    chains = None if chains is None else whole_number("chains", chains, 2)
    with derivatives_enabled():
        request = Request(method, chains, draws, warmup, device, dtype, compile=compile)
        plan = make_plan(problem, request._replace(keeps_inputs=not isinstance(method, AIS)))
        plan = plan._replace(chains=chains or max(plan.chains, FEWEST_CHAINS))
        metadata, rng = plan.posterior.metadata, make_rng(seed, plan.posterior.placement.device)
        table = torch.full((metadata.problems, 4), torch.nan, dtype=torch.float64, device="cpu")
        if isinstance(method, AIS):
            exact = None if simulated_from is None else _read_exact(simulated_from, plan)
            bar = tqdm(desc="annealing", unit=" stages", disable=not progress)
            with bar, plan.jit_state.in_use():
                refused, doubts = _by_annealing(plan, method, exact, table, rng, bar)
        else:
            start = partial(start_chains, plan, None, rng, progress)
            only_weights = Keeping(columns=lambda draw: {})
            refused, doubts = _by_chains(Run(plan, start, rng, progress, only_weights), table)
    for message in plan.posterior.doubts() + plan.jit_state.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if refused:
        warnings.warn(f"Not estimated. {listed(refused, True)}", ConvergenceWarning, stacklevel=2)
    if doubts:
        warnings.warn(listed(doubts, metadata.batch), ConvergenceWarning, stacklevel=2)
    columns = table.T[: 2 if simulated_from is None else 4]
    return Evidence(*(each.clone() if metadata.batch else float(each) for each in columns))


def _check(problem: Problem, method: object, draws: object, warmup: object, exact: object) -> None:
    if not isinstance(method, Tempering):
        raise ModelError(
            f"`method` is {method!r}. Pass `AIS()`, `SimulatedTempering()`, `GibbsTempering()` or "
            "`TemperedHMC()`, or leave it out."
        )
    if isinstance(method, AIS) and (draws is not None or warmup is not None):
        raise ModelError("AIS has no `draws` or `warmup`. Set `chains`, or its `temperatures`.")
    if exact is not None and not isinstance(method, AIS):
        raise ModelError("`simulated_from` is for `AIS()`. Leave out one or the other.")
    if isinstance(problem, BlackBox):
        raise ModelError("Evidence needs gradients. Write the model in torch, as a `Simulator`.")
    if isinstance(problem, Density) and problem.constraint is not None:
        raise ModelError(
            "Evidence needs a base whose integral is known, and a general manifold has none. Write "
            "the density in unconstrained coordinates."
        )
    if isinstance(problem, Conditioned) and any(
        o.exact_count for o in problem.observations.values()
    ):
        raise ModelError(
            "Evidence needs positive noise. With none, the posterior lies on a manifold to which "
            "the base gives no mass, so no bridge joins them. Pass a small `noise` to `condition`: "
            "the evidence tends to the model's density at the data as that shrinks."
        )


def _read_exact(given: Any, plan: Plan) -> Tensor:
    inputs, target = as_numbers("simulated_from", given), plan.posterior
    shape = target.metadata.problems, target.input_dim
    if inputs.numel() != math.prod(shape) or not inputs.isfinite().all():
        raise ModelError(
            f"`simulated_from` has shape {tuple(inputs.shape)}, or is not finite. Pass the "
            f"standard-normal inputs that gave the data, {shape[not target.metadata.batch :]}."
        )
    return target.placement.put(inputs.reshape(shape))


def _stderr(shares: Tensor) -> Tensor:
    """Of a log mean, from each chain's relative error. Few chains widen it as Student's t does."""
    count = shares.shape[-1]
    return shares.std(-1) / count**0.5 * float(stdtrit(count - 1, 0.975)) / 1.96


def _by_annealing(
    plan: Plan, method: AIS, exact: Tensor | None, table: Tensor, rng: torch.Generator, bar: tqdm
) -> tuple[dict[int, str], dict[int, str]]:
    metadata = plan.posterior.metadata
    refused, doubts = Refusals(metadata.refused), {}
    for target in plan.groups():
        bridge, reasons = fit_bridge(plan, target, method.base, None, rng, bar)
        refused.update({target.indices[k]: why for k, why in reasons.items()})
        if bridge is None:
            continue
        indices = [index for index in target.indices if index not in refused]
        known = None if exact is None else exact[indices]
        table[indices], variances = _anneal(
            bridge, method.temperatures, plan.chains, known, rng, bar
        )
        for index, variance in zip(indices, variances.tolist(), strict=True):
            if not variance < DEGENERATE:
                doubts[index] = (
                    f"The weights are degenerate: their logarithms have variance {variance:.3g}. "
                    "The estimate is probably too low, by more than its `stderr`. Try more "
                    "`temperatures`, or a `base` that is closer to the posterior."
                )
    refused.require_a_survivor(metadata.problems, metadata.batch)
    return refused, doubts


def _anneal(
    whole: Bridge,
    given: int | None,
    chains: int,
    exact: Tensor | None,
    rng: torch.Generator,
    bar: tqdm,
) -> tuple[Tensor, Tensor]:
    """Rows of the table, and the variances. Problems whose weights are uneven go again, longer."""
    schedule = first_schedule(whole, chains, rng, bar)
    count = min(schedule.first_count, given or MOST_TUNED)
    run = sweep(Particles(whole, chains, rng), schedule.spaced(count), rng, bar)
    schedule, variances = run.schedule, spread(run.log_weights) ** 2
    rows = variances.new_empty(len(variances), 4)
    places = torch.arange(len(variances), device="cpu")
    for _ in range(1 if given else ROUNDS):
        growth = float((variances[places].nanmedian() / AIM).nan_to_num(1.0).clamp(1, MOST_GROWTH))
        count = given or min(math.ceil(growth * count), MOST_TUNED)
        bridge, betas = whole.for_problems(places.tolist()), schedule.spaced(count)
        run = sweep(Particles(bridge, chains, rng), betas, rng, bar)
        log_weights, offset = run.log_weights, bridge.whitened.log_constant
        inside = log_weights.isfinite()
        shifted = offset + inside.double().mean(1).log()
        variances[places] = gap = spread(log_weights) ** 2
        lower = upper = log_weights.where(inside, torch.nan).nanmean(1)
        if exact is not None:
            y = bridge.whitened.base.y(exact[places.to(exact.device)]).repeat_interleave(chains, 0)
            backwards = sweep(Particles(bridge, chains, rng, y), betas.flip(1), rng, bar)
            upper = -backwards.log_weights.mean(1)
            gap = gap.maximum(upper - lower)
        error = _stderr(chains * log_weights.softmax(1))
        rows[places] = torch.stack(
            [offset + run.log_means[:, -1], error, shifted + lower, shifted + upper], 1
        )
        again = (gap > ENOUGH).nonzero()[:, 0]
        if not len(again) or count == MOST_TUNED:
            break
        variances[places[again]] = gap[again]
        places, schedule = places[again], take(run.schedule, again)
    return rows, variances


def _by_chains(run: Run, table: Tensor) -> tuple[dict[int, str], dict[int, str]]:
    stats, doubts = gather(run.parts(), len(table)), {}
    for group in run.groups:
        assert isinstance(group, GibbsChains)
        factor, variance = group.log_factor()
        target, base = (stats[k][group.indices].double().logsumexp(-1) for k in Weights._fields)
        error = _stderr(target.shape[1] * (target.softmax(1) - base.softmax(1)))
        table[group.indices, 0] = factor + target.logsumexp(1) - base.logsumexp(1)
        table[group.indices, 1] = (error**2 + variance).sqrt()
        for index in group.indices:
            lines = Weights(*(stats[name][index] for name in Weights._fields)).complaints()
            if run.is_interrupted:
                made = stats["energy"].shape[-1]
                lines.insert(0, f"Interrupted: this rests on {made} of {run.draws} draws.")
            if lines:
                doubts[index] = " ".join(lines)
    return run.refused, doubts
