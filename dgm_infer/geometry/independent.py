"""Geometry at a cost linear in the observations, when they are independent given a few inputs.

The Jacobian is `[A, B]` with `A` narrow and `B` block diagonal (Graham 2018, section 4.9.2).
Whitening each block's rows by `R` gives `[R A, Q]`, whose Gram matrix `I + (R A)(R A)ᵀ` is that
of `LowRankGeometry`. One forward pass differentiates along the same input of every group at once.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.geometry.base import InputGeometry, log_diagonal_sum
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.structure import inverse, positions_in, product, take_padded, whitener


class Independent:
    """A `Structure` of independent groups. Short groups are padded with an index one past the end.

    Args:
        observed: The number of observations.
        noisy: Whether each observation also has a noise variable, after the inputs.
        witness: A random direction `(d,)` that tests the structure: the derivative along it follows
            from the other passes only if the structure holds.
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
        inputs = len(witness)
        size = inputs + observed if noisy else inputs
        is_padding = rows == observed
        padded = bool(is_padding.any() or (columns == inputs).any())
        self.square = not noisy and not padded and rows.shape == columns.shape
        self._coordinates = columns.masked_fill(columns == inputs, size)
        self._unit = None
        if noisy or is_padding.any():  # A unit column for each noise variable and padding row.
            self._unit = (is_padding | noisy).to(witness).diag_embed()
            noise = (inputs + rows).masked_fill(is_padding | (not noisy), size)
            self._coordinates = torch.cat([self._coordinates, noise], dim=1)
        self._row_index = positions_in(rows.flatten(), observed)
        self._index = positions_in(torch.cat([shared, self._coordinates.flatten()]), size)
        witness = witness.index_fill(0, shared, 0.0)
        self._weights = take_padded(witness[None], columns)[0, self._row_index // rows.shape[1]]
        for_own = witness.new_zeros(columns.shape[1], inputs + 1).scatter(1, columns.T, 1.0)[:, :-1]
        for_shared = (shared[:, None] == torch.arange(inputs, device=shared.device)).to(witness)
        self.seeds = torch.cat([for_shared, for_own, witness[None]])
        # A class attribute, so that a geometry's fields are only tensors with a chain axis.
        self._geometry: Any = type("Geometry", (IndependentGeometry,), {"structure": self})

    def own(self, block: Tensor) -> Tensor:
        return take_padded(block[..., len(self.shared) : -1], self.rows)

    def violated(self, block: Tensor) -> Tensor:
        terms = block[..., len(self.shared) : -1] * self._weights
        size = terms.abs().sum(-1)
        allowed = torch.finfo(block.dtype).eps ** 0.5 * (size + size.mean(-1, keepdim=True))
        return ((terms.sum(-1) - block[..., -1]).abs() > allowed).any(-1)

    def factorise(self, block: Tensor) -> InputGeometry:
        shared, own = self.split(block)
        whitening = whitener(own)
        low_rank = LowRankGeometry.of(product(whitening, shared).flatten(1, 2))
        half_log_det = low_rank.half_log_det - log_diagonal_sum(whitening).sum(-1)
        return self._geometry(low_rank, whitening, product(whitening, own), half_log_det)

    def split(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """`A` `(chain, group, k, L)`, and `B` `(chain, group, k, q)` with any noise columns."""
        shared, own = take_padded(block[..., : len(self.shared)], self.rows), self.own(block)
        if self._unit is not None:
            own = torch.cat([own, self._unit.expand(len(own), -1, -1, -1)], dim=-1)
        return shared, own

    def gather(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The shared coordinates `(chain, L)` and each group's, `(chain, group, q, 1)`."""
        own = take_padded(vector, self._coordinates)
        return vector.index_select(1, self.shared), own[..., None]

    def scatter(self, shared: Tensor, own: Tensor) -> Tensor:
        """Join `shared` and `own` coordinates into `(chain, n)`, with zero for unused inputs."""
        return take_padded(torch.cat([shared, own.flatten(1)], dim=1), self._index)

    def as_block(self, shared: Tensor, own: Tensor) -> Tensor:
        """Join `A` and `B` by group into `(chain, m, passes)`, with zero for the witness."""
        both = torch.cat([shared, own[..., : self.columns.shape[1]]], dim=-1).flatten(1, 2)
        return pad(both.index_select(1, self._row_index), (0, 1))


class _Factors(NamedTuple):
    low_rank: LowRankGeometry  # The geometry of [R A, I]
    whitening: Tensor  # R, (chain, group, k, k)
    basis: Tensor  # Q, (chain, group, k, q)
    half_log_det: Tensor


class IndependentGeometry(_Factors):
    """The `InputGeometry` of a Jacobian with an `Independent` structure."""

    structure: Independent

    @property
    def log_det_cotangent(self) -> Tensor:
        shared, cotangent = (
            each.unflatten(1, self.structure.rows.shape)
            for each in (self.low_rank.block, self.low_rank.log_det_cotangent)
        )
        own = self.basis - product(product(cotangent, shared.mT), self.basis)
        transposed = self.whitening.mT
        return self.structure.as_block(product(transposed, cotangent), product(transposed, own))

    def least_norm(self, residual: Tensor) -> Tensor:
        return self._expanded(self.low_rank.least_norm(self._by_group(self.whitening, residual)))

    def tangent(self, vector: Tensor) -> Tensor:
        shared, own = self.structure.gather(vector)
        reduced = torch.cat([shared, product(self.basis, own).flatten(1)], dim=1)
        return vector + self._expanded(self.low_rank.tangent(reduced) - reduced)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        shared, own = self.structure.split(other)
        inverses = inverse(product(own, self.basis.mT))
        block = product(inverses, shared).flatten(1, 2)
        return self._expanded(self.low_rank.oblique(block, self._by_group(inverses, residual)))

    def _by_group(self, blocks: Tensor, residual: Tensor) -> Tensor:
        return product(blocks, take_padded(residual, self.structure.rows)[..., None]).flatten(1)

    def _expanded(self, reduced: Tensor) -> Tensor:
        """A vector in the coordinates of `low_rank`, expanded to all coordinates `(chain, n)`."""
        count = len(self.structure.shared)
        along = reduced[:, count:].unflatten(1, self.structure.rows.shape)[..., None]
        return self.structure.scatter(reduced[:, :count], product(self.basis.mT, along))
