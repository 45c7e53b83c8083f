"""`evidence`: the normalising constant, with an error bar."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ConvergenceWarning, ModelError, listed, whole_number
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.inference.loop import Keeping, Run
from dgm_infer.inference.plan import Plan, Request, make_plan
from dgm_infer.randomness import make_rng
from dgm_infer.results.trace import gather
from dgm_infer.results.weights import Weights
from dgm_infer.samplers.tempering.ais import annealed_evidence, standard_error
from dgm_infer.samplers.tempering.bridge import likelihood_evaluator
from dgm_infer.samplers.tempering.pilot import fit_bridge
from dgm_infer.samplers.tempering.samplers import AIS, Tempering
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target
from dgm_infer.targets.problem import Capability, Problem, require_a_survivor

DEGENERATE = 2.0  # The variance of the log weights from which the estimate is not trusted.
FEWEST_CHAINS = 16  # By default, since the error bar comes from their spread.


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate of `log p(observed)`, or of a density's log normalising constant, in nats.

    Each field is a number, or under `batch=True` a CPU tensor `(problem,)`.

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
        draws, warmup: For every method but `AIS`.
        simulated_from: The inputs from which `observed` was simulated, `(input_dim,)` or
            `(problem, input_dim)`. `AIS` then also runs backwards (Grosse et al. 2015).
        seed, device, dtype, progress, compile: As for `sample`.

    >>> from dgm_infer import Density
    >>> found = evidence(Density(lambda x: -x * x / 2, ()), seed=0, progress=False)
    >>> round(found.log_z, 1)  # log √2π
    0.9
    """
    method = AIS() if method is None else method
    _check(method, draws, warmup, simulated_from)
    chains = None if chains is None else whole_number("chains", chains, 2)
    request = Request(method, chains, draws, warmup, device, dtype, compile=compile)
    request = request._replace(keeps_inputs=not isinstance(method, AIS))
    with derivatives_enabled():
        plan = make_plan(problem, request._replace(also_needs=Capability.EVIDENCE))
        size = plan.size._replace(chains=chains or max(plan.size.chains, FEWEST_CHAINS))
        plan = plan._replace(size=size)
        metadata = plan.target.metadata
        rng = make_rng(seed, plan.target.placement.device)
        table = torch.full((metadata.problems, 4), torch.nan, dtype=torch.float64, device="cpu")
        with plan.jit_state.in_use():
            if isinstance(method, AIS):
                exact = None if simulated_from is None else _read_exact(simulated_from, plan.target)
                with tqdm(desc="annealing", unit=" stages", disable=not progress) as bar:
                    refused, messages = _by_annealing(plan, method, exact, table, rng, bar)
            else:
                refused, messages = _by_chains(plan, table, rng, progress)
    for message in plan.target.warning_messages() + plan.jit_state.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if refused:
        warnings.warn(f"Not estimated. {listed(refused, True)}", ConvergenceWarning, stacklevel=2)
    if messages:
        warnings.warn(listed(messages, metadata.batch), ConvergenceWarning, stacklevel=2)
    columns = table.T[: 2 if simulated_from is None else 4]
    return Evidence(*(each.clone() if metadata.batch else float(each) for each in columns))


def _check(method: object, draws: object, warmup: object, exact: object) -> None:
    if not isinstance(method, Tempering):
        raise ModelError(
            f"`method` is {method!r}. Pass `AIS()`, `SimulatedTempering()`, `GibbsTempering()` or "
            "`TemperedHMC()`, or leave it out."
        )
    if isinstance(method, AIS) and (draws is not None or warmup is not None):
        raise ModelError("AIS has no `draws` or `warmup`. Set `chains`, or its `temperatures`.")
    if exact is not None and not isinstance(method, AIS):
        raise ModelError("`simulated_from` is for `AIS()`. Leave out one or the other.")


def _read_exact(given: Any, target: Target) -> Tensor:
    inputs = as_numbers("simulated_from", given)
    shape = target.metadata.problems, target.input_dim
    if inputs.numel() != math.prod(shape) or not inputs.isfinite().all():
        raise ModelError(
            f"`simulated_from` has shape {tuple(inputs.shape)}, or is not finite. Pass the "
            f"standard-normal inputs that gave the data, {shape[not target.metadata.batch :]}."
        )
    return target.placement.put(inputs.reshape(shape))


def _by_annealing(
    plan: Plan, method: AIS, exact: Tensor | None, table: Tensor, rng: torch.Generator, bar: tqdm
) -> tuple[dict[int, str], dict[int, str]]:
    """Put `Evidence`'s fields in `table` `(problem, 4)`. Gives refusals and warnings by index."""
    metadata, chains = plan.target.metadata, plan.size.chains
    refused = dict(metadata.refused)
    messages = {}
    options = StartOptions(chains, plan.size.draws, None, 1.0, bar)
    for target in plan.target.groups(plan.target.indices):
        evaluate = likelihood_evaluator(target)
        bridge, reasons = fit_bridge(target, evaluate, method.base, options, rng)
        refused |= {target.indices[k]: why for k, why in reasons.items()}
        if bridge is None:
            continue
        indices = bridge.target.indices
        known = None if exact is None else exact[indices]
        rows, variances = annealed_evidence(bridge, method.temperatures, chains, known, rng, bar)
        table[indices] = rows
        for index, variance in zip(indices, variances.tolist(), strict=True):
            if not variance < DEGENERATE:
                messages[index] = (
                    f"The weights are degenerate: their logarithms have variance {variance:.3g}. "
                    "The estimate is probably too low, by more than its `stderr`. Try more "
                    "`temperatures`, or a `base` that is closer to the posterior."
                )
    require_a_survivor(refused, metadata.problems, metadata.batch)
    return refused, messages


def _by_chains(
    plan: Plan, table: Tensor, rng: torch.Generator, progress: bool
) -> tuple[dict[int, str], dict[int, str]]:
    """Fill in `table` from tempered chains. Returns the refusals and the warnings, by index."""
    only_weights = Keeping(columns=lambda draw: {})
    run = Run(plan, rng, progress, only_weights).run(None)
    stats = gather(run.parts(), len(table))
    messages = {}
    for group in run.groups:
        kernel: Any = group.kernel
        factor, variance = kernel.log_factor(group.state, plan.size.chains, rng)
        target, base = (stats[k][group.indices].double().logsumexp(-1) for k in Weights._fields)
        error = standard_error(target.shape[1] * (target.softmax(1) - base.softmax(1)))
        table[group.indices, 0] = factor + target.logsumexp(1) - base.logsumexp(1)
        table[group.indices, 1] = (error**2 + variance).sqrt()
        for index in group.indices:
            lines = Weights(*(stats[name][index] for name in Weights._fields)).warning_messages()
            if run.is_interrupted:
                made = stats["energy"].shape[-1]
                lines.insert(0, f"Interrupted: this rests on {made} of {run.draws} draws.")
            if lines:
                messages[index] = " ".join(lines)
    return run.refused, messages
