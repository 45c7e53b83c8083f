"""A much-repeated function of independent chains, in the fastest form that it allows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_unflatten

from dgm_infer.kernels.machine import Machine
from dgm_infer.replay.agreement import agrees
from dgm_infer.replay.record import GIVEN_UP, Replayed, shapes_key
from dgm_infer.replay.trace import as_one_operation

Output = TypeVar("Output")

# Lowering costs about as much as fusing saves in this many calls, for small and large models alike.
REPAID = 200
FUSED = "fused "


class _Kernel(NamedTuple):
    machine: Machine
    layout: TreeSpec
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

    def __init__(self, function: Callable[..., Output], carried: int = 0) -> None:
        super().__init__(function)
        self._carried, self._kernels = carried, dict[str, _Kernel | None]()

    @property
    def is_fused(self) -> bool:
        return any(self._kernels.values())

    @property
    def is_refused(self) -> bool:
        """Whether fusing was tried and failed, perhaps before the run was resumed."""
        return any(n == GIVEN_UP and key.startswith(FUSED) for key, n in self._calls.items())

    def __call__(self, *arguments: Tensor) -> Output:
        return self.repeated(1, *arguments)

    def repeated(self, count: int, *arguments: Tensor) -> Output:
        """The last output of `count` calls, which is at least one."""
        if kernel := self._kernel(count, arguments):
            return kernel(count, *arguments)
        output: Any = super().__call__(*arguments)
        for _ in range(count - 1):
            output = super().__call__(*output[: self._carried], *arguments[self._carried :])
        return output

    def _kernel(self, count: int, arguments: tuple[Tensor, ...]) -> _Kernel | None:
        if self._compiles is False or not arguments[0].is_cpu or not (chains := len(arguments[0])):
            return None
        key = FUSED + shapes_key(*[argument.shape[1:] for argument in arguments])
        if (calls := self._calls.get(key, 0)) == GIVEN_UP:
            return None
        if calls < REPAID and not self._compiles:
            self._calls[key] = min(calls + count, REPAID)
            return None
        if key not in self._kernels:
            # Past `REPAID`, it was verified before the run was resumed.
            self._kernels[key] = self._built(arguments, is_verified=calls > REPAID)
            self._calls[key] = REPAID + 1 if self._kernels[key] else GIVEN_UP
        kernel = self._kernels[key]
        return kernel if kernel and kernel.machine.suits(chains) else None

    def _built(self, arguments: tuple[Tensor, ...], is_verified: bool) -> _Kernel | None:
        first = [argument[:1].contiguous() for argument in arguments]
        machine = Machine.of(lambda *x: tree_leaves(self.function(*x)), first, self._carried)
        if machine is None:
            return None
        leaves, layout = tree_flatten(expected := self.function(*arguments))
        kernel = _Kernel(machine, layout, [leaf.dtype for leaf in leaves])
        is_right = is_verified or agrees(partial(kernel.__call__, 1), arguments, expected)
        return kernel if is_right else None
