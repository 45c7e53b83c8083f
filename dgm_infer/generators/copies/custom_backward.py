"""Run a model's own `backward` functions as its forward pass ran.

An adjoint solver calls the model's modules again in its `backward`. If those are captured, it must
get the same copies and conversions.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from dgm_infer.jit.torch_internals import defining_module
from dgm_infer.jit.trees import tree_leaves

OWN_PACKAGES = ("dgm_infer.", "torch.")  # Their functions call no module of the user's.


def custom_nodes(outputs: Any, inputs: Tensor) -> list[BackwardCFunction]:
    """The nodes of third-party `autograd.Function`s between `inputs` and nested `outputs`."""
    waiting = [x.grad_fn for x in tree_leaves(outputs) if isinstance(x, Tensor)]
    seen: set[Any] = {None, inputs.grad_fn}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]  # type: ignore[union-attr]
    nodes = [x for x in seen - {inputs.grad_fn} if isinstance(x, BackwardCFunction)]
    return [x for x in nodes if not defining_module(x).startswith(OWN_PACKAGES)]


def with_backward_through(
    running: Callable[[Callable[..., Any]], Callable[..., Any]], function: Callable[[Tensor], Any]
) -> Callable[[Tensor], Any]:
    """`function`, with the `backward` of each of its `custom_nodes` wrapped by `running`."""

    def wrapped(node: BackwardCFunction) -> Callable[..., Any]:
        reference = weakref.ref(node)  # A cycle would keep the whole graph alive.
        return running(lambda *cotangents: BackwardCFunction.apply(reference(), *cotangents))  # type: ignore[arg-type]

    def call(inputs: Tensor) -> Any:
        outputs = function(inputs)
        for node in custom_nodes(outputs, inputs):
            node.apply = wrapped(node)  # type: ignore[method-assign]
        return outputs

    return call
