"""A path cut into blocks, and the constraints of each (Graham, Thiery & Beskos 2022, model 3).

A block must meet its observations, and end at the *anchor* from which the next one starts.
Intervals of no length pad the first and the last, so that all have one shape.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series


class Rows(NamedTuple):
    """Tables `(problem, block, m)`, or with a row for each chain."""

    values: Tensor
    noise: Tensor
    active: Tensor  # 1, or 0 for a row that is there only for another block or problem


class Partition:
    """Blocks of `length` intervals, the first of which begins with `lead` of padding.

    A block could have a row for each entry of each observation, then for each of its last state.
    `chosen` picks the `m` that it needs.

    Args:
        pinned: Which entries of the state an anchor fixes. The others are constants.
        softness: Extra noise `(problem, entries + state)` for each kind of row.
    """

    def __init__(
        self,
        model: ConditionedSDE,
        series: Series,
        pinned: Tensor,
        length: int,
        lead: int,
        softness: Tensor | None = None,
    ) -> None:
        put, count = model.placement.put, model.count
        self.length, self.lead, self.blocks = length, lead, -(-(lead + count) // length)
        self.real, self.tail = slice(lead, lead + count), self.blocks * length - lead - count
        (problems, _, entries), size = series.values.shape, len(pinned)
        intervals = torch.arange(self.blocks * length, device="cpu").view(self.blocks, length)
        cut = (intervals % length == length - 1) & (intervals < intervals[-1, 0])
        # An anchor satisfies its exact observations already.
        known = series.known & ~(series.exact & cut.flatten()[self.real, None])
        active = self._rows(known, cut[None, :, -1:].expand(problems, -1, size) & pinned)
        needed = active.any(0)
        self._order = (~needed).argsort(dim=1, stable=True)[:, : int(needed.sum(1).max())]
        self.width, self.entries = self._order.shape[1], entries
        offsets = needed.shape[1] * torch.arange(self.blocks, device="cpu")[:, None]
        self.chosen = put((self._order + offsets).flatten())
        is_pin = self._order >= length * entries
        self.when = (self._order // entries).masked_fill(is_pin, length - 1)
        self.entry = torch.where(
            is_pin, self._order - (length - 1) * entries, self._order % entries
        )
        # An observation at a cut is of the anchor, which does not move with the block.
        moves = is_pin | ~cut.gather(1, self.when)
        self.entering = put((one_hot(self.when, length) * moves[..., None]).mT.double())
        self.cut, self.is_pin = put(cut.view(-1, 1)), put(is_pin)
        none = series.values.new_zeros(problems, self.blocks, size)
        values, noise = (self._picked(self._rows(x, none)) for x in (series.values, series.noise))
        active = self._picked(active).double()
        if softness is not None:
            noise = noise.hypot(softness[:, self.entry])
        self.rows = Rows(put(values), put(noise * active), put(active))
        self.inferred = None
        if model.inferred is not None:
            places = self._rows(model.inferred[None], none[:1].long())
            self.inferred = put(self._picked(places).flatten())
        self.roots = pad(model.roots, (lead, self.tail)).view(self.blocks, length)
        self.step_roots = self.roots.repeat_interleave(model.substeps, dim=1)

    def padded(self, values: Tensor) -> Tensor:
        """`(chain, time, k)` as `(chain, block × length, k)`."""
        return pad(values, (0, 0, self.lead, self.tail))

    def _rows(self, observed: Tensor, pins: Tensor) -> Tensor:
        return torch.cat([self.padded(observed).view(len(observed), self.blocks, -1), pins], dim=2)

    def _picked(self, rows: Tensor) -> Tensor:
        return rows.gather(2, self._order.expand(len(rows), -1, -1))
