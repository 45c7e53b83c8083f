"""The operations of `blocked.py` that a projection repeats, in C, for small blocks on the CPU."""

import functools
from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgm_infer.geometry.blocked import IN_TORCH, BlockAlgebra, BlockedGeometry, BlockJacobian
from dgm_infer.jit.native import compiler
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.jit.trace import as_one_operation

MOVES, ROWS = "blocked.c", "block_rows.c"
LEAST_NORM, TANGENT, OBLIQUE = range(3)  # As `blocked.c` lists them.
# A block's matrices are on a thread's stack, in plain loops, so larger ones are left to torch.
MOST_ROWS, MOST_SHARED, MOST_STATE, MOST_INTERVALS = 48, 48, 16, 512


def fastest_algebra(
    like: Tensor, *, rows: int, intervals: int, state: int, shared: int
) -> BlockAlgebra:
    """The compiled algebra for blocks of these sizes and the dtype of `like`, or else torch's."""
    is_small = 0 < rows <= MOST_ROWS and shared <= MOST_SHARED and intervals <= MOST_INTERVALS
    if not (like.is_cpu and is_small and state <= MOST_STATE):
        return IN_TORCH
    try:
        for file in (MOVES, ROWS):
            compiler.build(_source(file, like.dtype, state))
    except Unsupported:
        return IN_TORCH
    return BlockAlgebra(_ChainRule.apply, CompiledGeometry.of)


class CompiledGeometry(BlockedGeometry):
    """A `BlockedGeometry` whose operations are each one call of C. No gradient passes through."""

    __slots__ = ()

    def least_norm(self, residual: Tensor) -> Tensor:
        return as_one_operation(_least_norm, *self._factorised(), residual)

    def tangent(self, vector: Tensor) -> Tensor:
        return as_one_operation(_tangent, *self._factorised(), vector)

    def oblique(self, other: BlockJacobian, residual: Tensor) -> Tensor:
        return as_one_operation(_oblique, *_columns(self.jacobian), *_columns(other), residual)

    def _factorised(self) -> tuple[Tensor, ...]:
        return *_columns(self.jacobian), self.inverse, self.solved, self.gain


def _columns(jacobian: BlockJacobian) -> tuple[Tensor, ...]:
    return jacobian.common, jacobian.first, jacobian.carried, jacobian.response, jacobian.noise


def _least_norm(*given: Tensor) -> Tensor:
    return _move(LEAST_NORM, given)


def _tangent(*given: Tensor) -> Tensor:
    return _move(TANGENT, given, torch.empty_like(given[4]))


def _oblique(*given: Tensor) -> Tensor:
    *rows, shared = given[0].shape
    return _move(OBLIQUE, given, given[0].new_empty(*rows, shared + 1, dtype=torch.float64))


def _move(operation: int, given: Sequence[Tensor], *room: Tensor) -> Tensor:
    """Run an operation whose tensors begin with a Jacobian's, and whose result is `(chain, n)`."""
    common, first, _, response, _ = given[:5]
    chains, blocks, rows, shared = common.shape
    _, _, intervals, shocks, state = response.shape
    columns = shared + first.shape[-1] + blocks * (intervals * shocks + rows)
    last = given[-1]  # It comes from outside the geometry, and C would not check it.
    expected = chains, columns if operation == TANGENT else blocks * rows
    if (last.shape, last.dtype, last.is_cpu) != (expected, common.dtype, True):
        raise RuntimeError(f"a geometry for {expected} was given {last.shape} of {last.dtype}")
    move = common.new_empty(chains, columns)
    sizes = blocks, rows, intervals, shocks, shared, first.shape[-1]
    _run(MOVES, operation, state, sizes, [*given, move, *room])
    return move


class _ChainRule(torch.autograd.Function):
    """`blocked.chain_rule`, differentiable once."""

    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> tuple[Tensor, Tensor]:
        carried, shared, by_values = as_one_operation(_chain_rule, *given)
        ctx.save_for_backward(*given, carried, shared, by_values)
        return carried, shared

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return *as_one_operation(_pull_back, *ctx.saved_tensors, *cotangents), None


def _chain_rule(*given: Tensor) -> list[Tensor]:
    *rows, state = given[0].shape
    _, _, intervals, parameters, _, shared = sizes = _row_sizes(given)
    found = [given[0].new_empty(*rows, n) for n in (intervals * state, shared, parameters + state)]
    _run(ROWS, 0, state, sizes, [*given, *found])
    return found


def _pull_back(*given: Tensor) -> list[Tensor]:
    found = [each.new_zeros(each.shape) for each in given[:5]]
    _run(ROWS, 1, given[0].shape[-1], _row_sizes(given), [*given, *found])
    return found


def _row_sizes(given: Sequence[Tensor]) -> tuple[int, ...]:
    _, by_theta, to_start, _, slopes = given[:5]
    _, blocks, rows, parameters = by_theta.shape
    return blocks, rows, to_start.shape[2], parameters, *slopes.shape[1:]


def _run(
    file: str, operation: int, state: int, sizes: Sequence[int], tensors: Sequence[Tensor]
) -> None:
    library = compiler.build(_source(file, tensors[0].dtype, state))
    held = [each.contiguous() for each in tensors]
    call = array("q", [*sizes, *(each.data_ptr() for each in held)])
    library.run(operation, len(held[0]), 0, torch.get_num_threads(), call.buffer_info()[0])


@functools.cache
def _source(file: str, dtype: torch.dtype, state: int) -> str:
    return compiler.with_macros(file, STORED=compiler.TYPES[dtype], X=state)
