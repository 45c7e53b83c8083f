"""Keep only the states between a model's segments, and recompute the rest for the gradient.

Torch's own checkpointing would recompute outside the working copy's call, and so with the user's
own modules and without its conversions. Nor could it be turned on for one run alone.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

Segment = Callable[[Tensor], Tensor]
Runner = Callable[[Segment, Tensor], Tensor]

_RUNNER: ContextVar[Runner | None] = ContextVar("segment_runner", default=None)


def run_segment(segment: Segment, state: Tensor) -> Tensor:
    """`segment(state)`, where `state` is all that it needs of the model's inputs."""
    runner = _RUNNER.get()
    return segment(state) if runner is None else runner(segment, state)


@contextmanager
def segments_run_by(runner: Runner | None) -> Iterator[None]:
    """While this lasts, `run_segment` hands its arguments to `runner`."""
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)


def recomputing(running: Callable[[Segment], Segment]) -> Runner:
    """A runner that keeps no activations. The backward pass calls `running(segment)` for them."""

    def run(segment: Segment, state: Tensor) -> Tensor:
        with segments_run_by(None):  # A model within a segment is recomputed with it.
            if not (torch.is_grad_enabled() and state.requires_grad):
                return segment(state)
            return _Recomputed.apply(state, segment, running(segment))

    return run


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Tensor, segment: Segment, again: Segment) -> Tensor:
        ctx.save_for_backward(state)
        ctx.again = again
        return segment(state)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (state,) = ctx.saved_tensors
        is_differentiated = torch.is_grad_enabled()
        with torch.enable_grad():
            state = state if is_differentiated else state.detach().requires_grad_()
            output = ctx.again(state)
        return (
            *torch.autograd.grad(output, state, gradient, create_graph=is_differentiated),
            None,
            None,
        )  # type: ignore[return-value]
