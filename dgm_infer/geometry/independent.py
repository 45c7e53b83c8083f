"""Geometry at a cost linear in the observations, when they are independent given a few inputs.

The Jacobian is `[A, B]` with `A` narrow and `B` block diagonal (Graham 2018, section 4.9.2).
Whitening each block's rows by `R` gives `[R A, Q]`, whose Gram matrix is `I + (R A)(R A)ᵀ`: that
of `LowRankGeometry`. One pass differentiates along the same input of every group at once.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.geometry.base import InputGeometry, log_diagonal_sum
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.structure import inverse, pick, places, product, whitener


class Independent:
    """See `Structure`. Short groups are padded with the index one past the end.

    Args:
        observed: The number of observations.
        noisy: Whether each of them also has a noise variable, after the inputs.
        witness: Irregular weights `(d,)`. The derivative along them follows from the other passes
            only if the structure holds.
    """

    sequential = False
    seeds: Tensor | None

    def __init__(
        self,
        shared: Tensor,
        rows: Tensor,
        columns: Tensor,
        *,
        observed: int,
        noisy: bool,
        witness: Tensor,
    ) -> None:
        self.shared, self.rows, self.columns = shared, rows, columns
        inputs, short = len(witness), rows == observed
        size, padded = inputs + noisy * observed, bool(short.any() or (columns == inputs).any())
        self.square = not noisy and not padded and rows.shape == columns.shape
        self._coordinates, self._unit = columns.masked_fill(columns == inputs, size), None
        if noisy or short.any():  # A unit column for each noise variable, and each padding row.
            self._unit = (short | noisy).to(witness).diag_embed()
            noise = (inputs + rows).masked_fill(short | (not noisy), size)
            self._coordinates = torch.cat([self._coordinates, noise], dim=1)
        self._row_places = places(rows.flatten(), observed)
        self._places = places(torch.cat([shared, self._coordinates.flatten()]), size)
        witness = witness.index_fill(0, shared, 0.0)
        self._weights = pick(witness[None], columns)[0, self._row_places // rows.shape[1]]
        each = witness.new_zeros(columns.shape[1], inputs + 1).scatter(1, columns.T, 1.0)[:, :-1]
        alone = (shared[:, None] == torch.arange(inputs, device=shared.device)).to(witness)
        self.seeds = torch.cat([alone, each, witness[None]])
        # A class of its own, so that a geometry holds nothing but its chains' tensors.
        self._geometry: Any = type("Geometry", (IndependentGeometry,), {"layout": self})

    def own(self, block: Tensor) -> Tensor:
        return pick(block[..., len(self.shared) : -1], self.rows)

    def violated(self, block: Tensor) -> Tensor:
        terms = block[..., len(self.shared) : -1] * self._weights
        size = terms.abs().sum(-1)
        allowed = torch.finfo(block.dtype).eps ** 0.5 * (size + size.mean(-1, keepdim=True))
        return ((terms.sum(-1) - block[..., -1]).abs() > allowed).any(-1)

    def factorise(self, block: Tensor) -> InputGeometry:
        shared, own = self.split(block)
        white = whitener(own)
        core = LowRankGeometry.of(product(white, shared).flatten(1, 2))
        half_log_det = core.half_log_det - log_diagonal_sum(white).sum(-1)
        return self._geometry(core, white, product(white, own), half_log_det)

    def split(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """`A` and `B` by group, with the noise variables' columns."""
        shared, own = pick(block[..., : len(self.shared)], self.rows), self.own(block)
        if self._unit is not None:
            own = torch.cat([own, self._unit.expand(len(own), -1, -1, -1)], dim=-1)
        return shared, own

    def gather(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The shared coordinates `(chain, L)` and each group's, `(chain, group, q, 1)`."""
        return vector.index_select(1, self.shared), pick(vector, self._coordinates)[..., None]

    def scatter(self, shared: Tensor, own: Tensor) -> Tensor:
        """The reverse of `gather`, with zero for inputs that reach no observation."""
        return pick(torch.cat([shared, own.flatten(1)], dim=1), self._places)

    def as_block(self, shared: Tensor, own: Tensor) -> Tensor:
        """The reverse of `split`, with zero for the witness."""
        both = torch.cat([shared, own[..., : self.columns.shape[1]]], dim=-1).flatten(1, 2)
        return pad(both.index_select(1, self._row_places), (0, 1))


class _Factors(NamedTuple):
    core: LowRankGeometry  # Of R A
    white: Tensor  # R, (chain, group, k, k)
    basis: Tensor  # Q, (chain, group, k, q)
    half_log_det: Tensor


class IndependentGeometry(_Factors):
    """See `Geometry`."""

    layout: Independent

    @property
    def log_det_cotangent(self) -> Tensor:
        shared, pulled = (
            each.unflatten(1, self.layout.rows.shape)
            for each in (self.core.block, self.core.log_det_cotangent)
        )
        own = self.basis - product(product(pulled, shared.mT), self.basis)
        return self.layout.as_block(product(self.white.mT, pulled), product(self.white.mT, own))

    def least_norm(self, residual: Tensor) -> Tensor:
        return self._spread(self.core.least_norm(self._by_group(self.white, residual)))

    def tangent(self, vector: Tensor) -> Tensor:
        shared, own = self.layout.gather(vector)
        reduced = torch.cat([shared, product(self.basis, own).flatten(1)], dim=1)
        return vector + self._spread(self.core.tangent(reduced) - reduced)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        shared, own = self.layout.split(other)
        undo = inverse(product(own, self.basis.mT))
        block = product(undo, shared).flatten(1, 2)
        return self._spread(self.core.oblique(block, self._by_group(undo, residual)))

    def _by_group(self, blocks: Tensor, residual: Tensor) -> Tensor:
        return product(blocks, pick(residual, self.layout.rows)[..., None]).flatten(1)

    def _spread(self, reduced: Tensor) -> Tensor:
        """From the coordinates of `core` to positions."""
        count = len(self.layout.shared)
        along = reduced[:, count:].unflatten(1, self.layout.rows.shape)[..., None]
        return self.layout.scatter(reduced[:, :count], product(self.basis.mT, along))
