"""`evidence`: the normalising constant, with an error bar."""

import math
import warnings
from collections import ChainMap
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.arrays import as_numbers
from dgm_infer.distributed.group import ALONE, ProcessGroup, job_size, join_process_group
from dgm_infer.distributed.meeting import MEETINGS
from dgm_infer.errors import ConvergenceWarning, ModelError, listed, whole_number
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.inference.identity import difference, identity_of
from dgm_infer.inference.loop import Keeping, Run
from dgm_infer.inference.plan import Plan, Request, make_plan
from dgm_infer.inference.sharing import (
    Share,
    own_seed,
    plan_on_own_gpu,
    require_one_call,
    share_of,
    warn_of_shared_gpus,
)
from dgm_infer.randomness import make_rng
from dgm_infer.results.diagnostics import divergence_warnings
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
FEWEST_SHARED = 2  # Chains for each rank, whose schedule comes from their spread.
AFTER_DIVERGENCES = (
    "The estimate may then be too low by more than its `stderr`. Compare it with `AIS()`, or "
    "reparameterise the model."
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate of `log p(observed)`, or of a density's log normalising constant, in nats.

    Each field is a number, or under `batch=True` a CPU tensor `(problem,)`.

    Attributes:
        log_z: The estimate.
        stderr: Its standard error. `log_z ± 1.96 stderr` is a 95% interval.
        lower, upper: Stochastic bounds, whose expectations lie below and above the true value.
            They are `None` unless `evidence` was given `simulated_from`.
    """

    log_z: Any
    stderr: Any
    lower: Any = None
    upper: Any = None


class _Estimates(NamedTuple):
    """By the index of each problem: `Evidence`'s fields, why it has none, and its warning."""

    rows: dict[int, Tensor]
    refused: dict[int, str]
    messages: dict[int, str]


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
    distributed: bool | None = None,
) -> Evidence:
    """Estimate the marginal likelihood of the observations.

    Args:
        problem: A generator conditioned with positive noise, or a `Density` without a constraint.
        method: `AIS()`, the default; `SimulatedTempering()`, `GibbsTempering()` or `TemperedHMC()`.
        chains: The number of chains for each problem. The standard error falls as one over its
            square root.
        draws, warmup: As for `sample`. `AIS` takes neither.
        simulated_from: The standard-normal inputs from which `observed` was simulated,
            `(input_dim,)` or `(problem, input_dim)`. `AIS` then also anneals in reverse, which
            bounds the true value from both sides (Grosse et al. 2015).
        seed, device, dtype, progress, compile: As for `sample`.
        distributed: Whether to divide the work among the ranks of a `torchrun` job, each of which
            gets the whole estimate. By default it is divided if every rank makes the same call
            within 15 seconds.

    >>> from dgm_infer import Density
    >>> found = evidence(Density(lambda x: -x * x / 2, ()), seed=0, progress=False)
    >>> round(found.log_z, 1)  # log √2π
    0.9
    """
    method = AIS() if method is None else method
    _check(method, draws, warmup, simulated_from)
    chains = None if chains is None else whole_number("chains", chains, 2)
    request = Request(
        method,
        chains,
        draws,
        warmup,
        device,
        dtype,
        compile=compile,
        keeps_inputs=not isinstance(method, AIS),
        also_needs=Capability.EVIDENCE,
    )
    seed = None if seed is None else whole_number("seed", seed, 0)
    with derivatives_enabled(), ExitStack() as stack:
        if distributed is not False and job_size() > 1:
            plan = plan_on_own_gpu(problem, request, stack)
        else:
            plan = make_plan(problem, request)
        size = plan.size._replace(chains=chains or max(plan.size.chains, FEWEST_CHAINS))
        plan = plan._replace(size=size)
        stack.enter_context(plan.jit_state.in_use())
        metadata, device = plan.target.metadata, plan.target.placement.device
        exact = None if simulated_from is None else _read_exact(simulated_from, plan.target)
        ranks = _ranks(plan, exact, seed, distributed)
        warn_of_shared_gpus(device, ranks)
        share = share_of(plan, ranks)
        rng = make_rng(None if seed is None else own_seed(seed, ranks), device)
        progress = progress and not ranks.rank
        if isinstance(method, AIS):
            with tqdm(desc="annealing", unit=" stages", disable=not progress) as bar:
                own = _by_annealing(plan, method, exact, share, rng, bar)
        else:
            own = _by_chains(plan, share, rng, progress)
        found = _joined(own, ranks)
        faults = ranks.exchange(plan.target.warning_messages() + plan.jit_state.warnings)
    require_a_survivor(found.refused, metadata.problems, metadata.batch)
    messages = list(dict.fromkeys(message for each in faults for message in each))
    if found.refused:
        messages.append(f"Not estimated. {listed(found.refused, True)}")
    if found.messages:
        messages.append(listed(found.messages, metadata.batch))
    if not ranks.rank:
        plan.jit_state.mention_a_missing_compiler()
        for message in messages:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    table = torch.full((metadata.problems, 4), torch.nan, dtype=torch.float64, device="cpu")
    for index, row in found.rows.items():
        table[index, : len(row)] = row
    columns = table.T[: 2 if simulated_from is None else 4]
    return Evidence(*(each.clone() if metadata.batch else float(each) for each in columns))


def _ranks(
    plan: Plan, exact: Tensor | None, seed: int | None, distributed: bool | None
) -> ProcessGroup:
    """The processes that share this call."""

    def identity() -> dict[str, Any]:
        return identity_of(plan, exact, seed=seed, draws=plan.size.draws)

    if distributed is None:
        if not plan.target.metadata.batch and plan.size.chains < FEWEST_SHARED * job_size():
            return ALONE
        return MEETINGS.group_for(identity, lambda ours, theirs: not difference(ours, theirs))
    ranks = join_process_group() if distributed else ALONE
    if ranks.size > 1:
        require_one_call(identity(), ranks)
        if not plan.target.metadata.batch and plan.size.chains < FEWEST_SHARED * ranks.size:
            raise ModelError(
                f"There are {ranks.size} ranks. Ask for at least {FEWEST_SHARED} `chains` for each."
            )
    return ranks


def _joined(own: _Estimates, ranks: ProcessGroup) -> _Estimates:
    """The estimates of all ranks."""
    by_field = zip(*ranks.exchange(list(own)), strict=True)
    return _Estimates(*(dict(sorted(ChainMap(*parts).items())) for parts in by_field))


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
    plan: Plan, method: AIS, exact: Tensor | None, share: Share, rng: torch.Generator, bar: tqdm
) -> _Estimates:
    """The estimates of this rank's problems, by annealed importance sampling."""
    found = _Estimates({}, dict(plan.target.metadata.refused), {})
    sharers = share.sharers
    options = StartOptions(share.chains, plan.size.draws, None, sharers.share, bar)
    for target in plan.target.groups(share.indices):
        evaluate = likelihood_evaluator(target)
        bridge, reasons = fit_bridge(target, evaluate, method.base, options, rng)
        reasons = dict(ChainMap(*sharers.exchange(reasons)))
        found.refused.update({target.indices[k]: why for k, why in reasons.items()})
        if bridge is None or len(reasons) == len(target.indices):
            continue
        indices = bridge.target.indices
        known = None if exact is None else exact[indices]
        rows, variances = annealed_evidence(
            bridge, method.temperatures, share.chains, known, rng, bar, sharers
        )
        found.rows.update(zip(indices, rows, strict=True))
        for index, variance in zip(indices, variances.tolist(), strict=True):
            if not variance < DEGENERATE:
                found.messages[index] = (
                    f"The weights are degenerate: their logarithms have variance {variance:.3g}. "
                    "The estimate is probably too low, by more than its `stderr`. Try more "
                    "`temperatures`, or a `base` that is closer to the posterior."
                )
    return found


def _by_chains(plan: Plan, share: Share, rng: torch.Generator, progress: bool) -> _Estimates:
    """The estimates of this rank's problems, from tempered chains."""
    only_weights = Keeping(columns=lambda draw: {})
    run = Run(plan, rng, progress, only_weights, share).run(None)
    found, sharers = _Estimates({}, run.refused, {}), share.sharers
    for group, (indices, stats) in zip(run.groups, run.parts(), strict=True):
        kernel: Any = group.kernel
        factor, variance = kernel.log_factor(group.state, share.chains, rng)
        variance = sharers.total(sharers.share**2 * variance)
        # Each rank has a base of its own, and so a factor of its own for its chains.
        factors = torch.cat(sharers.exchange(factor[:, None].repeat(1, share.chains)), dim=1)
        made = min(sharers.exchange(stats["energy"].shape[-1]))
        weights = Weights(
            *(torch.cat(sharers.exchange(stats[k][..., :made]), dim=1) for k in Weights._fields)
        )
        target, base = (each.double().logsumexp(-1) for each in weights)
        target = target + factors
        error = standard_error(target.shape[1] * (target.softmax(1) - base.softmax(1)))
        columns = target.logsumexp(1) - base.logsumexp(1), (error**2 + variance).sqrt()
        found.rows.update(zip(indices, torch.stack(columns, dim=1), strict=True))
        diverged = sharers.average(stats["diverging"].double().mean((1, 2)))
        for place, index in enumerate(indices):
            lines = Weights(*(each[place] for each in weights)).warning_messages()
            lines += divergence_warnings(float(diverged[place]), AFTER_DIVERGENCES)
            if made < run.draws:
                lines.insert(0, f"Interrupted: this rests on {made} of {run.draws} draws.")
            if lines:
                found.messages[index] = " ".join(lines)
    return found
