"""The processes of a `torchrun` job, and the pooling of their warm-up."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from dgm_infer.storage import packed, unpacked

PATIENCE = timedelta(hours=24)  # Ranks sample without meeting, and one may finish long before.
_SHARE: ContextVar[float | None] = ContextVar("share", default=None)


class ProcessGroup(NamedTuple):
    """This process's place. The default is a process alone."""

    rank: int = 0
    size: int = 1

    def part(self, count: int) -> range:
        """Its share of `count` things."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    def exchange(self, tree: Any) -> list[Any]:
        """What each rank gave, as `storage` packs it."""
        if self.size == 1:
            return [tree]
        own = torch.frombuffer(bytearray(packed(tree)), dtype=torch.uint8)
        lengths = torch.zeros(self.size, dtype=torch.int64, device="cpu")
        lengths[self.rank] = len(own)
        trees = []
        for rank, length in enumerate(_summed(lengths).tolist()):
            data = (own if rank == self.rank else own.new_empty(length)).to(_wire())
            dist.broadcast(data, rank)
            trees.append(tree if rank == self.rank else unpacked(data.cpu().numpy().tobytes()))
        return trees


def join_process_group() -> ProcessGroup:
    """The default process group, which is made here if `torchrun` started the process."""
    if not dist.is_available():
        return ProcessGroup()
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
            return ProcessGroup()
        has_gpus = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("nccl" if has_gpus else "gloo", timeout=PATIENCE)
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return ProcessGroup(dist.get_rank(), dist.get_world_size())


def own_gpu() -> torch.device:
    """This rank's, on its machine."""
    index = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
    return torch.device("cuda", index % torch.cuda.device_count())


def _wire() -> torch.device:
    return torch.device("cpu") if "gloo" in dist.get_backend() else own_gpu()


def _summed(values: Tensor) -> Tensor:
    total = values.to(_wire(), copy=True).contiguous()
    dist.all_reduce(total)
    return total.to(values.device)


@contextmanager
def pooling(share: float | None) -> Iterator[None]:
    """While this lasts, `total` and `average` span the ranks. This has `share` of the chains."""
    token = _SHARE.set(share)
    try:
        yield
    finally:
        _SHARE.reset(token)


def total(values: Tensor) -> Tensor:
    """A sum over this rank's chains, as one over all. Every rank must ask for it in turn."""
    return values if _SHARE.get() is None else _summed(values)


def average(values: Tensor) -> Tensor:
    """The same for a mean."""
    return values if (share := _SHARE.get()) is None else _summed(share * values)


def averages(values: list[float]) -> list[float]:
    """The same for plain numbers."""
    if _SHARE.get() is None:
        return values
    return average(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()
