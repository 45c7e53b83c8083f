"""Jacobians by plain autograd, which work under `vmap` too.

`torch.func.jacrev` gives the same, but its first call imports torch's compiler, for some seconds.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap


def plain_jacobians(function: Callable[..., Tensor], *arguments: Tensor) -> tuple[Tensor, ...]:
    """Those of the vector `function(*arguments)`, in each argument. No gradient passes through.

    It takes one backward pass for each entry of the vector, so that should be short.
    """
    return _Jacobians.apply(function, 0, *arguments)


class _Jacobians(torch.autograd.Function):
    """`function` and its arguments have `depth` leading axes of independent draws."""

    @staticmethod
    def forward(function: Callable[..., Tensor], depth: int, *given: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            arguments = [each.detach().requires_grad_() for each in given]
            totals = [each.sum() for each in function(*arguments).unbind(depth)]
        rows = [
            torch.autograd.grad(each, arguments, retain_graph=True, materialize_grads=True)
            for each in totals
        ]
        return tuple(torch.stack(each, depth) for each in zip(*rows, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Any, depth: int, *given: Tensor) -> Any:
        batched = [
            x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(given, axes[2:], strict=True)
        ]
        return _Jacobians.apply(vmap(function), depth + 1, *batched), (0,) * len(given)
