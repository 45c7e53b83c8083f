"""Geometry at a cost quadratic in the observations, when each depends on earlier noise alone.

The Jacobian is `[A, B]` with `A` narrow and `B` square and block lower triangular (Graham 2018,
section 4.9.2). It has the normals of `[B⁻¹ A, I]`, which is `LowRankGeometry`, and `|B|` is the
product of the diagonal blocks' determinants.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.geometry.base import InputGeometry
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.structure import determinant, inverse, places, product


class Markov:
    """See `Structure`. The groups are in the order of time."""

    sequential = square = True
    seeds: Tensor | None = None

    def __init__(self, shared: Tensor, rows: Tensor, columns: Tensor, inputs: int) -> None:
        self.shared, self.rows, self.columns = shared, rows, columns
        others = (places(columns.flatten(), inputs) == columns.numel()).nonzero()[:, 0]
        self.order, self.narrow = torch.cat([others, columns.flatten()]), len(others)
        self.places, self.row_places = self.order.argsort(), rows.flatten().argsort()
        time = torch.arange(rows.numel(), device=rows.device) // rows.shape[1]
        later = torch.cat([time.new_full((self.narrow,), -1), time]) > time[:, None]
        self._later = later[self.row_places][:, self.places]
        # A class of its own, so that a geometry holds nothing but its chains' tensors.
        self._geometry: Any = type("Geometry", (MarkovGeometry,), {"layout": self})

    def own(self, block: Tensor) -> Tensor:
        return block[:, self.rows[:, :, None], self.columns[:, None, :]]

    def violated(self, block: Tensor) -> Tensor:
        return ((block.abs() > 0) & self._later).flatten(1).any(-1)

    def factorise(self, block: Tensor) -> InputGeometry:
        undo, lower, narrow = self.reduce(block)
        core = LowRankGeometry.of(narrow)
        half_log_det = core.half_log_det - determinant(undo).abs().log().sum(-1)
        return self._geometry(core, undo, lower, half_log_det)

    def reduce(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The diagonal blocks' inverses `D⁻¹`, the unit triangle `D⁻¹ B`, and `B⁻¹ A`."""
        undo = inverse(self.own(block))
        scaled = product(undo, block[:, self.rows].index_select(3, self.order)).flatten(1, 2)
        lower = scaled[..., self.narrow :].contiguous()
        return undo, lower, _substitute(lower, scaled[..., : self.narrow])

    def solve(self, undo: Tensor, lower: Tensor, residual: Tensor) -> Tensor:
        """`B⁻¹ r`."""
        return _substitute(lower, product(undo, residual[:, self.rows, None]).flatten(1, 2))[..., 0]


def _substitute(triangle: Tensor, sides: Tensor, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(triangle, sides, upper=upper, unitriangular=True)


class _Factors(NamedTuple):
    core: LowRankGeometry  # Of W = B⁻¹ A
    undo: Tensor  # D⁻¹, (chain, group, k, k)
    lower: Tensor  # D⁻¹ B, (chain, m, m)
    half_log_det: Tensor


class MarkovGeometry(_Factors):
    """See `Geometry`."""

    layout: Markov

    @property
    def log_det_cotangent(self) -> Tensor:
        """Above the diagonal blocks `B` cannot change, so `D⁻ᵀ` stands in for `B⁻ᵀ`."""
        layout = self.layout
        pulled = _substitute(self.lower.mT, self.core.log_det_cotangent, upper=True)
        narrow = product(self.undo.mT, pulled.unflatten(1, layout.rows.shape)).flatten(1, 2)
        diagonal = self.undo.mT.permute(0, 2, 3, 1).diag_embed().permute(0, 3, 1, 4, 2)
        square = diagonal.reshape(self.lower.shape) - narrow @ self.core.block.mT
        ordered = torch.cat([narrow, square], dim=-1)
        return ordered.index_select(1, layout.row_places).index_select(2, layout.places)

    def least_norm(self, residual: Tensor) -> Tensor:
        move = self.core.least_norm(self.layout.solve(self.undo, self.lower, residual))
        return move.index_select(1, self.layout.places)

    def tangent(self, vector: Tensor) -> Tensor:
        ordered = vector.index_select(1, self.layout.order)
        return self.core.tangent(ordered).index_select(1, self.layout.places)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        undo, lower, narrow = self.layout.reduce(other)
        move = self.core.oblique(narrow, self.layout.solve(undo, lower, residual))
        return move.index_select(1, self.layout.places)
