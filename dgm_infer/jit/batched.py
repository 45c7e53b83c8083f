"""A function of one draw, run on a batch in torch operations. It works on any device."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from dgm_infer.batch import MOST_PADDED
from dgm_infer.jit.isolation import Isolation
from dgm_infer.jit.native.lowering import Function, Lowered, lower
from dgm_infer.jit.native.program import INPUT, PRIMITIVES
from dgm_infer.jit.replay import Replayed
from dgm_infer.jit.state import current_jit_state

MAX_OPERATIONS = 1500  # Scalar operations, past which products of whole tensors take fewer calls.
CHUNK = 2**15


def entrywise(function: Function, examples: Sequence[Tensor]) -> Function:
    """`function` of one draw, for arguments `(*batch, *example.shape)`.

    It is lowered to operations on single entries, or else `Unsupported` is raised.
    """
    return _Entrywise(lower(function, examples, MAX_OPERATIONS), examples[0])


def vectorised(function: Function, examples: Sequence[Tensor], name: str | None = None) -> Function:
    """`function` of one draw, run under `vmap` on arguments `(*batch, *example.shape)`.

    It is NaN for a draw on which it raises, and `JitState.raised` keeps the exception.
    """
    replayed = Replayed(vmap(lambda *x: tuple(function(*x)), chunk_size=CHUNK), name)
    jit_state = current_jit_state()
    isolation = Isolation(replayed.function, *(x[None] for x in examples), plausible=math.inf)

    def isolated(*arguments: Tensor) -> Sequence[Tensor]:
        try:
            return replayed(*arguments)
        except Exception as error:
            outputs = isolation.recover(error, *arguments)
            if isolation.raised is not None:
                jit_state.raised.add(isolation.raised)
            return outputs

    return partial(_flattened, isolated, examples[0].ndim)


def _flattened(function: Function, own_axes: int, *arguments: Tensor) -> list[Tensor]:
    leading = arguments[0].shape[: arguments[0].ndim - own_axes]
    flat = [x.flatten(0, len(leading) - 1) for x in arguments]
    count = leading.numel()
    if count < MOST_PADDED:  # Few shapes, so that each is met often enough to replay.
        rows = torch.arange(max(64, 1 << (count - 1).bit_length()), device=flat[0].device)
        flat = [x[rows.clamp(max=count - 1)] for x in flat]
    return [output[:count].unflatten(0, leading) for output in function(*flat)]


class _Entrywise:
    """Runs each operation of a scalar program as one torch operation on the whole batch."""

    def __init__(self, lowered: Lowered, like: Tensor) -> None:
        self._lowered = lowered
        self._constants = {
            x: like.new_full((), x.value) for x in lowered.steps if x.value is not None
        }
        kept = {scalar for output in lowered.outputs for scalar in output.flat}
        self._steps: list[tuple[Any, ...]] = []
        for step in reversed(lowered.steps):
            if step.value is None and step.operation != INPUT:
                finished = set(step.arguments) - kept
                self._steps.append((step, PRIMITIVES[step.operation], finished))
                kept |= finished
        self._steps.reverse()

    def __call__(self, *arguments: Tensor) -> list[Tensor]:
        inputs, outputs, _ = self._lowered
        leading = arguments[0].shape[: arguments[0].ndim - inputs[0].ndim]
        values = dict(self._constants)
        for scalars, argument in zip(inputs, arguments, strict=True):
            columns = argument.reshape(*leading, scalars.size).unbind(-1)
            values.update(zip(scalars.flat, columns, strict=True))
        for step, function, finished in self._steps:
            values[step] = function(*[values[each] for each in step.arguments])
            for each in finished:
                del values[each]
        return [
            torch.stack([values[x].expand(leading) for x in scalars.flat], -1).view(
                *leading, *scalars.shape
            )
            if scalars.size
            else arguments[0].new_empty(*leading, *scalars.shape)
            for scalars in outputs
        ]
