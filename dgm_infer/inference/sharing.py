"""How the ranks of a job divide a run: their GPUs, their seeds, and their chains or problems."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from dgm_infer.distributed.gpus import as_current, hardware_name, own_gpu
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.inference.identity import difference
from dgm_infer.inference.plan import Plan, Request, make_plan
from dgm_infer.targets.problem import Problem


class Share(NamedTuple):
    """The part of a run that falls to this rank.

    Attributes:
        indices, chains: Its problems, and its chains of each.
        sharers: The processes that hold those problems' other chains, and so share their warm-up.
        ranks: All processes of the run.
    """

    indices: Sequence[int]
    chains: int
    sharers: ProcessGroup = ALONE
    ranks: ProcessGroup = ALONE


def share_of(plan: Plan, ranks: ProcessGroup) -> Share:
    """Ranks split a batch by its problems, and a lone problem by its chains."""
    indices, chains = plan.target.indices, plan.size.chains
    if ranks.size == 1:
        return Share(indices, chains)
    if plan.target.metadata.batch:
        return Share([indices[k] for k in ranks.part(len(indices))], chains, ALONE, ranks)
    if chains < ranks.size:
        raise ModelError(f"There are {ranks.size} ranks. Ask for at least as many `chains`.")
    own = len(ranks.part(chains))
    return Share(indices, own, ranks._replace(share=own / chains), ranks)


def own_seed(seed: int, ranks: ProcessGroup) -> int:
    """A seed for this rank alone, from the `seed` of all."""
    if ranks.size == 1:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1)[0]) + ranks.rank


def plan_on_own_gpu(problem: Problem, request: Request, stack: ExitStack) -> Plan:
    """The plan of one rank among several. Unless `device` has an index, a GPU is the rank's own.

    That GPU is the current one until `stack` closes.
    """
    named = None
    with suppress(RuntimeError, TypeError):  # Planning explains a device that cannot be read.
        named = torch.device(request.device)  # type: ignore[arg-type]
    if named is not None and named.type != "cpu" and named.index is None:
        request = request._replace(device=own_gpu(named.type))
    plan = make_plan(problem, request)
    device = plan.target.placement.device
    if request.device is None and device.type != "cpu" and own_gpu(device.type) != device:
        plan = make_plan(problem, request._replace(device=own_gpu(device.type)))
    stack.enter_context(as_current(plan.target.placement.device))
    return plan


def require_one_call(identity: dict[str, Any], ranks: ProcessGroup) -> None:
    """Refuse to go on unless every rank has this `identity`."""
    for rank, theirs in enumerate(ranks.exchange(identity)):
        if cause := difference(identity, theirs):
            raise ModelError(
                f"Rank {rank} has {cause}. Make the same call on every rank, with seeded models "
                "and data, or pass `distributed=False` for separate runs."
            )


def warn_of_shared_gpus(device: torch.device, ranks: ProcessGroup) -> None:
    """Say, on the first rank, if there are more ranks than GPUs."""
    if device.type == "cpu" or ranks.size == 1:
        return
    if (count := len(set(ranks.exchange(hardware_name(device))))) < ranks.size and not ranks.rank:
        warnings.warn(
            f"{ranks.size} ranks share {count} GPU(s). Ranks on one GPU take turns and divide its "
            "memory, so the run is no faster and may not fit. Start one rank for each GPU, with "
            "`torchrun --nproc-per-node=gpu`.",
            RuntimeWarning,
            stacklevel=3,
        )
