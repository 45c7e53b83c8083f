"""A small machine in C that runs a `Schedule` on a cache line of chains at a time.

Each thread takes its chains through a whole trajectory, so no step waits for Python or for another
thread, and a layer's outputs stay in the cache. Its source does not depend on the model, so it is
compiled once.
"""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.jit.native.compiler import TYPES, VECTORISED, build, with_macros
from dgm_infer.jit.native.instructions import OPCODES, Schedule
from dgm_infer.jit.native.lowering import Function, Lowered, lower
from dgm_infer.jit.native.program import Unsupported

LINE_BYTES = 64  # Of a cache line.
# Past these, a model's values or its weights fall out of the cache, and torch's products win.
LONGEST, MOST_WEIGHTS = 100_000, 2**21
FEW_WEIGHTS, MANY_CHAINS = 2**19, 32
WORTH_THREADS = 100_000  # Steps of a whole line.


def machine_source(dtype: torch.dtype) -> str:
    """`machine.c`, for numbers of `dtype`."""
    opcodes = ", ".join(f"OP_{name}" for name in OPCODES)
    return with_macros("machine.c", REAL=TYPES[dtype], LINE_BYTES=LINE_BYTES, OPCODES=opcodes)


class Machine:
    """A function of one chain, for any number of chains.

    Each argument has a row for each chain, or one for each of some equal blocks of chains.
    """

    def __init__(self, lowered: Lowered, carried: int, dtype: torch.dtype) -> None:
        library = build(machine_source(dtype), VECTORISED)
        self._run, self._dtype = library.run, dtype
        self._schedule = Schedule(lowered, carried, library.columns(), dtype)
        self._work = len(lowered.steps) + self._schedule.weights // 4
        self._widths = [x.size for x in (*lowered.inputs, *lowered.outputs)]
        self._shapes = [x.shape[1:] for x in lowered.outputs]
        self._read = [any(x in self._schedule for x in each.flat) for each in lowered.inputs]

    @classmethod
    def of(cls, function: Function, examples: Sequence[Tensor], carried: int) -> "Machine":
        """`examples` have one row, as the outputs then must. Raises `Unsupported` with a reason."""
        dtype = examples[0].dtype
        if dtype not in TYPES or not all(x.is_cpu for x in examples):
            raise Unsupported("it is not in float32 or float64 on the CPU")
        lowered = lower(function, examples, LONGEST, dtype)
        if any(x.shape[:1] != (1,) for x in lowered.outputs):
            raise Unsupported("an output has no row for each chain")
        machine = cls(lowered, carried, dtype)
        if machine._schedule.weights > MOST_WEIGHTS:
            raise Unsupported(f"its products read over {MOST_WEIGHTS:,} weights")
        return machine

    def suits(self, chains: int) -> bool:
        """A line takes as long for one chain as when it is full, which shows in a large model."""
        return chains >= MANY_CHAINS or self._schedule.weights <= FEW_WEIGHTS

    def __call__(self, repeats: int, *arguments: Tensor) -> list[Tensor]:
        """The outputs, all in the machine's dtype, after carrying `repeats - 1` times."""
        schedule, like = self._schedule, arguments[0].to(self._dtype)
        chains, lanes = len(like), LINE_BYTES // self._dtype.itemsize
        lines = -(-chains // lanes)
        is_long = lines * repeats * self._work > WORTH_THREADS
        threads = min(lines, torch.get_num_threads()) if is_long else 1
        memory = like.new_empty(threads, schedule.slots + schedule.staged, lanes)
        outputs = [like.new_empty(chains, *shape) for shape in self._shapes]
        pairs = zip(arguments, self._read, strict=True)
        tensors = [x.to(self._dtype).contiguous() if read else x for x, read in pairs] + outputs
        job = array("q", [schedule.code.data_ptr() + 4 * start for start in schedule.starts[:4]])
        job.extend((schedule.numbers.data_ptr(), memory.data_ptr(), schedule.slots))
        for tensor, width in zip(tensors, self._widths, strict=True):
            rows = tensor.shape[0]
            # C would not notice.
            if tensor.numel() != rows * width or chains % rows or not tensor.is_cpu:
                raise RuntimeError(f"a fused step of {chains} chains was given {tensor.shape}")
            job.extend((tensor.data_ptr(), width, chains // rows))
        self._run(chains, repeats, threads, schedule.staged, job.buffer_info()[0])
        return outputs
