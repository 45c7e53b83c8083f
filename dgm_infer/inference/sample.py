"""`sample`: share out a plan, run it, and gather the result."""

import os
import secrets
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.arrays import as_numbers
from dgm_infer.distributed.group import ALONE, ProcessGroup, join_process_group
from dgm_infer.errors import ConvergenceWarning, FitWarning, ModelError, listed, whole_number
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.inference.gathering import gathered
from dgm_infer.inference.goal import Goal
from dgm_infer.inference.identity import difference, identity_of
from dgm_infer.inference.loop import Keeping, Run
from dgm_infer.inference.plan import Plan, Request, make_plan
from dgm_infer.inference.sharing import (
    own_seed,
    plan_on_own_gpu,
    require_one_call,
    share_of,
    warn_of_shared_gpus,
)
from dgm_infer.randomness import make_rng
from dgm_infer.results.checkpoints.file import Checkpoint, sole_writer
from dgm_infer.results.diagnostics import convergence_warnings
from dgm_infer.results.result import Result
from dgm_infer.results.variables import chosen_columns
from dgm_infer.samplers.base import Sampler, deserialised
from dgm_infer.storage import as_path
from dgm_infer.targets.problem import Problem

MOST_CHANGES = 2  # Of a plan: from solving for the noise to a manifold, and then to a dense one.


def sample(
    problem: Problem,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    init: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    compile: bool | None = None,
    thin: int = 1,
    variables: str | Sequence[str] | None = None,
    distributed: bool = True,
    ess: float | None = None,
    seconds: float | None = None,
) -> Result:
    """Draw samples from a posterior, running all chains as one batch.

    Ctrl-C during sampling returns the draws made so far. Before the first draw it raises
    `KeyboardInterrupt` as usual.

    Args:
        problem: The result of `condition`, a `Density` or a `BlackBox`.
        sampler: A sampler such as `HMC()` or `ConstrainedHMC()`. `None` picks the fastest exact
            sampler for the problem; a `BlackBox` has only approximate ones.
        chains: The number of chains for each problem. The default depends on the sampler, the
            model and the device, and is divided among the problems of a batch, down to 4 each.
        draws: The number of draws to keep from each chain. The default depends on the sampler, and
            is 500 for `HMC`. With `ess` or `seconds` it is an upper limit, with a far higher
            default.
        warmup: The number of tuning iterations. The default depends on the sampler, and is higher
            with fewer than 16 chains.
        seed: The random seed, or `None` for a new one. The same seed gives the same draws on the
            same machine; on a GPU, only under `torch.use_deterministic_algorithms(True)`.
        init: Initial states, in place of annealing from the prior. For a generator these are its
            standard-normal inputs: `(input_dim,)`, `(chains, input_dim)`, or for a batch
            `(problem, chains, input_dim)`. For a `Density` or a `BlackBox`, give one value of its
            variable, or one for each chain.
        device: The device to sample on. The default is the model's.
        dtype: The precision to sample in. The default is the model's, or float64 if the noise is
            zero or very small.
        progress: Whether to show the choice of sampler and progress bars, on standard error.
        checkpoint: A file to which the run is saved every few seconds. Repeating the call resumes
            from it, and gives the same draws as an uninterrupted run. Repeating it with more
            `draws` extends the run. Only one run at a time may use the file.
        compile: Whether to compile the sampler's steps. By default they are compiled once the run
            is long enough for that to save time. `False` runs the model in eager torch.
        thin: Keep one draw for every `thin` transitions.
        variables: The names of the variables to keep. If given, all other variables and
            `result.inputs` are discarded.
        distributed: Whether to divide the run among the ranks of a `torchrun` job. Every rank must
            then make the same call, and every rank gets the whole result.
        ess: Sample until every variable has this bulk effective sample size and an R-hat under
            1.02, and warn if that is not reached. The default number of chains is then chosen to
            reach it soonest.
        seconds: A time limit, which is divided among initialisation, warm-up and sampling. The
            draws made by then are returned, so they depend on the machine's speed as well as on
            the seed.

    >>> from dgm_infer import Simulator, condition
    >>> ring = condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    >>> result = sample(ring, chains=8, draws=200, seed=0, progress=False)
    >>> bool((result["u"].norm(dim=-1) - 1).abs().max() < 1e-8)
    True
    """
    goal = Goal.of(ess, seconds)
    ranks = join_process_group() if distributed else ALONE
    keeping = Keeping(whole_number("thin", thin, 1))
    seed = None if seed is None else whole_number("seed", seed, 0)
    progress = progress and not ranks.rank
    names = [variables] if isinstance(variables, str) else variables and list(variables)
    request = Request(
        sampler, chains, draws, warmup, device, dtype, init, compile, names is None, goal=goal
    )
    with ExitStack() as stack:
        if checkpoint is not None:
            path = as_path("checkpoint", checkpoint)
            own = Path(f"{path}.rank{ranks.rank}") if ranks.rank else path
            stack.enter_context(sole_writer(own))
            keeping = keeping._replace(checkpoint=Checkpoint(own))
        stack.enter_context(derivatives_enabled())
        plan = _plan(problem, request, keeping.checkpoint, ranks, stack)
        stack.enter_context(plan.jit_state.in_use())
        if thin > 1 and not plan.sampler.is_markov_chain:
            raise ModelError(
                f"`thin` is for Markov chains, and {type(plan.sampler).__name__} does not run any. "
                "Leave it out."
            )
        if names is not None:
            columns = chosen_columns(plan.target, names, plan.size.chains * plan.size.draws)
            keeping = keeping._replace(columns=columns)
        inputs = _read_init(plan)
        seed = _agreed_seed(plan, inputs, seed, names, keeping, ranks)
        warn_of_shared_gpus(plan.target.placement.device, ranks)
        if progress and sampler is None:
            tqdm.write(f"Using {type(plan.sampler).__name__}: {plan.reason}.", file=sys.stderr)
        plan, run = _run_own_part(plan, inputs, seed, progress, keeping, ranks)
        result, messages = gathered(plan, run, ranks)
    if not ranks.rank:
        plan.jit_state.mention_a_missing_compiler()
        if poor := {index: fit.message for index, fit in result._fits.items() if not fit.ok}:
            warnings.warn(listed(poor, result._metadata.batch), FitWarning, stacklevel=2)
        for message in messages + convergence_warnings(result):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _plan(
    problem: Problem,
    request: Request,
    checkpoint: Checkpoint | None,
    ranks: ProcessGroup,
    stack: ExitStack,
) -> Plan:
    """The plan, with a checkpoint's choices where the call left them open.

    The release that wrote the checkpoint may have had other defaults.
    """
    stored: Any = checkpoint.header["identity"] if checkpoint and checkpoint.header else {}
    left_open = [k for k in ("chains", "warmup", "draws") if getattr(request, k) is None]
    request = request._replace(**{name: stored.get(name) for name in left_open})
    if ranks.size > 1:
        plan = plan_on_own_gpu(problem, request, stack)
    else:
        plan = make_plan(problem, request)
    changes: dict[str, Any] = {}
    if stored and request.sampler is None and stored["sampler"] != plan.sampler.serialised():
        changes["sampler"] = deserialised(stored["sampler"])
    # Another sampler may have another default precision.
    is_other = stored and stored["dtype"] != str(plan.target.placement.dtype)
    if request.dtype is None and (is_other or changes):
        changes["dtype"] = torch.float32 if "32" in stored["dtype"] else torch.float64
    if changes:
        with suppress(ModelError):  # It is another problem's checkpoint, which is refused later.
            return make_plan(problem, plan.request._replace(**changes))
    return plan


def _read_init(plan: Plan) -> Tensor | None:
    """The user's starting inputs, if any, as `(problem, chains, d)` for the whole batch."""
    if (init := plan.request.init) is None:
        return None
    target, chains = plan.target, plan.size.chains
    inputs, size = target.inputs_at(as_numbers("init", init)), target.input_dim
    count, batch = target.metadata.problems, target.metadata.batch
    leading = [(chains,), *([(count, chains), (count, 1)] if batch else [])]
    for axes in [(), *leading]:
        if inputs.shape[: len(axes)] == axes and inputs.shape[len(axes) :].numel() == size:
            inputs = inputs.reshape(*axes, size).expand(count, chains, size)
            return target.placement.put(inputs.contiguous())
    are_normal = target.has_prior and target.draws_are_inputs
    what = "the generator's standard-normal inputs" if are_normal else "points"
    raise ModelError(
        f"`init` has shape {tuple(inputs.shape)}. Pass {what}, as ({size},) or, for {chains} "
        f"chains, {(*leading[batch], size)}."
    )


def _agreed_seed(
    plan: Plan,
    init: Tensor | None,
    seed: int | None,
    names: Any,
    keeping: Keeping,
    ranks: ProcessGroup,
) -> int:
    """The run's seed. Raises if the checkpoint or another rank belongs to a different call."""
    checkpoint = keeping.checkpoint
    stored = checkpoint and checkpoint.header
    if seed is None:
        seed = ranks.exchange(stored["identity"]["seed"] if stored else secrets.randbits(63))[0]
    if checkpoint is None and ranks.size == 1:
        return seed
    identity = identity_of(
        plan, init, seed=seed, thin=keeping.thin, variables=names, ranks=ranks.size
    )
    require_one_call(identity, ranks)
    if len({str(each) for each in ranks.exchange(list(plan.request.goal[:2]))}) > 1:
        raise ModelError(
            "The ranks differ in `ess` or `seconds`. Make the same call on every rank."
        )
    if checkpoint and not stored:
        checkpoint.begin({"identity": identity, "dense": False})
    if checkpoint and stored and (cause := difference(identity, stored["identity"])):
        raise ModelError(
            f"The checkpoint {checkpoint.path} is from a run with {cause}. It was left as it is. "
            "Repeat that run's call, or give another path."
        )
    return seed


def _run_own_part(
    plan: Plan,
    init: Tensor | None,
    seed: int,
    progress: bool,
    keeping: Keeping,
    ranks: ProcessGroup,
) -> tuple[Plan, Run]:
    """Run this rank's share, and return the plan that it finally followed with the run.

    On `StructureBroken` it restarts with a more general plan. A checkpoint counts those restarts
    under `"dense"`.
    """
    checkpoint = keeping.checkpoint
    earlier = int(checkpoint.header["dense"]) if checkpoint else 0
    for changes in range(MOST_CHANGES + 1):
        share = share_of(plan, ranks)
        if changes >= earlier:
            part = share.sharers.part(plan.size.chains)
            inputs = None if init is None else init[:, part.start : part.stop]
            rng = make_rng(own_seed(seed, ranks), plan.target.placement.device)
            try:
                return plan, Run(plan, rng, progress, keeping, share).run(inputs)
            except StructureBroken as error:
                if share.sharers.size > 1 or (ranks.size > 1 and plan.request.goal.is_set):
                    message = f"On one rank {plan.why_broken}. Pass `distributed=False`."
                    raise ModelError(message) from error
            if progress:
                tqdm.write(f"Starting again: {plan.why_broken}.", file=sys.stderr)
            if checkpoint:
                checkpoint.begin(checkpoint.header | {"dense": changes + 1})
            plan.jit_state.restore({})
        plan = plan.without_structure()
        init = _read_init(plan)  # The new target may have more inputs.
    raise AssertionError("a plan with dense Jacobians has no structure to break")
