"""Operations along the leading chain axis of tensors, and of records: nested tuples of tensors.

The chains of several problems share that axis, in equal blocks, one problem after another. `tables`
is a record of the problems' data, with a row for each problem.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from dgm_infer.devices import sent

Record = TypeVar("Record")
MOST_PADDED = 1024  # The largest number of chains to which `padded` rounds up.


def _each_tensor(function: Callable[..., Tensor], first: Any, *rest: Any) -> Any:
    if isinstance(first, Tensor):
        return function(first, *rest)
    if not isinstance(first, tuple | list):  # A size that all chains share.
        return first
    fields = [_each_tensor(function, *row) for row in zip(first, *rest, strict=True)]
    return tuple(fields) if type(first) is tuple else type(first)(*fields)


def take(record: Record, chains: Tensor | slice) -> Record:
    """The chains of `record` at the indices `chains`."""
    if isinstance(chains, slice):
        return _each_tensor(lambda field: field[chains], record)
    return _each_tensor(lambda field: field.index_select(0, chains), record)


def join(records: Sequence[Record]) -> Record:
    """The chains of all `records`, in order."""
    if len(records) == 1:
        return records[0]
    return _each_tensor(lambda *fields: torch.cat(fields), *records)


def select(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """Choose between two records, chain by chain. A NaN on the side not chosen does no harm."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)

    return _each_tensor(choose, if_true, if_false)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`A v` for each chain: `(chain, m, n)` and `(chain, n)` give `(chain, m)`."""
    return torch.bmm(vectors.unsqueeze(1), matrices.mT).squeeze(1)


def by_problem(values: Tensor, problems: int) -> Tensor:
    """View `values` `(problem × chain, ...)` as `(problem, chain, ...)`."""
    return values.unflatten(0, (problems, -1))


def stacked(history: Sequence[Tensor], problems: int) -> Tensor:
    """Several iterations' values `(problem × chain, ...)` as `(problem, iteration, chain, ...)`."""
    return torch.stack([by_problem(each, problems) for each in history], dim=1)


def scaled(vectors: Tensor, scale: Tensor) -> Tensor:
    """`vectors` `(chain, d)` times their problem's `scale`: `(problem, d, d)`, or its diagonal."""
    if len(scale) == 1:
        return vectors @ scale[0] if scale.ndim == 3 else vectors * scale
    blocks = by_problem(vectors, len(scale))
    return (blocks @ scale if scale.ndim == 3 else blocks * scale[:, None]).flatten(0, 1)


def as_matrices(scale: Tensor) -> Tensor:
    """A `scale` that may be only diagonals `(problem, d)`, as matrices `(problem, d, d)`."""
    return scale if scale.ndim == 3 else scale.diag_embed()


def chains_of(problems: Tensor, count: int) -> Tensor:
    """The indices of the `count` chains of each of `problems`."""
    return (problems[:, None] * count + torch.arange(count, device=problems.device)).flatten()


def for_each_chain(values: Sequence[float], like: Tensor) -> Tensor:
    """Each chain's number `(chain,)` from its problem's, with the dtype and device of `like`."""
    if len(values) == 1:
        return like.new_full(like.shape[:1], values[0])
    on_host = torch.tensor(values, dtype=like.dtype, device="cpu")
    return sent(on_host, like.device).repeat_interleave(len(like) // len(values))


def tables_for(tables: Record, chains: Tensor, total: int) -> Record:
    """The row of `tables` for each of `chains`, out of `total`. A single row stays single."""
    problems = len(tables[0])  # type: ignore[index]
    return tables if problems == 1 else take(tables, chains // (total // problems))


def in_chunks(function: Callable[[Tensor, Any], Record], limit: int) -> Callable[..., Record]:
    """`function(positions, tables)`, called on at most `limit` chains at a time."""

    def chunked(positions: Tensor, tables: Any) -> Record:
        total = len(positions)
        if total <= limit:
            return function(positions, tables)
        count = total // len(tables[0])
        if count > limit:
            rows = torch.arange(total, device=positions.device).split(limit)
            return join([function(positions[r], tables_for(tables, r, total)) for r in rows])
        problems = limit // count
        parts = (take(tables, slice(p, p + problems)) for p in range(0, total // count, problems))
        pairs = zip(positions.split(problems * count), parts, strict=True)
        return join([function(*pair) for pair in pairs])

    return chunked


def padded(function: Callable[[Tensor, Any], Record], least: int) -> Callable[..., Record]:
    """`function(positions, tables)`, with few chains padded to a power of two, `least` or more."""

    def call(positions: Tensor, tables: Any) -> Record:
        count, problems = len(positions), len(tables[0])
        size = 1 << (max(count, least) - 1).bit_length()
        if size == count or size > MOST_PADDED or problems not in (1, count):
            return function(positions, tables)
        rows = torch.arange(size, device=positions.device).clamp(max=count - 1)
        return take(function(positions[rows], tables_for(tables, rows, count)), slice(count))

    return call
