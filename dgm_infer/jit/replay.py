"""Record a pure function once, and replay it without autograd, `vmap` or module calls.

On small models those cost more than the arithmetic. Anything that cannot be recorded faithfully
goes on running as it was written.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Generic, TypeVar

import torch
from torch import Tensor

from dgm_infer.errors import first_line
from dgm_infer.jit.agreement import compare, is_check_due
from dgm_infer.jit.simplify import Replay, simplify
from dgm_infer.jit.state import RECORDINGS, TORCH_COMPILER, current_jit_state
from dgm_infer.jit.trace import is_watched, trace_pure
from dgm_infer.jit.trees import tree_layout, tree_leaves, tree_unflatten

Output = TypeVar("Output")

# Recording costs about this many calls. Counting, not timing, keeps seeded runs repeatable.
PATIENCE = 20
MAX_RECORDINGS = 12
FORCED_COMPILING = 500  # The calls after which `compile=True` compiles a recording.
COMPILED = " compiled"  # Ends the key of a recording that torch's compiler has compiled.
GIVEN_UP = -1  # In place of the call count, for shapes that will not be recorded.
BROKEN = "broken"  # A key among the call counts, once no shapes will be.


class Replayed(Generic[Output]):
    """Calls `function`, and once that is frequent, a recorded graph of it.

    It maps tensors to tensors or tuples of them, none of which need gradients. Each set of input
    shapes is recorded once it has proved common, and may later be compiled. Either form is compared
    with `function` on inputs that it has not seen: when it is made, also in a resumed run, and
    again at growing intervals. `JitState` keeps the reason for any fallback.

    Args:
        name: Its key in `JitState.call_counts`, or `None` if its counts need not be saved.
    """

    def __init__(self, function: Callable[..., Output], name: str | None = None) -> None:
        self.function = function
        self._jit_state = current_jit_state()
        self._calls = self._jit_state.counts_for(name)
        self._replays: dict[str, Replay] = {}
        self._uses: Counter[str] = Counter()  # Of each form, since this process made it.

    @property
    def verified(self) -> list[str]:
        """The keys of the input shapes whose recordings are in use."""
        return [key for key in self._replays if self._calls.get(key, 0) > PATIENCE]

    def __call__(self, *arguments: Tensor) -> Output:
        if self._jit_state.compiles is False:
            return self.function(*arguments)
        key = shapes_key(*[argument.shape for argument in arguments])
        if (calls := self._calls.get(key, 0)) <= PATIENCE:
            return self._run_eagerly(key, calls, arguments)
        self._calls[key] = calls + 1
        if key not in self._replays:  # The run was resumed, perhaps under another torch.
            self._record(key, _rolled(arguments))
        if key not in self._replays:
            return self.function(*arguments)
        break_even = self._replays[key].break_even
        if calls >= (FORCED_COMPILING if self._jit_state.compiles else break_even):
            self._compile(key + COMPILED, arguments)
        for form, name in ((TORCH_COMPILER, key + COMPILED), (RECORDINGS, key)):
            if name in self._replays:
                replay = self._replays[name].function
                try:
                    if self._is_trusted(form, name, replay, arguments):
                        return replay(*arguments)
                except Exception:  # One chain tripped a check, which only the function can isolate.
                    break
                del self._replays[name]
        return self.function(*arguments)

    def _is_trusted(
        self, form: str, key: str, faster: Callable[..., object], arguments: Sequence[Tensor]
    ) -> bool:
        """Count a use of the form under `key`. If a check is due and fails, give the form up."""
        if is_watched():
            return True
        if is_check_due((uses := self._uses[key]) + 1):
            fault = compare(faster, self.function, arguments, is_first=not uses)
            if not self._jit_state.record_check(form, fault, uses):
                self._calls[key] = GIVEN_UP
                return False
        self._uses[key] += 1
        return True

    def _run_eagerly(self, key: str, calls: int, arguments: tuple[Tensor, ...]) -> Output:
        output = self.function(*arguments)
        if calls == GIVEN_UP or BROKEN in self._calls:
            return output
        self._calls[key] = calls + 1
        if calls + 1 == PATIENCE:
            recorded = sum(n >= PATIENCE for name, n in self._calls.items() if name[0] == "[")
            if recorded > MAX_RECORDINGS:
                self._calls[key] = GIVEN_UP
            else:
                self._record(key, arguments)
        return output

    def _record(self, key: str, arguments: tuple[Tensor, ...]) -> None:
        try:
            self._replays[key] = _recorded(self.function, arguments)
        except Exception as error:  # Recording fails in many ways; running eagerly always works.
            self._calls[key], self._calls[BROKEN] = GIVEN_UP, 0
            self._jit_state.fall_back(RECORDINGS, error)

    def _compile(self, key: str, arguments: tuple[Tensor, ...]) -> None:
        if key in self._replays or self._calls.get(key) == GIVEN_UP:
            return
        try:
            self._replays[key] = _recorded(self.function, _rolled(arguments), compiled=True)
        except Exception as error:  # There may be no compiler.
            self._calls[key] = GIVEN_UP
            self._jit_state.fall_back(TORCH_COMPILER, error)
            if self._jit_state.compiles:
                warnings.warn(f"Running without compiling: {first_line(error)}", stacklevel=1)


def _rolled(arguments: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Inputs to record on, so that the recording can be checked on `arguments` themselves."""
    return tuple(x.roll(1, 0) for x in arguments)


@lru_cache(maxsize=4096)
def shapes_key(*shapes: torch.Size) -> str:
    """The key for a set of arguments' shapes among a function's call counts."""
    return str([list(shape) for shape in shapes])


def _recorded(
    function: Callable[..., Output], arguments: tuple[Tensor, ...], compiled: bool = False
) -> Replay:
    arguments = tuple(argument.contiguous() for argument in arguments)
    layouts = []

    def flat(*inputs: Tensor) -> list[Tensor]:
        output = function(*inputs)
        layouts.append(tree_layout(output))
        return tree_leaves(output)

    with warnings.catch_warnings(action="ignore"):
        recording = trace_pure(flat, arguments)
        with torch.no_grad():
            forward, break_even = simplify(recording, arguments, compiled)

    def replay(*inputs: Tensor) -> Output:
        return tree_unflatten(forward(*(x.contiguous() for x in inputs)), layouts[0])

    return Replay(replay, break_even)
