"""A path cut into blocks, and the constraints of each (Graham, Thiery & Beskos 2022, model 3).

A block must meet its observations, and end at the anchor from which the next one starts.
Intervals of no length pad the first and the last, so that all have one shape.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from dgm_infer.geometry.blocked import IN_TORCH, BlockAlgebra
from dgm_infer.geometry.blocked_compiled import fastest_algebra
from dgm_infer.sde.blocks.conditioned import ConditionedSDE


class Rows(NamedTuple):
    """What the blocks' constraints must meet, in tables `(problem or chain, block, m)`."""

    values: Tensor
    noise: Tensor
    active: Tensor  # 1, or 0 for a row that is there only for another block or problem


class Partition:
    """Blocks of `length` intervals, the first of which begins with `lead` of padding.

    A block could have a row for each entry of each observation, then for each of its last state.
    `chosen` picks the `m = width` that it needs.

    Args:
        pinned: Which entries of the state an anchor fixes. The others are constants.
        softness: Extra noise `(problem, entries + state)` for each kind of row.

    Attributes:
        sizes: The lengths of a position's three parts: shared inputs, shocks and noise variables.
        when, entry: Each row's interval in its block, and its entry of the observation or state.
    """

    def __init__(
        self, model: ConditionedSDE, pinned: Tensor, length: int, lead: int, softness: Tensor | None
    ) -> None:
        put, count, series = model.placement.put, model.count, model.series
        self.model = model
        self.length, self.blocks = length, -(-(lead + count) // length)
        self.lead, self.tail = lead, self.blocks * length - lead - count
        self.unpadded = slice(lead, lead + count)
        problems, _, entries = series.values.shape
        intervals = torch.arange(self.blocks * length, device="cpu").view(self.blocks, length)
        cut = (intervals % length == length - 1) & (intervals < intervals[-1, 0])
        # An anchor satisfies its exact observations already.
        known = series.known & ~(series.exact & cut.flatten()[self.unpadded, None])
        active = self._all_rows(known, cut[None, :, -1:].expand(problems, -1, len(pinned)) & pinned)
        needed = active.any(0)
        self._order = order = (~needed).argsort(dim=1, stable=True)[:, : int(needed.sum(1).max())]
        self.width, self.entries = order.shape[1], entries
        offsets = needed.shape[1] * torch.arange(self.blocks, device="cpu")[:, None]
        self.chosen = put((order + offsets).flatten())
        is_anchor = order >= length * entries
        self.when = (order // entries).masked_fill(is_anchor, length - 1)
        self.entry = torch.where(is_anchor, order - (length - 1) * entries, order % entries)
        # An observation at a cut is of the anchor, which does not move with the block.
        moves = is_anchor | ~cut.gather(1, self.when)
        self.entering = put(
            (one_hot(self.when, length) * moves[..., None]).mT.double().contiguous()
        )
        self.cut, self.is_anchor = put(cut.view(-1, 1)), put(is_anchor)
        none = series.values.new_zeros(problems, self.blocks, len(pinned))
        values = self._picked(self._all_rows(series.values, none))
        noise = self._picked(self._all_rows(series.noise, none))
        active = self._picked(active).double()
        if softness is not None:
            noise = noise.hypot(softness[:, self.entry])
        self.rows = Rows(put(values), put(noise * active), put(active))
        self.inferred = None
        if model.inferred is not None:
            places = self._all_rows(model.inferred[None], none[:1].long())
            self.inferred = put(self._picked(places).flatten())
        self.roots = pad(model.roots, (lead, self.tail)).view(self.blocks, length)
        self.step_roots = self.roots.repeat_interleave(model.substeps, dim=1)
        shocks = self.step_roots.numel() * model.sizes.shocks
        self.sizes = [model.shared, shocks, self.blocks * self.width]

    @cached_property
    def algebra(self) -> BlockAlgebra:
        """The blocks' linear algebra, compiled if the solver is. The solver must have run."""
        model = self.model
        if not model.loops.forward.is_compiled:
            return IN_TORCH
        sizes = {"state": model.sizes.state, "shared": model.shared}
        return fastest_algebra(self.roots, rows=self.width, intervals=self.length, **sizes)

    def padded(self, values: Tensor) -> Tensor:
        """`values` `(chain, time, entry)`, padded to `(chain, block × length, entry)`."""
        return pad(values, (0, 0, self.lead, self.tail))

    def chosen_rows(self, observed: Tensor, ends: Tensor) -> Tensor:
        """The rows `(chain, block, m, ...)`, out of those for all observations and last states."""
        chains, blocks, _, *rest = ends.shape
        observed = observed.reshape(chains, blocks, self.length * self.entries, *rest)
        rows = torch.cat([observed, ends], dim=2).flatten(1, 2).index_select(1, self.chosen)
        return rows.unflatten(1, (blocks, self.width))

    def _all_rows(self, observed: Tensor, ends: Tensor) -> Tensor:
        return torch.cat([self.padded(observed).view(len(observed), self.blocks, -1), ends], dim=2)

    def _picked(self, rows: Tensor) -> Tensor:
        return rows.gather(2, self._order.expand(len(rows), -1, -1))


def partitions(
    model: ConditionedSDE, pinned: Tensor, length: int, softness: Tensor | None = None
) -> list[Partition]:
    """Two partitions, each with its anchors inside the other's blocks; or one if that is enough."""
    length = min(length, model.count)
    leads = [0] if length in (1, model.count) else [0, length // 2]
    return [Partition(model, pinned, length, lead, softness) for lead in leads]
