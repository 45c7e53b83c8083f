"""Find out whether all ranks are making one call, without hanging if some never make it."""

import functools
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch.distributed as dist

from dgm_infer.distributed.group import ALONE, TIMEOUT, ProcessGroup, job_size
from dgm_infer.storage import packed, unpacked

PATIENCE, PAUSE = 15.0, 0.01  # Seconds: to wait for the other ranks, and between looks.
TOGETHER, APART = "together", "apart"


class Meetings:
    """A process's attempts to meet the other ranks. After one has failed, it makes no more."""

    def __init__(self) -> None:
        self._count = 0
        self._has_failed = False

    def group_for(self, call: Callable[[], Any], are_alike: Callable[..., bool]) -> ProcessGroup:
        """All ranks, if each soon describes its `call` and those `are_alike`; else `ALONE`."""
        if self._has_failed or job_size() == 1 or not dist.is_gloo_available():
            return ALONE
        self._count += 1
        description, verdict = call(), None
        with suppress(dist.DistError):  # The rank that held the store may have finished.
            if (place := _place_in_job()) is not None:
                shared, rank, size = place
                restarts = os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)
                store = dist.PrefixStore(f"dgm_infer/{restarts}/{self._count}", shared)
                verdict = _verdict(store, rank, size, description, are_alike)
        if verdict != TOGETHER:
            self._has_failed = True
            return ALONE
        # Not the default group, which the user's program may yet want to make.
        return ProcessGroup(rank, size, gloo=dist.ProcessGroupGloo(store, rank, size, TIMEOUT))


MEETINGS = Meetings()


def _verdict(store: Any, rank: int, size: int, call: Any, are_alike: Callable[..., bool]) -> str:
    """Whether the ranks go on together. The first to decide does so for all."""
    keys = [f"call of rank {each}" for each in range(size)]
    store.set(keys[rank], packed(call))
    verdict = APART
    for _ in range(round(PATIENCE / PAUSE)):
        if store.check(keys):
            if all(are_alike(call, unpacked(store.get(key))) for key in keys):
                verdict = TOGETHER
            break
        time.sleep(PAUSE)
    return store.compare_set("verdict", "", verdict).decode()


def _place_in_job() -> tuple[Any, int, int] | None:
    """A key-value store that all ranks share, with this rank and their number."""
    if (world := dist.group.WORLD) is not None:
        return world.get_group_store(), dist.get_rank(), dist.get_world_size()
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return None
    return _torchrun_store(), int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


@functools.cache
def _torchrun_store() -> Any:
    address, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    return dist.TCPStore(address, port, is_master=False)
