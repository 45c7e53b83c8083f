"""The processes of a `torchrun` job, and sums over the chains that they share."""

import atexit
import os
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from dgm_infer.storage import packed, unpacked

TIMEOUT = timedelta(hours=24)  # Ranks sample without meeting, and one may finish long before.


class ProcessGroup(NamedTuple):
    """This process's place among those that share a run. Every rank must make the same calls.

    Attributes:
        share: The fraction of each problem's chains that this rank holds.
    """

    rank: int = 0
    size: int = 1
    share: float = 1.0

    def part(self, count: int) -> range:
        """The indices, out of `count`, that fall to this rank."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    def exchange(self, tree: Any) -> list[Any]:
        """Each rank's `tree` of tensors and plain values, in the order of the ranks."""
        if self.size == 1:
            return [tree]
        own = torch.frombuffer(bytearray(packed(tree)), dtype=torch.uint8)
        lengths = torch.zeros(self.size, dtype=torch.int64, device="cpu")
        lengths[self.rank] = len(own)
        trees = []
        for rank, length in enumerate(self.total(lengths).tolist()):
            data = (own if rank == self.rank else own.new_empty(length)).to(_backend_device())
            dist.broadcast(data, rank)
            trees.append(tree if rank == self.rank else unpacked(data.cpu().numpy().tobytes()))
        return trees

    def total(self, values: Tensor) -> Tensor:
        """The sum over all ranks' chains, from the sum over this rank's."""
        if self.size == 1:
            return values
        total = values.to(_backend_device(), copy=True).contiguous()
        dist.all_reduce(total)
        return total.to(values.device)

    def average(self, values: Tensor) -> Tensor:
        """The mean over all ranks' chains, from the mean over this rank's."""
        return values if self.size == 1 else self.total(self.share * values)

    def averages(self, values: list[float]) -> list[float]:
        """The means over all ranks' chains, from plain numbers that are means over this rank's."""
        if self.size == 1:
            return values
        return self.average(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()


ALONE = ProcessGroup()


def join_process_group() -> ProcessGroup:
    """Torch's default process group, which is made here if `torchrun` started the process."""
    if not dist.is_available():
        return ALONE
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
            return ALONE
        has_gpus = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("nccl" if has_gpus else "gloo", timeout=TIMEOUT)
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return ProcessGroup(dist.get_rank(), dist.get_world_size())


def own_gpu() -> torch.device:
    """The GPU that belongs to this rank, on its machine."""
    index = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
    return torch.device("cuda", index % torch.cuda.device_count())


def _backend_device() -> torch.device:
    return torch.device("cpu") if "gloo" in dist.get_backend() else own_gpu()
