"""A recurrence over steps, for a batch with two axes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgm_infer.kernels.batched import batched
from dgm_infer.kernels.lowering import Function
from dgm_infer.kernels.native import native_loop
from dgm_infer.replay.ledger import current_ledger


class Loop:
    """Calls `advance(*carry, *prepare(*fixed, *series))`, for the next carry and some outputs.

    Both functions are written for one draw and one step. What is carried or fixed is
    `(chain, lane, ...)`, and a series or an output is `(chain, lane, step, ...)`. Compiled, the
    two are one loop. In torch, `prepare` takes all steps in one call, and then `advance` must
    accept leading axes as it stands. No gradient passes through.

    Args:
        carried, fixed: How many of the arguments are of each kind. The others are series.
        compiles: Whether it will run often enough to repay compiling.
    """

    def __init__(
        self,
        prepare: Function | None,
        advance: Function | None,
        carried: int,
        fixed: int,
        *,
        reverse: bool = False,
        compiles: bool = True,
    ) -> None:
        self._prepare, self._advance, self._reverse = prepare, advance, reverse
        self._carried, self._fixed, self._compiles = carried, fixed, compiles
        self._examples: list[Tensor] = []
        self._native: Function | None = None
        self._batched: Function | None = None

    @property
    def is_compiled(self) -> bool:
        return self._native is not None

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        """The last carry, then the outputs."""
        with torch.no_grad():
            if not self._examples:
                self._build(arguments)
            return (self._native or self._in_torch)(*arguments)

    def _body(self, *arguments: Tensor) -> Sequence[Tensor]:
        carry, rest = arguments[: self._carried], arguments[self._carried :]
        prepared = rest if self._prepare is None else self._prepare(*rest)
        return prepared if self._advance is None else self._advance(*carry, *prepared)

    def _build(self, arguments: Sequence[Tensor]) -> None:
        steady = self._carried + self._fixed
        firsts = [x[0, 0] if k < steady else x[0, 0, 0] for k, x in enumerate(arguments)]
        examples = [x.detach().clone(memory_format=torch.contiguous_format) for x in firsts]
        if self._compiles and current_ledger().compiles is not False:
            self._native = native_loop(
                self._body, examples, self._carried, self._fixed, self._reverse
            )
        self._examples = examples

    def _in_torch(self, *arguments: Tensor) -> Sequence[Tensor]:
        carried, steady = self._carried, self._carried + self._fixed
        if self._batched is None:
            function, skipped = (self._prepare, carried) if self._prepare else (self._body, 0)
            self._batched = batched(function, self._examples[skipped:])
        carry, steps = arguments[:carried], arguments[-1].shape[2]
        spread = [
            x.unsqueeze(2).expand(-1, -1, steps, *x.shape[2:]) for x in arguments[carried:steady]
        ]
        series: Sequence[Tensor] = [*spread, *arguments[steady:]]
        advance: Function | None = self._batched
        if self._prepare is not None:
            series, advance = self._batched(*series), self._advance
        if advance is None:
            return series
        order, outputs = slice(None, None, -1 if self._reverse else 1), []
        for entries in list(zip(*(x.unbind(2) for x in series), strict=True))[order]:
            results = advance(*carry, *entries)
            carry = tuple(results[:carried])
            outputs.append(results[carried:])
        return [*carry, *(torch.stack(x, 2) for x in zip(*outputs[order], strict=True))]


class Map:
    """A function of one draw on arguments `(chain, lane, ...)`. It can be differentiated once."""

    def __init__(self, function: Function, count: int) -> None:
        def pull_back(*given: Tensor) -> Sequence[Tensor]:
            return torch.func.vjp(lambda *x: tuple(function(*x)), *given[:count])[1](given[count:])

        self.forward, self.backward = Loop(function, None, 0, 0), Loop(pull_back, None, 0, 0)

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        if not needs_gradient(*arguments):
            return _one_step(self.forward, arguments)
        return _Mapped.apply(self, *arguments)


def needs_gradient(*tensors: Tensor) -> bool:
    """If not, a call can skip autograd, which costs as much as a small loop."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _one_step(loop: Loop, arguments: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(x.squeeze(2) for x in loop(*(x.unsqueeze(2) for x in arguments)))


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Map, *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.owner = owner
        ctx.save_for_backward(*arguments)
        return _one_step(owner.forward, arguments)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_one_step(ctx.owner.backward, [*ctx.saved_tensors, *cotangents])
