"""Geometry at a cost quadratic in the observations, when each depends on earlier noise alone.

The Jacobian is `[A, B]` with `A` narrow and `B` square and block lower triangular (Graham 2018,
section 4.9.2). Its rows span the same space as those of `[B⁻¹ A, I]`, a `LowRankGeometry`, and
`|B|` is the product of the diagonal blocks' determinants.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.geometry.base import InputGeometry
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.structure import determinant, inverse, positions_in, product


class Markov:
    """A `Structure` whose groups are in order of time, each depending on the earlier ones."""

    sequential = square = True
    seeds: Tensor | None = None

    def __init__(self, shared: Tensor, rows: Tensor, columns: Tensor, inputs: int) -> None:
        self.shared, self.rows, self.columns = shared, rows, columns
        others = (positions_in(columns.flatten(), inputs) == columns.numel()).nonzero()[:, 0]
        self.order = torch.cat([others, columns.flatten()])  # The columns of `A`, then of `B`.
        self.width = len(others)  # The number of columns of `A`.
        self.column_index, self.row_index = self.order.argsort(), rows.flatten().argsort()
        time = torch.arange(rows.numel(), device=rows.device) // rows.shape[1]
        later = torch.cat([time.new_full((self.width,), -1), time]) > time[:, None]
        self._later = later[self.row_index][:, self.column_index]
        # A class attribute, so that a geometry's fields are only tensors with a chain axis.
        self._geometry: Any = type("Geometry", (MarkovGeometry,), {"structure": self})

    def own(self, block: Tensor) -> Tensor:
        return block[:, self.rows[:, :, None], self.columns[:, None, :]]

    def violated(self, block: Tensor) -> Tensor:
        return ((block.abs() > 0) & self._later).flatten(1).any(-1)

    def factorise(self, block: Tensor) -> InputGeometry:
        inverses, lower, narrow = self.reduce(block)
        low_rank = LowRankGeometry.of(narrow)
        half_log_det = low_rank.half_log_det - determinant(inverses).abs().log().sum(-1)
        return self._geometry(low_rank, inverses, lower, half_log_det)

    def reduce(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The diagonal blocks' inverses `D⁻¹`, the unit triangle `D⁻¹ B`, and `B⁻¹ A`."""
        inverses = inverse(self.own(block))
        scaled = product(inverses, block[:, self.rows].index_select(3, self.order)).flatten(1, 2)
        lower = scaled[..., self.width :].contiguous()
        return inverses, lower, _substitute(lower, scaled[..., : self.width])

    def solve(self, inverses: Tensor, lower: Tensor, residual: Tensor) -> Tensor:
        """`B⁻¹ r` `(chain, m)`, given `D⁻¹` and `D⁻¹ B`."""
        scaled = product(inverses, residual[:, self.rows, None]).flatten(1, 2)
        return _substitute(lower, scaled)[..., 0]


def _substitute(triangle: Tensor, sides: Tensor, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(triangle, sides, upper=upper, unitriangular=True)


class _Factors(NamedTuple):
    low_rank: LowRankGeometry  # The geometry of [B⁻¹ A, I]
    inverses: Tensor  # D⁻¹, (chain, group, k, k)
    lower: Tensor  # D⁻¹ B, (chain, m, m)
    half_log_det: Tensor


class MarkovGeometry(_Factors):
    """The `InputGeometry` of a Jacobian with a `Markov` structure."""

    structure: Markov

    @property
    def log_det_cotangent(self) -> Tensor:
        # `B` is always zero above its diagonal blocks, so `D⁻ᵀ` stands in for `B⁻ᵀ`.
        structure = self.structure
        solved = _substitute(self.lower.mT, self.low_rank.log_det_cotangent, upper=True)
        narrow = product(self.inverses.mT, solved.unflatten(1, structure.rows.shape)).flatten(1, 2)
        diagonal = self.inverses.mT.permute(0, 2, 3, 1).diag_embed().permute(0, 3, 1, 4, 2)
        square = diagonal.reshape(self.lower.shape) - narrow @ self.low_rank.block.mT
        ordered = torch.cat([narrow, square], dim=-1)
        return ordered.index_select(1, structure.row_index).index_select(2, structure.column_index)

    def least_norm(self, residual: Tensor) -> Tensor:
        move = self.low_rank.least_norm(self.structure.solve(self.inverses, self.lower, residual))
        return move.index_select(1, self.structure.column_index)

    def tangent(self, vector: Tensor) -> Tensor:
        ordered = vector.index_select(1, self.structure.order)
        return self.low_rank.tangent(ordered).index_select(1, self.structure.column_index)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        inverses, lower, narrow = self.structure.reduce(other)
        move = self.low_rank.oblique(narrow, self.structure.solve(inverses, lower, residual))
        return move.index_select(1, self.structure.column_index)
