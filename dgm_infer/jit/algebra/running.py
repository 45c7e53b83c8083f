"""Run a long program on single numbers for a batch of chains, with its gradient."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgm_infer.jit.algebra.adjoint import pulled_back
from dgm_infer.jit.native.instructions import Step, grouped
from dgm_infer.jit.native.lowering import Lowered
from dgm_infer.jit.native.machine import Machine
from dgm_infer.jit.native.program import PRIMITIVES, Scalar, Unsupported, needed_for
from dgm_infer.jit.state import FUSED_STEPS, current_jit_state
from dgm_infer.jit.trace import as_one_operation

MOST_BYTES = 2**28  # For the values of all steps, in the chains that torch takes at once.
Vectors = Sequence[Sequence[Scalar]]


def runnable(inputs: Vectors, outputs: Vectors, like: Tensor) -> Any:
    """A function from a tensor `(chain, n)` for each of `inputs` to one for each of `outputs`.

    It runs in C where it can, and otherwise in torch, on the device and in the dtype of `like`.
    """
    first, last = ([np.array([each], dtype=object) for each in side] for side in (inputs, outputs))
    lowered = Lowered(first, last, needed_for(x for each in outputs for x in each))
    jit_state = current_jit_state()
    if like.is_cpu and jit_state.compiles is not False:
        try:
            machine = Machine(lowered, like.dtype)
            return partial(as_one_operation, lambda *given: machine(1, *given))
        except Unsupported as error:
            jit_state.fall_back(FUSED_STEPS, error)
    layers = InLayers(lowered, like)
    return partial(as_one_operation, lambda *given: layers(*given))


class InLayers:
    """Runs the steps of one kind that do not wait for one another as one operation of torch."""

    def __init__(self, lowered: Lowered, like: Tensor) -> None:
        constants = [x for x in lowered.steps if x.value is not None]
        groups = grouped([Step(x.operation, x, x.arguments) for x in lowered.steps if x.arguments])
        order = [x for each in lowered.inputs for x in each.flat] + constants
        order += [step.result for group in groups for step in group]
        places = {scalar: k for k, scalar in enumerate(order)}

        def indices(rows: Any) -> Tensor:
            numbers = [[places[x] for x in row] for row in rows]
            return torch.tensor(numbers, dtype=torch.int64, device=like.device)

        self._size = len(order)
        self._constants = like.new_tensor([x.value for x in constants])[:, None]
        self._layers = [
            (PRIMITIVES[x[0].operation], places[x[0].result], indices(s.arguments for s in x).T)
            for x in groups
        ]
        self._outputs = [indices(each)[0] for each in lowered.outputs]
        self._chunk = max(1, MOST_BYTES // (self._size * like.itemsize))

    def __call__(self, *arguments: Tensor) -> list[Tensor]:
        chunks = zip(*(each.split(self._chunk) for each in arguments), strict=True)
        return [torch.cat(each) for each in zip(*map(self._run, chunks), strict=True)]

    def _run(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        chains = len(arguments[0])
        given = torch.cat([*(each.T for each in arguments), self._constants.expand(-1, chains)])
        values = given.new_empty(self._size, chains)
        values[: len(given)] = given
        for function, first, operands in self._layers:
            values[first : first + operands.shape[1]] = function(*values[operands])
        return [values[each].T for each in self._outputs]


class Differentiable:
    """As `runnable`, with a first derivative in the first of its two `inputs`.

    Attributes:
        size: The steps of the function.
    """

    def __init__(self, inputs: Vectors, outputs: Vectors, like: Tensor) -> None:
        program = outputs[0][0].program
        cotangents = [[program.input() for _ in each] for each in outputs]
        pairs = (
            x for both in zip(outputs, cotangents, strict=True) for x in zip(*both, strict=True)
        )
        gradient = pulled_back(pairs, inputs[0])
        self.size = len(needed_for(x for each in outputs for x in each))
        self.forward = runnable(inputs, outputs, like)
        self.backward = runnable([*inputs, *cotangents], [gradient], like)

    def __call__(self, varying: Tensor, fixed: Tensor) -> Sequence[Tensor]:
        return _Differentiated.apply(self, varying, fixed)


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Differentiable, *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.owner = owner
        ctx.save_for_backward(*arguments)
        return tuple(owner.forward(*arguments))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.owner.backward(*ctx.saved_tensors, *cotangents), None
