"""Geometry through a `d × d` matrix, for noisy observations that outnumber the inputs.

With `J = [A, I]` the Gram matrix is `A Aᵀ + I`. By Woodbury's identity and the determinant lemma
every operation needs only `C = Aᵀ A + I`, so time and memory are linear in the observations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import times
from dgm_infer.geometry.base import cholesky, identity_like, inverse_from, log_diagonal_sum, solve


class LowRankGeometry(NamedTuple):
    """The `InputGeometry` of `J = [A, I]`, where every observation is noisy."""

    block: Tensor  # A, (chain, m, d)
    inverse: Tensor  # C⁻¹, (chain, d, d)
    half_log_det: Tensor

    @classmethod
    def of(cls, block: Tensor) -> "LowRankGeometry":
        """Factorise, given `A` `(chain, m, d)`."""
        product = block.mT @ block
        factor = cholesky(product + identity_like(product))
        return cls(block, inverse_from(factor), log_diagonal_sum(factor))

    @property
    def log_det_cotangent(self) -> Tensor:
        return (self.inverse @ self.block.mT).mT

    def least_norm(self, residual: Tensor) -> Tensor:
        inputs = times(self.inverse, times(self.block.mT, residual))
        return torch.cat([inputs, residual - times(self.block, inputs)], dim=-1)

    def tangent(self, vector: Tensor) -> Tensor:
        size = self.block.shape[-1]
        inputs = times(self.inverse, vector[:, :size] - times(self.block.mT, vector[:, size:]))
        return torch.cat([inputs, -times(self.block, inputs)], dim=-1)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        product = self.block.mT @ other
        inputs = solve(product + identity_like(product), times(self.block.mT, residual))
        return torch.cat([inputs, residual - times(other, inputs)], dim=-1)
