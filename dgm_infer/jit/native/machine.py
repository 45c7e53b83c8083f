"""An interpreter in C that runs `Bytecode` on a cache line of chains at a time.

Each thread takes its chains through a whole trajectory, so no step waits for Python or for another
thread, and a layer's outputs stay in the cache. Its source does not depend on the model, so it is
compiled once.
"""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.jit.native.compiler import TYPES, build, require_compiler, with_macros
from dgm_infer.jit.native.instructions import OPCODES, Bytecode
from dgm_infer.jit.native.lowering import Function, Lowered, lower
from dgm_infer.jit.native.program import Unsupported

LINE_BYTES = 64  # Of a cache line.
# Past these, a model's values or its weights fall out of the cache, and torch's products win.
MAX_OPERATIONS, MAX_WEIGHTS = 100_000, 2**21
FEW_WEIGHTS, MANY_CHAINS = 2**19, 32
WORTH_THREADS = 100_000  # Operations, each on a cache line of chains.


def machine_source(dtype: torch.dtype, file: str = "machine.c") -> str:
    """`machine.c`, or a `file` that includes it, for numbers of `dtype`."""
    opcodes = ", ".join(f"OP_{name}" for name in OPCODES)
    return with_macros(file, REAL=TYPES[dtype], LINE_BYTES=LINE_BYTES, OPCODES=opcodes)


class Machine:
    """Runs a function of one chain on any number of chains, in C.

    Each argument has a row for each chain, or one for each of some equal blocks of chains. The
    inputs and outputs of `lowered` are `(1, ...)`. Raises `Unsupported`, with the reason. For
    `carried` and `varying`, see `Bytecode`.
    """

    @classmethod
    def of(
        cls,
        function: Function,
        examples: Sequence[Tensor],
        carried: int = 0,
        varying: Sequence[int] = (),
    ) -> "Machine":
        """The machine for a torch `function` of arguments like `examples`."""
        dtype = examples[0].dtype
        if dtype not in TYPES or not all(x.is_cpu for x in examples):
            raise Unsupported("it is not in float32 or float64 on the CPU")
        require_compiler()
        return cls(lower(function, examples, MAX_OPERATIONS, dtype), dtype, carried, varying)

    def __init__(
        self, lowered: Lowered, dtype: torch.dtype, carried: int = 0, varying: Sequence[int] = ()
    ) -> None:
        self._dtype = dtype
        require_compiler()
        if any(x.shape[:1] != (1,) for x in lowered.outputs):
            raise Unsupported("an output has no row for each chain")
        self._library = build(machine_source(dtype))
        self._bytecode = Bytecode(lowered, carried, self._library.columns(), dtype, varying)
        if self._bytecode.weights > MAX_WEIGHTS:
            raise Unsupported(f"its products read over {MAX_WEIGHTS:,} weights")
        self.scratch_slots = self._bytecode.scratch_slots
        self.input_slots = [self._bytecode.slots_of(each.flat) for each in lowered.inputs]
        self.output_slots = [self._bytecode.slots_of(each.flat) for each in lowered.outputs]
        self.work = len(lowered.steps) + self._bytecode.weights // 4
        self._widths = [x.size for x in (*lowered.inputs, *lowered.outputs)]
        self._shapes = [x.shape[1:] for x in lowered.outputs]
        self._read = [any(x in self._bytecode for x in each.flat) for each in lowered.inputs]

    def suits(self, chains: int) -> bool:
        """Whether it beats torch. A large model needs many chains, as one costs a full line."""
        return chains >= MANY_CHAINS or self._bytecode.weights <= FEW_WEIGHTS

    def __call__(self, repeats: int, *arguments: Tensor) -> list[Tensor]:
        """The outputs `(chain, ...)`, in the machine's dtype, of the last of `repeats` calls."""
        chains = len(arguments[0])
        threads = threads_for(chains, repeats * self.work, self._dtype)
        outputs = [arguments[0].new_empty(chains, *x, dtype=self._dtype) for x in self._shapes]
        job, _held = self.job(chains, threads, arguments, outputs)
        self._library.run(chains, repeats, threads, self.scratch_slots, job.buffer_info()[0])
        return outputs

    def job(
        self, chains: int, threads: int, arguments: Sequence[Tensor], outputs: Sequence[Tensor] = ()
    ) -> tuple["array[int]", list[Tensor]]:
        """The `Job` of machine.c, and the tensors that must be held for as long as it is used."""
        bytecode = self._bytecode
        shape = threads, bytecode.slots + bytecode.scratch_slots, lanes_of(self._dtype)
        memory = arguments[0].new_empty(shape, dtype=self._dtype)
        pairs = zip(arguments, self._read, strict=True)
        tensors = [*(x.to(self._dtype).contiguous() if read else x for x, read in pairs), *outputs]
        job = array("q", [bytecode.code.data_ptr() + 4 * start for start in bytecode.starts[:-1]])
        job.extend((bytecode.constants.data_ptr(), memory.data_ptr(), bytecode.slots))
        for tensor, width in zip(tensors, self._widths, strict=False):
            job.extend(described(tensor, width, chains))
        return job, [memory, *tensors]


def lanes_of(dtype: torch.dtype) -> int:
    """How many chains fill a cache line."""
    return LINE_BYTES // dtype.itemsize


def threads_for(chains: int, work: int, dtype: torch.dtype) -> int:
    """How many threads should share `chains` that each take `work` operations."""
    lines = -(-chains // lanes_of(dtype))
    return min(lines, torch.get_num_threads()) if lines * work > WORTH_THREADS else 1


def described(tensor: Tensor, width: int, chains: int) -> tuple[int, int, int]:
    """The `Tensor` of machine.c. Its shape is checked here, since C would read out of bounds."""
    rows = tensor.shape[0]
    if tensor.numel() != rows * width or chains % rows or not tensor.is_cpu:
        raise RuntimeError(f"a fused step of {chains} chains was given {tensor.shape}")
    return tensor.data_ptr(), width, chains // rows
