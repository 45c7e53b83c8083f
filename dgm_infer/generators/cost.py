"""What one evaluation of a model costs, counted rather than timed so that runs repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap

from dgm_infer.devices import call_bytes, total_memory
from dgm_infer.jit.torch_internals import OperationWatcher, flop_formulas
from dgm_infer.jit.trees import tree_leaves

MAX_BYTES = 8 * 2**30  # The most that a run, or any one result, may take.
CPU_BUDGET = 2**28  # Bytes for a chunk of draws. Larger chunks are no faster on a CPU.
GPU_BUDGET = 2**30  # The same on a GPU that does not say how much memory it has.
CPU_CACHE = 2**23
ENOUGH_ROWS = 1024
LOOPED_CALL_BYTES = 2**15  # The work of a call on one draw, with its rewriting and its autograd.


class Cost(NamedTuple):
    """The bytes of all intermediate results, and the matrix products' flops, for each draw.

    `operations` counts the calls to torch, which is the same for any size of batch.
    `is_rewritable` says whether a convolution or a BatchNorm is among them. `own_operations` are
    those that each draw adds, in a model that runs one draw at a time.
    """

    bytes: int
    flops: int
    operations: int
    is_rewritable: bool = False
    own_operations: int = 0

    @property
    def work(self) -> int:
        """The arithmetic of one draw, as the bytes that a core would process in the same time."""
        return self.bytes + self.flops // 16 + self.own_operations * LOOPED_CALL_BYTES

    def free_rows(self, device: torch.device) -> int:
        """About how many draws take as long in arithmetic as the calls do in overhead."""
        return max(1, call_bytes(device) * self.operations // self.work)

    @property
    def is_costly(self) -> bool:
        """Whether gradients cost enough that initialisation and warm-up should take fewer."""
        return self.work >= 2**16

    @property
    def is_heavy(self) -> bool:
        """Whether each extra draw adds run time, as in a convolutional network or a loop."""
        return self.flops > 2**24 or self.bytes > 2**20 or self.own_operations > 0

    @property
    def is_long(self) -> bool:
        """Whether it makes so many calls, as a loop in Python does, that tracing takes seconds."""
        return self.operations > 1000 and not self.is_heavy

    def chunk(self, device: torch.device) -> int:
        """The most draws to differentiate at once within the memory and cache of `device`."""
        fitting = max(1, working_memory(device) // (2 * self.bytes))
        cached = max(ENOUGH_ROWS, CPU_CACHE // self.bytes)
        return min(fitting, cached) if device.type == "cpu" else fitting


def measure(function: Callable[[Tensor], object], inputs: Tensor) -> Cost:
    """The cost of `function`, from `inputs` `(3 or more, d)`.

    It is the difference between three draws and two, which leaves out work on the weights alone.
    """
    counts = []
    for rows in (2, 3):
        with torch.no_grad(), _Count() as count:
            function(inputs[:rows])
        counts.append(count)
    fewer, more = counts
    size = max(more.bytes - fewer.bytes, inputs[0].nbytes)
    flops, own = max(more.flops - fewer.flops, 0), max(more.operations - fewer.operations, 0)
    if own <= more.operations // 16:  # So few only come with the size of the batch.
        own = 0
    return Cost(size, flops, more.operations, more.is_rewritable, own)


def as_size(count: float) -> str:
    """A number of bytes as text, in MiB or GiB."""
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def working_memory(device: torch.device) -> int:
    """The bytes that one chunk of chains, or of a Jacobian, may take."""
    if device.type == "cpu":
        return CPU_BUDGET
    return (total_memory(device) or 8 * GPU_BUDGET) // 8


class _Count(OperationWatcher):
    def __init__(self) -> None:
        super().__init__()
        self.bytes = self.flops = self.operations = 0
        self.is_rewritable = False
        self._formulas = flop_formulas()

    def on_operation(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        output = func(*args, **kwargs)
        self.operations += 1
        name = getattr(func, "__name__", "")
        self.is_rewritable |= "convolution" in name or "batch_norm" in name
        if not getattr(func, "is_view", False):
            tensors = (x for x in tree_leaves(output) if isinstance(x, Tensor))
            self.bytes += sum(debug_unwrap(x).nbytes for x in tensors)  # With any `vmap` axes.
        if formula := self._formulas.get(getattr(func, "overloadpacket", None)):
            self.flops += formula(*args, **kwargs, out_val=output)
        return output
