"""Turn a lowered function into bytecode for `machine.c`.

An instruction is its opcode, a count, and then its operands. Values live in numbered slots. Steps
of one kind that do not wait for one another share an instruction, so a layer's activation is one
short loop.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.jit.native.lowering import Lowered
from dgm_infer.jit.native.program import (
    CONSTANT,
    ENTRY,
    GATHER,
    INPUT,
    PRIMITIVES,
    PRODUCT,
    SCATTER,
    Scalar,
)

ELEMENTWISE = [*PRIMITIVES, "fma"]
OPCODES = ["end", "load", "store", "carry", CONSTANT, PRODUCT, GATHER, SCATTER, *ELEMENTWISE]
DISCONTINUOUS = ("lt", "le", "eq", "floor")
SPARE = 0  # The slot for results that nothing reads.


class Step(NamedTuple):
    operation: str
    result: Scalar
    arguments: Sequence[Scalar]


class Bytecode:
    """The instructions for `lowered`, in five sections that each finish with `end`.

    They load the inputs, prepare, compute, carry the first outputs back to the first inputs, and
    store.

    Args:
        carried: How many outputs are carried.
        columns: How many of a matrix's columns the machine multiplies at once.
        varying: If only these inputs change between two computations, all that does not depend on
            them is prepared beforehand.

    Attributes:
        constants: The constant numbers, and each matrix in blocks of `columns`.
        slots: How many hold values. `scratch_slots` more hold the operands of one instruction.
        starts: Where each section begins in `code`.
    """

    def __init__(
        self,
        lowered: Lowered,
        carried: int,
        columns: int,
        dtype: torch.dtype,
        varying: Sequence[int] = (),
    ) -> None:
        inputs, outputs, steps = lowered
        self._columns = columns
        self._needed = set(steps)
        self._words = list[int]()
        self._constants = list[Tensor]()
        self._slots, self._free = dict[Scalar, int](), list[int]()
        self.slots = 1
        self.scratch_slots = 0
        self.starts = [0]
        self.weights = 0
        carry = [
            pair
            for given, found in zip(inputs[:carried], outputs, strict=False)
            for pair in zip(given.flat, found.flat, strict=True)
        ]
        results = {scalar for output in outputs for scalar in output.flat}
        self._kept = results | {x for x in steps if x.operation in (INPUT, CONSTANT)}

        for index, array in enumerate(inputs):
            used = [(k, self._allocate(x)) for k, x in enumerate(array.flat) if x in self]
            self._emit("load", used, index)
        constants = [x for x in steps if x.operation == CONSTANT]
        values = torch.tensor([x.value for x in constants], dtype=dtype, device="cpu")
        self._emit(CONSTANT, [(self._allocate(x),) for x in constants], self._add_constants(values))
        self._end()
        changing = {x for k in varying or range(len(inputs)) for x in inputs[k].flat}
        prepared, computed = list[Step](), list[Step]()
        for step in _with_fma(steps, results):
            if varying and changing.isdisjoint(step.arguments):
                prepared.append(step)
            else:
                computed.append(step)
                changing.add(step.result)
                self._kept.update(x for x in step.arguments if x not in changing and varying)
        for section in (prepared, computed):
            self._compute(grouped(section))
            self._end()
        moves = [(self._slots[a], self._slots[b]) for a, b in carry if a in self]
        self._emit("carry", moves)
        self.scratch_slots = max(self.scratch_slots, len(moves))
        self._end()
        for index, array in enumerate(outputs, len(inputs)):
            self._emit("store", [(k, self._slots[x]) for k, x in enumerate(array.flat)], index)
        self._end()
        self.code = torch.tensor(self._words, dtype=torch.int32, device="cpu")
        self.constants = torch.cat(self._constants)

    def __contains__(self, scalar: Scalar) -> bool:
        return scalar in self._needed

    def slots_of(self, scalars: Iterable[Scalar]) -> list[int]:
        """Where each of some inputs or outputs is held."""
        return [self._slots.get(each, SPARE) for each in scalars]

    def _compute(self, groups: list[list[Step]]) -> None:
        readers = Counter(x for group in groups for step in group for x in step.arguments)

        def read(step: Step) -> list[int]:
            """The slots of its arguments, which are free again after their last reader."""
            for each in step.arguments:
                readers[each] -= 1
                if not readers[each] and each not in self._kept:
                    self._free.append(self._slots[each])
            return [self._slots[each] for each in step.arguments]

        for group in groups:
            rows = []
            for step in group:
                sources = read(step)
                if step.operation in ELEMENTWISE:
                    rows.append((self._allocate(step.result), *sources))
                else:
                    self._emit_vector_operation(step.result, sources)
            self._emit(group[0].operation, rows)

    def _emit_vector_operation(self, scalar: Scalar, sources: list[int]) -> None:
        entries = scalar.program.entries[scalar]
        offset = spare = 0
        if (matrix := scalar.program.matrices.get(scalar)) is not None:
            # Only the columns that are read, which cuts a last layer to its observed outputs.
            wanted = [k for k, entry in enumerate(entries) if entry in self]
            entries = [entries[k] for k in wanted]
            spare = -len(wanted) % self._columns
            blocks = pad(matrix[:, wanted], (0, spare)).unflatten(1, (-1, self._columns))
            offset = self._add_constants(blocks.transpose(0, 1).flatten())
            self.weights += blocks.numel()
        targets = [self._allocate(x) if x in self else SPARE for x in entries] + [SPARE] * spare
        self._emit(scalar.operation, [(slot,) for slot in sources], len(targets), offset)
        self._words += targets
        self.scratch_slots = max(self.scratch_slots, len(sources))

    def _allocate(self, scalar: Scalar) -> int:
        if not self._free:
            self._free.append(self.slots)
            self.slots += 1
        self._slots[scalar] = self._free.pop()
        return self._slots[scalar]

    def _add_constants(self, values: Tensor) -> int:
        self._constants.append(values)
        return sum(map(len, self._constants[:-1]))

    def _emit(self, instruction: str, rows: Sequence[Sequence[int]], *options: int) -> None:
        if rows:
            self._words += [OPCODES.index(instruction), len(rows), *options]
            self._words += [word for row in rows for word in row]

    def _end(self) -> None:
        self._words += [OPCODES.index("end"), 0]
        self.starts.append(len(self._words))


def _with_fma(scalars: list[Scalar], results: set[Scalar]) -> list[Step]:
    """The steps, with a fused multiply-add for each product that only one sum reads.

    That rounds differently, so it is not done where a comparison of counts might be a tie.
    """
    may_tie = any(scalar.operation in DISCONTINUOUS for scalar in scalars)
    readers = Counter([*(x for scalar in scalars for x in scalar.arguments), *results])
    steps: dict[Scalar, Step] = {}
    for scalar in scalars:
        if scalar.arguments:
            steps[scalar] = Step(scalar.operation, scalar, scalar.arguments)
        if scalar.operation == "add" and not may_tie:
            for term, other in (scalar.arguments[::-1], scalar.arguments):
                if term.operation == "mul" and readers[term] == 1:
                    steps[scalar] = Step("fma", scalar, [*steps.pop(term).arguments, other])
                    break
    return list(steps.values())


def grouped(steps: list[Step]) -> list[list[Step]]:
    """Group the steps by operation and by depth in the graph, shallowest first."""
    depths = defaultdict[Scalar, int](int)
    groups = defaultdict[tuple[int, str], list[Step]](list)
    for step in steps:
        depth = depths[step.result] = 1 + max(depths[each] for each in step.arguments)
        if step.operation != ENTRY:
            groups[depth, step.operation].append(step)
    return [groups[key] for key in sorted(groups)]
