"""Keep the rows that a loop writes into a tensor apart, and stack them when the whole is used.

With `x[t] = ...` as written, each step's derivative copies all of `x`, and overwrites what an
earlier step's needs. A view that was taken before a write does not see that write here.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dgm_infer.generators.python.numpy_functions import as_tensor

EVERY = slice(None)


@dataclass
class _Written:
    original: Tensor  # Held so that its `id` is not used again.
    base: Tensor
    axis: int = 0
    rows: dict[int, Tensor] = field(default_factory=dict)


class Rows:
    """The tensors of one run that have been written to at whole-number indices."""

    def __init__(self) -> None:
        self._written: dict[int, _Written] = {}

    def write(self, tensor: Tensor, index: Any, value: Any) -> bool:
        """Stand in for `tensor[index] = value`, if that is a row or a number under a mask.

        Returns whether it did.
        """
        if _is_mask_of(tensor, index) and not (fill := as_tensor(self.whole(value), tensor)).ndim:
            own = self._written.setdefault(id(tensor), _Written(tensor, tensor))
            own.base = torch.where(index, fill.to(tensor.dtype), self.whole(tensor))
            return True
        if not tensor.is_floating_point() or (split := _split(tensor, index)) is None:
            return False
        axis, place, rest = split
        own = self._written.setdefault(id(tensor), _Written(tensor, tensor))
        if axis != own.axis:
            own.base, own.axis = self.whole(tensor), axis
        row = own.rows[place] if place in own.rows else own.base.select(axis, place)
        if all(each is ... or (isinstance(each, slice) and each == EVERY) for each in rest):
            own.rows[place] = (torch.zeros_like(row) + as_tensor(self.whole(value), row)).to(
                row.dtype
            )
        elif self.write(row, rest, value):
            own.rows[place] = row
        else:
            own.rows[place] = row = self.whole(row).clone()
            row[rest] = self.whole(value)
        return True

    def read(self, tensor: Tensor, index: Any) -> Tensor | None:
        """`tensor[index]`, if that lies within one row of a tensor that was written to."""
        own = self._written.get(id(tensor))
        if own is None or (split := _split(tensor, index)) is None or split[0] != own.axis:
            return None
        axis, place, rest = split
        if place not in own.rows:
            return own.base.select(axis, place)[rest]
        inner = self.read(own.rows[place], rest)
        return self.whole(own.rows[place])[rest] if inner is None else inner

    def whole(self, value: Any) -> Any:
        """`value`, or what it now holds if it is a tensor that was written to."""
        if (own := self._written.get(id(value))) is None:
            return value
        if own.rows:
            rows = enumerate(own.base.unbind(own.axis))
            own.base = torch.stack([self.whole(own.rows.get(k, x)) for k, x in rows], own.axis)
            own.rows = {}
        return own.base


def _is_mask_of(tensor: Tensor, index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape


def _split(tensor: Tensor, index: Any) -> tuple[int, int, tuple[Any, ...]] | None:
    """The axis of the first whole number in a plain `index`, that number, and the other entries."""
    parts = index if isinstance(index, tuple) else (index,)
    if not all(type(each) in (int, slice) or each is ... for each in parts):
        return None
    if ... in parts:
        at = parts.index(...)
        parts = *parts[:at], *[EVERY] * (tensor.ndim + 1 - len(parts)), *parts[at + 1 :]
    for axis, each in enumerate(parts[: tensor.ndim]):
        if isinstance(each, int) and -tensor.shape[axis] <= each < tensor.shape[axis]:
            return axis, each % tensor.shape[axis], (*parts[:axis], *parts[axis + 1 :])
    return None
