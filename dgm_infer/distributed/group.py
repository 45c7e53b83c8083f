"""The processes of a `torchrun` job, and sums over the chains that they share."""

import atexit
import os
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from dgm_infer.distributed.gpus import own_gpu
from dgm_infer.storage import packed, unpacked

TIMEOUT = timedelta(hours=24)  # Ranks sample without meeting, and one may finish long before.


class ProcessGroup(NamedTuple):
    """This process's place among those that share a run. Every rank must make the same calls.

    Attributes:
        share: The fraction of each problem's chains that this rank holds.
        gloo: The connection to the others, or `None` for torch's default process group.
    """

    rank: int = 0
    size: int = 1
    share: float = 1.0
    gloo: Any = None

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
            data = (own if rank == self.rank else own.new_empty(length)).to(self._device)
            self._connection.broadcast(data, rank).wait()
            trees.append(tree if rank == self.rank else unpacked(data.cpu().numpy().tobytes()))
        return trees

    def total(self, values: Tensor) -> Tensor:
        """The sum over all ranks' chains, from the sum over this rank's."""
        if self.size == 1:
            return values
        total = values.to(self._device, copy=True).contiguous()
        self._connection.allreduce([total]).wait()
        return total.to(values.device)

    def average(self, values: Tensor) -> Tensor:
        """The mean over all ranks' chains, from the mean over this rank's."""
        return values if self.size == 1 else self.total(self.share * values)

    def averages(self, values: list[float]) -> list[float]:
        """The means over all ranks' chains, from plain numbers that are means over this rank's."""
        if self.size == 1:
            return values
        return self.average(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()

    @property
    def _connection(self) -> Any:
        return self.gloo or dist.group.WORLD

    @property
    def _device(self) -> torch.device:
        """Where messages must be: on the CPU, unless the user's group has no backend for it."""
        if self.gloo:
            return torch.device("cpu")
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
        return torch.device("cpu") if "cpu" in kinds else own_gpu(kinds[0])


ALONE = ProcessGroup()


def job_size() -> int:
    """The ranks of this process's job, by its process group or else by what `torchrun` says."""
    if not dist.is_available():
        return 1
    if dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def join_process_group() -> ProcessGroup:
    """Torch's default process group, which is made here if `torchrun` started the process."""
    if job_size() == 1:
        return ALONE
    if not dist.is_initialized():
        # Messages are small and begin on the CPU. NCCL would also refuse two ranks on one GPU.
        dist.init_process_group("gloo", timeout=TIMEOUT)
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return ProcessGroup(dist.get_rank(), dist.get_world_size())
