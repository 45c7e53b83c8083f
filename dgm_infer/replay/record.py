"""Record a pure function once, and replay it without autograd, `vmap` or module calls.

On small models those cost more than the arithmetic. Anything that cannot be recorded faithfully
goes on running as it was written.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from dgm_infer.replay.agreement import agrees
from dgm_infer.replay.ledger import current_ledger
from dgm_infer.replay.simplify import Replay, simplify
from dgm_infer.replay.trace import trace_pure

Output = TypeVar("Output")

# Recording costs about this many calls. Counting, not timing, keeps seeded runs repeatable.
PATIENCE = 20
MAX_RECORDINGS = 12
OFTEN, COMPILED = 500, " compiled"
GIVEN_UP, BROKEN = -1, "broken"  # A count for one set of shapes, and a key for all of them.


class Replayed(Generic[Output]):
    """`function`, from tensors to tensors or tuples of them, none of which need gradients.

    Each set of input shapes is recorded once it has proved common, and may later be compiled.
    Either is used only if it agrees with `function` on inputs that it has not seen.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        ledger = current_ledger()
        self.function, self._calls, self._compiles = function, ledger.open(), ledger.compiles
        self._replays: dict[str, Replay] = {}

    @property
    def verified(self) -> list[str]:
        """The sets of shapes that are replayed."""
        return [key for key in self._replays if self._calls.get(key, 0) > PATIENCE]

    def __call__(self, *arguments: Tensor) -> Output:
        key = shapes_key(*[argument.shape for argument in arguments])
        if (calls := self._calls.get(key, 0)) <= PATIENCE:
            return self._as_written(key, calls, arguments)
        self._calls[key] = calls + 1
        if key not in self._replays:  # It was verified before the run was resumed.
            self._replays[key] = _record(self.function, arguments, self.function(*arguments))
        replay = self._replays[key]
        if calls < (OFTEN if self._compiles else replay.repaid) or self._compiles is False:
            return replay.function(*arguments)
        return self._compiled(key + COMPILED, replay, arguments)

    def _as_written(self, key: str, calls: int, arguments: tuple[Tensor, ...]) -> Output:
        output = self.function(*arguments)
        if calls == GIVEN_UP or BROKEN in self._calls:
            return output
        if calls + 1 < PATIENCE:
            self._calls[key] = calls + 1
            return output
        self._calls[key] = GIVEN_UP
        recorded = sum(n >= PATIENCE for name, n in self._calls.items() if name[0] == "[")
        if calls < PATIENCE and recorded >= MAX_RECORDINGS:
            return output
        try:
            if key not in self._replays:
                self._replays[key] = _record(self.function, arguments, output)
            if calls < PATIENCE or agrees(self._replays[key].function, arguments, output):
                self._calls[key] = calls + 1
        except Exception:  # Recording fails in many ways, and the function is always right.
            self._calls[BROKEN] = 0
        return output

    def _compiled(self, key: str, plain: Replay, arguments: tuple[Tensor, ...]) -> Output:
        if key not in self._replays:
            self._replays[key], output = plain, plain.function(*arguments)
            try:
                # Other inputs than these, on which it is then checked.
                others = tuple(x.roll(1, 0) for x in arguments)
                compiled = _record(self.function, others, output, compiled=True)
                if agrees(compiled.function, arguments, output):
                    self._replays[key] = compiled
            except Exception as error:  # There may be no compiler.
                if self._compiles:
                    cause = str(error).partition("\n")[0]
                    warnings.warn(f"Running without compiling: {cause}", stacklevel=1)
        return self._replays[key].function(*arguments)


@lru_cache(maxsize=4096)
def shapes_key(*shapes: torch.Size) -> str:
    """Their name in a `Ledger`."""
    return str([list(shape) for shape in shapes])


def _record(
    function: Callable[..., Output],
    arguments: tuple[Tensor, ...],
    example: Output,
    compiled: bool = False,
) -> Replay:
    arguments = tuple(argument.contiguous() for argument in arguments)
    with warnings.catch_warnings(action="ignore"):
        recording = trace_pure(lambda *inputs: tree_leaves(function(*inputs)), arguments)
        with torch.no_grad():
            forward, repaid = simplify(recording, arguments, compiled)
    layout = tree_flatten(example)[1]
    return Replay(
        lambda *inputs: tree_unflatten(forward(*(x.contiguous() for x in inputs)), layout), repaid
    )
