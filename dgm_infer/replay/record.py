"""Record a pure function once, and replay it without autograd, `vmap` or module calls.

On small models those cost more than the arithmetic. Anything that cannot be recorded faithfully
goes on running as it was written.
"""

import warnings
from collections import Counter
from collections.abc import Callable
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


class Replayed(Generic[Output]):
    """`function`, from tensors to tensors or tuples of them, none of which need gradients.

    Each set of input shapes is recorded once it has proved common. The recording is used only if
    it agrees with `function` on the next inputs, which it has not seen.
    """

    def __init__(self, function: Callable[..., Output]) -> None:
        self.function = function
        self.verified: dict[object, Callable[..., Output]] = {}
        self._untried: dict[object, Callable[..., Output]] = {}
        self._calls: Counter[object] = Counter()
        self._recordings = 0

    def __call__(self, *arguments: Tensor) -> Output:
        key = tuple(argument.shape for argument in arguments)
        if key in self.verified:
            return self.verified[key](*arguments)
        output = self.function(*arguments)
        self._calls[key] += 1
        try:
            if key in self._untried:
                replay = self._untried.pop(key)
                if all(map(_agree, tree_leaves(replay(*arguments)), tree_leaves(output))):
                    self.verified[key] = replay
            elif self._calls[key] == PATIENCE and self._recordings < MAX_RECORDINGS:
                self._recordings += 1
                self._untried[key] = _record(self.function, arguments, output)
        except Exception:  # Recording fails in many ways, and the function is always right.
            self._recordings = MAX_RECORDINGS
        return output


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
