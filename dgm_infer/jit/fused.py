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

# Lowering costs about as much as fusing saves in this many calls of a recording.
REPAID = 200
FUSED = "fused "  # Begins the keys of its call counts.


class _FusedStep(NamedTuple):
    machine: Machine
    layout: Any
    dtypes: list[torch.dtype]

    def __call__(self, repeats: int, *arguments: Tensor) -> Any:
        outputs = as_one_operation(partial(self.machine.__call__, repeats), *arguments)
        return tree_unflatten(map(Tensor.to, outputs, self.dtypes), self.layout)


class Fused(Replayed[Output]):
    """Calls `function`, and once that is frequent, runs all its operations in one call to C.

    The first argument is `(chain, ...)`. The others may also be `(problem, ...)`, with a row for
    each equal block of chains. On a CPU the function moves to a `Machine` once that would have
    repaid its cost, if it can and if the two agree. Otherwise it runs as a `Replayed` does.

    Args:
        carried: How many outputs `repeated` feeds back, as the first arguments.
        at_once: Whether to fuse on the first call, for a function that is very slow until then.
    """

    def __init__(
        self,
        function: Callable[..., Output],
        name: str | None = None,
        carried: int = 0,
        at_once: bool = False,
    ) -> None:
        super().__init__(function, name)
        self._carried = carried
        self._at_once = at_once
        self._steps: dict[str, _FusedStep] = {}

    @property
    def is_fused(self) -> bool:
        return bool(self._steps)

    @property
    def is_refused(self) -> bool:
        """Whether fusing is ruled out, or has failed, perhaps before the run was resumed."""
        if not self._jit_state.may_fuse:
            return True
        return any(n == GIVEN_UP and key.startswith(FUSED) for key, n in self._calls.items())

    def __call__(self, *arguments: Tensor) -> Output:
        return self.repeated(1, *arguments)

    def repeated(self, count: int, *arguments: Tensor) -> Output:
        """The last output of `count` ≥ 1 calls, each of which is fed the `carried` outputs."""
        key = FUSED + shapes_key(*[argument.shape[1:] for argument in arguments])
        if step := self._fused_step(key, count, arguments):
            # One step is what is compared, since a whole trajectory magnifies rounding.
            if self._is_trusted(FUSED_STEPS, key, partial(step.__call__, 1), arguments):
                return step(count, *arguments)
            del self._steps[key]
        output: Any = super().__call__(*arguments)
        for _ in range(count - 1):
            output = super().__call__(*output[: self._carried], *arguments[self._carried :])
        return output

    def _fused_step(self, key: str, count: int, arguments: tuple[Tensor, ...]) -> _FusedStep | None:
        jit_state = self._jit_state
        chains = len(arguments[0])
        if jit_state.compiles is False or not arguments[0].is_cpu or not chains:
            return None
        if (calls := self._calls.get(key, 0)) == GIVEN_UP or not jit_state.may_fuse:
            return None
        if calls < REPAID and not (self._at_once or jit_state.fuses_at_once):
            self._calls[key] = min(calls + count, REPAID)
            return None
        if key not in self._steps:
            try:
                self._steps[key] = self._build(arguments)
            except Unsupported as error:
                jit_state.fall_back(FUSED_STEPS, error)
                self._calls[key] = GIVEN_UP
                return None
            self._calls[key] = REPAID + 1
        return self._steps[key] if self._steps[key].machine.suits(chains) else None

    def _build(self, arguments: tuple[Tensor, ...]) -> _FusedStep:
        first = [argument[:1].contiguous() for argument in arguments]
        machine = Machine.of(lambda *x: tree_leaves(self.function(*x)), first, self._carried)
        output = self.function(*arguments)
        dtypes = [leaf.dtype for leaf in tree_leaves(output)]
        return _FusedStep(machine, tree_layout(output), dtypes)
