"""What one evaluation of a model costs, counted rather than timed so that runs repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from dgm_infer.jit.trace import Watching

MAX_BYTES = 8 * 2**30  # The most that a run, or any one result, may take.
CPU_BUDGET = 2**28  # Larger chunks are no faster there.
CALL_BYTES = 8192  # What a core processes in the time of one call's overhead.
CPU_CACHE, ENOUGH_ROWS = 2**23, 1024


class Cost(NamedTuple):
    """For each draw: the bytes of all intermediate results, and the products' arithmetic.

    `operations` are the calls that any batch takes.
    """

    bytes: int
    flops: int
    operations: int

    @property
    def free_rows(self) -> int:
        """About how many draws take as long in arithmetic as the calls do in overhead."""
        return max(1, CALL_BYTES * self.operations // (self.bytes + self.flops // 16))

    @property
    def is_heavy(self) -> bool:
        """Whether even one draw's time goes to arithmetic, as in a convolutional network."""
        return self.flops > 2**24 or self.bytes > 2**20

    def chunk(self, device: torch.device) -> int:
        """The most draws to differentiate at once."""
        fitting = max(1, working_memory(device) // (2 * self.bytes))
        cached = max(ENOUGH_ROWS, CPU_CACHE // self.bytes)
        return min(fitting, cached) if device.type == "cpu" else fitting


def measure(function: Callable[[Tensor], object], inputs: Tensor) -> Cost:
    """From the difference between three draws and two, which leaves out work on the weights."""
    counts = []
    for rows in (2, 3):
        with torch.no_grad(), _Count() as count:
            function(inputs[:rows])
        counts.append(count)
    fewer, more = counts
    size = max(more.bytes - fewer.bytes, inputs[0].nbytes)
    return Cost(size, max(more.flops - fewer.flops, 0), more.operations)


def as_size(count: float) -> str:
    """A number of bytes, for people."""
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def working_memory(device: torch.device) -> int:
    """The bytes that one chunk of chains, or of a Jacobian, may take."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 8
    return CPU_BUDGET


class _Count(Watching):
    def __init__(self) -> None:
        # Imported here because it takes a second, which `--help` should not wait for.
        from torch.utils.flop_counter import flop_registry

        super().__init__()
        self.bytes, self.flops, self.operations, self._formulas = 0, 0, 0, flop_registry

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        self.operations += 1
        if not getattr(func, "is_view", False):
            self.bytes += sum(x.nbytes for x in tree_leaves(output) if isinstance(x, Tensor))
        if formula := self._formulas.get(getattr(func, "overloadpacket", None)):
            self.flops += formula(*args, **(kwargs or {}), out_val=output)
        return output
