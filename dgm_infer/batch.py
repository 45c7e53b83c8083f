"""Operations along the leading chain axis of tensors and of nested named tuples of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def _each_tensor(function: Callable[..., Tensor], first: Any, *rest: Any) -> Any:
    if isinstance(first, Tensor):
        return function(first, *rest)
    return type(first)(*(_each_tensor(function, *row) for row in zip(first, *rest, strict=True)))


def take(record: Record, chains: Tensor) -> Record:
    """The chains of `record` at the indices `chains`."""
    return _each_tensor(lambda field: field.index_select(0, chains), record)


def select(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """Choose between two records, chain by chain. A NaN on the side not chosen does no harm."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)

    return _each_tensor(choose, if_true, if_false)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`A v` for each chain: `(chain, m, n)` and `(chain, n)` give `(chain, m)`."""
    return torch.bmm(vectors.unsqueeze(1), matrices.mT).squeeze(1)
