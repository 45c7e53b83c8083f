"""A much-repeated function of independent chains, in the fastest form that it allows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from dgm_infer.jit.native.machine import Machine
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.jit.replay import GIVEN_UP, Replayed, shapes_key
from dgm_infer.jit.state import FUSED_STEPS
from dgm_infer.jit.trace import as_one_operation
from dgm_infer.jit.trees import tree_layout, tree_leaves, tree_unflatten

Output = TypeVar("Output")

# Lowering costs about as much as fusing saves in this many calls, for small and large models alike.
REPAID = 200
FUSED = "fused "


class _Kernel(NamedTuple):
    machine: Machine
    layout: Any
    dtypes: list[torch.dtype]

    def __call__(self, repeats: int, *arguments: Tensor) -> Any:
        outputs = as_one_operation(partial(self.machine.__call__, repeats), *arguments)
        return tree_unflatten(map(Tensor.to, outputs, self.dtypes), self.layout)


class Fused(Replayed[Output]):
    """`function`, whose first argument has a row for each chain, and whose others may be tables.

    On a CPU it moves to a `Machine` once that would have repaid its cost, if it can and if the two
    agree. Until then, and everywhere else, it is replayed.

    Args:
        carried: How many outputs `repeated` feeds back, as the first arguments.
    """

    def __init__(
        self, function: Callable[..., Output], name: str | None = None, carried: int = 0
    ) -> None:
        super().__init__(function, name)
        self._carried, self._kernels = carried, dict[str, _Kernel]()

    @property
    def is_fused(self) -> bool:
        return bool(self._kernels)

    @property
    def is_refused(self) -> bool:
        """Whether fusing was tried and failed, perhaps before the run was resumed."""
        return any(n == GIVEN_UP and key.startswith(FUSED) for key, n in self._calls.items())

    def __call__(self, *arguments: Tensor) -> Output:
        return self.repeated(1, *arguments)

    def repeated(self, count: int, *arguments: Tensor) -> Output:
        """The last output of `count` calls, which is at least one."""
        key = FUSED + shapes_key(*[argument.shape[1:] for argument in arguments])
        if kernel := self._kernel(key, count, arguments):
            # One step is what is compared, since a whole trajectory magnifies rounding.
            if self._is_trusted(FUSED_STEPS, key, partial(kernel.__call__, 1), arguments):
                return kernel(count, *arguments)
            del self._kernels[key]
        output: Any = super().__call__(*arguments)
        for _ in range(count - 1):
            output = super().__call__(*output[: self._carried], *arguments[self._carried :])
        return output

    def _kernel(self, key: str, count: int, arguments: tuple[Tensor, ...]) -> _Kernel | None:
        jit_state, chains = self._jit_state, len(arguments[0])
        if jit_state.compiles is False or not arguments[0].is_cpu or not chains:
            return None
        if (calls := self._calls.get(key, 0)) == GIVEN_UP:
            return None
        if calls < REPAID and not jit_state.fuses_at_once:
            self._calls[key] = min(calls + count, REPAID)
            return None
        if key not in self._kernels:
            try:
                self._kernels[key] = self._built(arguments)
            except Unsupported as error:
                jit_state.fall_back(FUSED_STEPS, error)
                self._calls[key] = GIVEN_UP
                return None
            self._calls[key] = REPAID + 1
        return self._kernels[key] if self._kernels[key].machine.suits(chains) else None

    def _built(self, arguments: tuple[Tensor, ...]) -> _Kernel:
        first = [argument[:1].contiguous() for argument in arguments]
        machine = Machine.of(lambda *x: tree_leaves(self.function(*x)), first, self._carried)
        output = self.function(*arguments)
        return _Kernel(machine, tree_layout(output), [leaf.dtype for leaf in tree_leaves(output)])
