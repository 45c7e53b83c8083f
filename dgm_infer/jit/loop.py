"""Scan or map a function of one draw over a batch `(chain, lane)`, in C where possible."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.func import vmap

from dgm_infer.jit.agreement import compare, is_check_due
from dgm_infer.jit.batched import entrywise, vectorised
from dgm_infer.jit.native.loop import native_loop
from dgm_infer.jit.native.lowering import Function
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.jit.state import C_LOOPS, ENTRYWISE_LOOPS, current_jit_state, part_name
from dgm_infer.jit.trace import is_watched

CHECKED_LANES, CHECKED_STEPS = 256, 2


class Loop:
    """A scan: each step is `carry, outputs = advance(*carry, *prepare(*fixed, *series))`.

    Both functions are written for one draw and one step. A chain's lanes are independent
    recurrences, such as an SDE's intervals. What is carried or fixed is `(chain, lane, ...)`, and a
    series or an output is `(chain, lane, step, ...)`. In C the two functions are one loop. In
    torch, `prepare` takes all steps in one call, and `advance` must then accept leading axes
    without `vmap`. No gradient passes through.

    A compiled or lowered loop is compared with plain torch on its first call and again at growing
    intervals. If they disagree it gives way to a slower form, and `JitState` keeps the reason.

    Args:
        carried, fixed: How many of the arguments are of each kind. The others are series.
        compiles: Whether it will run often enough to repay compiling.
        name: Its key in `JitState.call_counts`, or `None` if its counts need not be saved.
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
        name: str | None = None,
    ) -> None:
        self._prepare, self._advance = prepare, advance
        self._carried, self._fixed = carried, fixed
        self._first_series = carried + fixed  # Its index among the arguments.
        self._reverse, self._compiles, self._name = reverse, compiles, name
        self._examples: list[Tensor] = []
        self._form: str | None = None  # `C_LOOPS`, `ENTRYWISE_LOOPS`, or `None` for plain `vmap`.
        self._uses = 0

    @property
    def is_compiled(self) -> bool:
        return self._form == C_LOOPS

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        """The last carry `(chain, lane, ...)`, then the outputs `(chain, lane, step, ...)`."""
        with torch.no_grad():
            if not self._examples:
                self._set_up(arguments)
            while self._form is not None and not self._is_trusted(self._form, arguments):
                self._build()  # This ends, since each call discards one of the two faster forms.
            return self._run(*arguments)

    def _body(self, *arguments: Tensor) -> Sequence[Tensor]:
        carry, rest = arguments[: self._carried], arguments[self._carried :]
        prepared = rest if self._prepare is None else self._prepare(*rest)
        return prepared if self._advance is None else self._advance(*carry, *prepared)

    def _set_up(self, arguments: Sequence[Tensor]) -> None:
        firsts = [x[0, 0] for x in arguments[: self._first_series]]
        firsts += [x[0, 0, 0] for x in arguments[self._first_series :]]
        self._examples = [x.detach().clone(memory_format=torch.contiguous_format) for x in firsts]
        self._jit_state = current_jit_state()
        self._untried = []
        if self._jit_state.compiles is not False:
            in_c = self._compiles and firsts[0].is_cpu
            self._untried = [C_LOOPS, ENTRYWISE_LOOPS] if in_c else [ENTRYWISE_LOOPS]
        self._build()

    def _build(self) -> None:
        """Take the fastest form that has not been tried."""
        function, skipped = (self._prepare, self._carried) if self._prepare else (self._body, 0)
        examples = self._examples
        self._uses = 0
        while self._untried:
            self._form = self._untried.pop(0)
            try:
                if self._form == C_LOOPS:
                    layout = self._carried, self._fixed, self._reverse
                    self._run = native_loop(self._body, examples, *layout)
                else:
                    self._run = partial(self._in_torch, entrywise(function, examples[skipped:]))
                return
            except Unsupported as error:
                self._jit_state.fall_back(self._form, error)
        self._form = None
        self._run = partial(self._in_torch, vectorised(function, examples[skipped:], self._name))

    def _is_trusted(self, form: str, arguments: Sequence[Tensor]) -> bool:
        """Count a use. If a check is due, compare a part of this call with plain torch."""
        if is_watched():
            return True
        if is_check_due(self._uses + 1):
            part = self._part_to_check(arguments)
            # Lowering drops products with a constant zero, which torch makes NaN of an infinity.
            fault = compare(
                self._run,
                self._reference,
                part,
                is_first=not self._uses,
                varied=len(part),
                may_be_finite=True,
            )
            if not self._jit_state.record_check(form, fault, self._uses):
                return False
        self._uses += 1
        return True

    def _part_to_check(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        """Some lanes from all over the batch, each as a chain, with a few of their steps."""
        chains, lanes, steps = arguments[-1].shape[:3]

        def evenly_spaced(count: int, most: int) -> Tensor:
            places = torch.arange(taken := min(count, most), device=arguments[0].device)
            return (2 * places + 1) * count // (2 * taken)

        rows = evenly_spaced(chains * lanes, CHECKED_LANES)
        times = evenly_spaced(steps, CHECKED_STEPS)
        picked = [x[rows // lanes, rows % lanes][:, None] for x in arguments]
        return [x if k < self._first_series else x[:, :, times] for k, x in enumerate(picked)]

    def _reference(self, *arguments: Tensor) -> list[Tensor]:
        """The loop as it is written, which the faster forms must match."""
        body = vmap(vmap(lambda *x: tuple(self._body(*x))))
        return self._scan(body, arguments[: self._carried], self._series(arguments))

    def _in_torch(self, batched: Function, *arguments: Tensor) -> Sequence[Tensor]:
        """`batched` is `prepare` for a whole batch, or the whole body if there is no `prepare`."""
        carry, series = arguments[: self._carried], self._series(arguments)
        if self._prepare is None:
            return self._scan(batched, carry, series)
        prepared = batched(*series)
        return prepared if self._advance is None else self._scan(self._advance, carry, prepared)

    def _series(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        """The arguments that are not carried, with the fixed ones repeated for each step."""
        steps = arguments[-1].shape[2]
        fixed = arguments[self._carried : self._first_series]
        repeated = [x.unsqueeze(2).expand(-1, -1, steps, *x.shape[2:]) for x in fixed]
        return [*repeated, *arguments[self._first_series :]]

    def _scan(
        self, advance: Function, carry: Sequence[Tensor], series: Sequence[Tensor]
    ) -> list[Tensor]:
        order = slice(None, None, -1 if self._reverse else 1)
        outputs = []
        for entries in list(zip(*(x.unbind(2) for x in series), strict=True))[order]:
            results = advance(*carry, *entries)
            carry = results[: self._carried]
            outputs.append(results[self._carried :])
        return [*carry, *(torch.stack(x, 2) for x in zip(*outputs[order], strict=True))]


class Map:
    """A function of one draw, on `count` arguments `(chain, lane, ...)`. Differentiable once."""

    def __init__(self, function: Function, count: int, *, name: str | None = None) -> None:
        def pull_back(*given: Tensor) -> Sequence[Tensor]:
            return torch.func.vjp(lambda *x: tuple(function(*x)), *given[:count])[1](given[count:])

        self.forward = Loop(function, None, 0, 0, name=part_name(name, "forward"))
        self.backward = Loop(pull_back, None, 0, 0, name=part_name(name, "backward"))

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        if not needs_gradient(*arguments):
            return _one_step(self.forward, arguments)
        return _Mapped.apply(self, *arguments)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether a call must go through autograd, which costs as much as a small loop."""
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
