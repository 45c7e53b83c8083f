"""Record a pure function once, and replay it without autograd, `vmap` or module calls.

On small models those cost more than the arithmetic. Anything that cannot be recorded faithfully
goes on running as it was written.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from dgm_infer.replay.simplify import simplify
from dgm_infer.replay.trace import trace_pure

Output = TypeVar("Output")

# Recording costs about this many calls. Counting, not timing, keeps seeded runs repeatable.
PATIENCE = 20
MAX_RECORDINGS = 12
GIVEN_UP, BROKEN = -1, "broken"  # A count for one set of shapes, and a key for all of them.


class Ledger:
    """The functions that a run replays, in the order in which it makes them.

    A recording may round differently from its function, so a resumed run must switch between them
    at the same calls as an unbroken one.
    """

    def __init__(self) -> None:
        self._calls: list[dict[str, int]] = []
        self._made = 0

    def open(self) -> dict[str, int]:
        """The counts for one more function."""
        self._made += 1
        self._calls += [{}] * (self._made > len(self._calls))
        return self._calls[self._made - 1]

    def state(self) -> list[dict[str, int]]:
        return self._calls

    def restore(self, state: list[dict[str, int]]) -> None:
        for own, stored in zip(self._calls, state, strict=False):
            own.clear()
            own.update(stored)
        self._calls += state[len(self._calls) :]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _LEDGER.set(self)
        try:
            yield
        finally:
            _LEDGER.reset(token)


_LEDGER: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


class Replayed(Generic[Output]):
    """`function`, from tensors to tensors or tuples of them, none of which need gradients.

    Each set of input shapes is recorded once it has proved common. The recording is used only if
    it agrees with `function` on the next inputs, which it has not seen.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        self.function = function
        self._recordings: dict[str, Callable[..., Output]] = {}
        self._calls = (_LEDGER.get() or Ledger()).open()

    @property
    def verified(self) -> list[str]:
        """The sets of shapes that are replayed."""
        return [key for key, calls in self._calls.items() if calls > PATIENCE]

    def __call__(self, *arguments: Tensor) -> Output:
        key = _name(*[argument.shape for argument in arguments])
        calls = self._calls.get(key, 0)
        if calls > PATIENCE and key in self._recordings:
            return self._recordings[key](*arguments)
        output = self.function(*arguments)
        if calls == GIVEN_UP or BROKEN in self._calls:
            return output
        self._calls[key] = min(calls, PATIENCE) + 1
        if calls < PATIENCE - 1:
            return output
        try:
            if (
                calls < PATIENCE
                and sum(n >= PATIENCE for n in self._calls.values()) > MAX_RECORDINGS
            ):
                self._calls[key] = GIVEN_UP
                return output
            if key not in self._recordings:
                self._recordings[key] = _record(self.function, arguments, output)
            if calls >= PATIENCE:
                found = self._recordings[key](*arguments)
                if not all(map(_agree, tree_leaves(found), tree_leaves(output))):
                    self._calls[key] = GIVEN_UP
                elif calls > PATIENCE:  # It was verified before the run was resumed.
                    return found
        except Exception:  # Recording fails in many ways, and the function is always right.
            self._calls.update({key: GIVEN_UP, BROKEN: 0})
        return output


@lru_cache(maxsize=4096)
def _name(*shapes: torch.Size) -> str:
    return str([list(shape) for shape in shapes])


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Whether most chains are equal to half the digits. A diverging one magnifies rounding."""
    if not expected.numel() or not expected.is_floating_point():
        return torch.equal(found, expected)
    found, expected = (x.nan_to_num().reshape(len(x), -1) for x in (found, expected))
    allowed = torch.finfo(expected.dtype).eps ** 0.5 * expected.abs().amax(-1)
    return bool(((found - expected).abs().amax(-1) <= allowed).float().mean() >= 0.75)


def _record(
    function: Callable[..., Output], arguments: tuple[Tensor, ...], example: Output
) -> Callable[..., Output]:
    arguments = tuple(argument.contiguous() for argument in arguments)
    with warnings.catch_warnings(action="ignore"):
        recording = trace_pure(lambda *inputs: tree_leaves(function(*inputs)), arguments)
        with torch.no_grad():
            forward = simplify(recording, arguments)
    layout = tree_flatten(example)[1]
    return lambda *inputs: tree_unflatten(forward(*(x.contiguous() for x in inputs)), layout)
