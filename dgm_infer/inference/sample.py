"""`sample`: share out a plan, run it, and gather the result."""

import os
import secrets
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.distributed import ProcessGroup, join_process_group, own_gpu
from dgm_infer.errors import ConvergenceWarning, FitWarning, ModelError, listed, whole_number
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.inference.gathering import gathered
from dgm_infer.inference.loop import Keeping, Run
from dgm_infer.inference.plan import BROKEN, Plan, Request
from dgm_infer.randomness import make_rng
from dgm_infer.results.checkpoints.file import Checkpoint
from dgm_infer.results.checkpoints.identity import difference, identity_of
from dgm_infer.results.checkpoints.lock import sole_writer
from dgm_infer.results.diagnostics import complaints
from dgm_infer.results.result import Result
from dgm_infer.results.variables import chosen_columns
from dgm_infer.run.kinds import start_chains
from dgm_infer.run.planning import Problem, make_plan
from dgm_infer.samplers.described import described, rebuilt
from dgm_infer.samplers.gradient_free import FromPrior
from dgm_infer.samplers.settings import Sampler
from dgm_infer.smc.start import read_init
from dgm_infer.storage import as_path
from dgm_infer.targets.conditioned.posterior import Posterior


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
) -> Result:
    """Draw from the posterior, with all chains in one batch.

    Ctrl-C while sampling returns the draws so far. Before the first draw, it interrupts as usual.

    Args:
        problem: What `condition` returned, a `Density` or a `BlackBox`.
        sampler: Such as `HMC()` or `ConstrainedHMC()`. `None` picks the fastest that is exact.
        chains: For each problem. The default suits the sampler and the model's size, and is
            shared out over a batch, down to 4 each.
        draws: Draws kept from each chain. The default suits the sampler: 500 for `HMC`.
        warmup: Tuning iterations. The default suits the sampler, and is more with under 16 chains.
        seed: The same seed gives the same draws on the same machine. `None` takes a fresh one.
        init: Standard-normal inputs, `(input_dim,)`, `(chains, input_dim)` or for a batch
            `(problem, chains, input_dim)`, to start from in place of annealing from the prior.
            For a `Density` or a `BlackBox`, one value of its variable or one for each chain.
        device: By default, the model's.
        dtype: By default the model's, but float64 where the noise is zero or very small.
        progress: Whether to show the choice of sampler and progress bars, on standard error.
        checkpoint: A file to save to every few seconds. The same call goes on from it, to the
            draws of an unbroken run. With more `draws` it extends the run. One run at a time
            may use the file.
        compile: Whether to compile the steps. By default, once the run is long enough to repay it.
            `False` runs the model in plain eager torch.
        thin: Transitions for each draw that is kept.
        variables: The names of the only variables to keep. The inputs are then not kept.
        distributed: Whether the ranks of a `torchrun` job share the run. All must then make the
            same call, and all get the whole result.

    >>> from dgm_infer import Simulator, condition
    >>> ring = condition(Simulator(lambda u: u.square().sum(), {"u": (2,)}), 1.0)
    >>> result = sample(ring, chains=8, draws=200, seed=0, progress=False)
    >>> bool((result["u"].norm(dim=-1) - 1).abs().max() < 1e-8)
    True
    """
    ranks, keeping = (
        join_process_group() if distributed else ProcessGroup(),
        Keeping(whole_number("thin", thin, 1)),
    )
    seed = None if seed is None else whole_number("seed", seed, 0)
    progress = progress and not ranks.rank
    with ExitStack() as stack:
        if checkpoint is not None:
            path = as_path("checkpoint", checkpoint)
            own = Path(f"{path}.rank{ranks.rank}") if ranks.rank else path
            stack.enter_context(sole_writer(own))
            keeping = keeping._replace(checkpoint=Checkpoint(own))
        stack.enter_context(derivatives_enabled())
        request = Request(sampler, chains, draws, warmup, device, dtype, init, compile)
        plan = make_plan(problem, request._replace(keeps_inputs=variables is None))
        if ranks.size > 1 and device is None and plan.posterior.placement.device.type == "cuda":
            plan = make_plan(problem, plan.request._replace(device=own_gpu()))
        if keeping.checkpoint and keeping.checkpoint.header:
            plan = _as_stored(problem, plan, keeping.checkpoint.header["identity"])
        stack.enter_context(plan.jit_state.in_use())
        if thin > 1 and isinstance(plan.settings, FromPrior):
            raise ModelError(
                "These draws are no chain, so there is nothing to `thin`. Leave it out."
            )
        names = [variables] if isinstance(variables, str) else variables and list(variables)
        if names is not None:
            keeping = keeping._replace(columns=chosen_columns(plan, names))
        inputs = None if init is None else read_init(init, plan.chains, plan.posterior)
        seed = _agreed_seed(plan, inputs, seed, names, keeping, ranks)
        if progress and sampler is None:
            tqdm.write(f"Using {type(plan.settings).__name__}: {plan.reason}.", file=sys.stderr)
        plan, run = _run_own_part(plan, inputs, seed, progress, keeping, ranks)
        result, messages = gathered(plan, run, ranks)
    if not ranks.rank:
        if poor := {index: fit.message for index, fit in result._fits.items() if not fit.ok}:
            warnings.warn(listed(poor, result._metadata.batch), FitWarning, stacklevel=2)
        for message in messages + complaints(result):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _as_stored(problem: Problem, plan: Plan, identity: dict[str, Any]) -> Plan:
    """`plan`, with a checkpoint's precision and sampler where the call left them open.

    Another release may have chosen them differently.
    """
    request, changes = plan.request, dict[str, Any]()
    if request.dtype is None and identity["dtype"] != str(plan.posterior.placement.dtype):
        changes["dtype"] = torch.float32 if "32" in identity["dtype"] else torch.float64
    if request.sampler is None and identity["sampler"] != described(plan.settings):
        changes["sampler"] = rebuilt(identity["sampler"])
    if changes:
        with suppress(ModelError):  # It is another problem's checkpoint, which is refused later.
            return make_plan(problem, request._replace(**changes))
    return plan


def _agreed_seed(
    plan: Plan,
    init: Tensor | None,
    seed: int | None,
    names: Any,
    keeping: Keeping,
    ranks: ProcessGroup,
) -> int:
    """The seed, once the checkpoint and the other ranks are seen to be of this run."""
    checkpoint = keeping.checkpoint
    stored = checkpoint and checkpoint.header
    if seed is None:
        seed = ranks.exchange(stored["identity"]["seed"] if stored else secrets.randbits(63))[0]
    if checkpoint is None and ranks.size == 1:
        return seed
    identity = identity_of(
        plan, init, seed=seed, thin=keeping.thin, variables=names, ranks=ranks.size
    )
    for rank, theirs in enumerate(ranks.exchange(identity)):
        if cause := difference(identity, theirs):
            raise ModelError(
                f"Rank {rank} has {cause}. Make the same call on every rank, with seeded models "
                "and data, or pass `distributed=False` for separate runs."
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
    """Ranks split a batch by its problems, and a lone problem by its chains."""
    target, sharers, checkpoint = plan.posterior, ProcessGroup(), keeping.checkpoint
    own = plan
    if ranks.size > 1:
        seed = int(np.random.SeedSequence(seed).generate_state(1)[0]) + ranks.rank
        if isinstance(target, Posterior) and target.metadata.batch:
            own = plan._replace(
                problems=[target.indices[k] for k in ranks.part(len(target.indices))]
            )
        elif plan.chains < ranks.size:
            raise ModelError(f"There are {ranks.size} ranks. Ask for at least as many `chains`.")
        else:
            part, sharers = ranks.part(plan.chains), ranks
            own, target.share = plan._replace(chains=len(part)), len(part) / plan.chains
            init = None if init is None else init[:, part.start : part.stop]

    def run(plan: Plan) -> Run:
        rng = make_rng(seed, target.placement.device)
        start = partial(start_chains, plan, init, rng, progress)
        return Run(plan, start, rng, progress, keeping, sharers)

    if not (checkpoint and checkpoint.header["dense"]):
        try:
            return plan, run(own)
        except StructureBroken as error:
            if sharers.size > 1:
                raise ModelError(f"On one rank {BROKEN}. Pass `distributed=False`.") from error
        if progress:
            tqdm.write(f"Starting again: {BROKEN}.", file=sys.stderr)
        if checkpoint:
            checkpoint.begin(checkpoint.header | {"dense": True})
    own = own.without_structure()
    return plan._replace(reason=own.reason), run(own)
