"""Geometry through the `m × m` Gram matrix, for few observations or for exact ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import times
from dgm_infer.geometry.base import cholesky, inverse_from, log_diagonal_sum, solve


class DenseGeometry(NamedTuple):
    """The `InputGeometry` of any `J = [A, E]`, by a Cholesky factorisation of `J Jᵀ`."""

    block: Tensor  # A, (chain, m, d)
    noise_block: Tensor  # E, (chain, m, n - d)
    pseudo_inverse: Tensor  # (J Jᵀ)⁻¹ J, (chain, m, n)
    half_log_det: Tensor

    @classmethod
    def of(cls, block: Tensor, noise_block: Tensor | None = None) -> "DenseGeometry":
        """Factorise, given `A` `(chain, m, d)` and any `E` `(m, n - d)`, which all chains share."""
        noise_block = block[..., :0] if noise_block is None else noise_block
        noise_block = noise_block.expand(len(block), -1, -1)
        jacobian = torch.cat([block, noise_block], dim=-1)
        factor = cholesky(jacobian @ jacobian.mT)
        return cls(block, noise_block, inverse_from(factor) @ jacobian, log_diagonal_sum(factor))

    @property
    def log_det_cotangent(self) -> Tensor:
        return self.pseudo_inverse[..., : self.block.shape[-1]]

    def least_norm(self, residual: Tensor) -> Tensor:
        return times(self.pseudo_inverse.mT, residual)

    def tangent(self, vector: Tensor) -> Tensor:
        jacobian = self._with_noise(self.block)
        # The second pass removes the error due to the Gram matrix's squared condition number.
        for _ in range(2):
            vector = vector - self.least_norm(times(jacobian, vector))
        return vector

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        # The pseudo-inverse spans the same normals as J, and leaves a system near the identity.
        return self.least_norm(solve(self._with_noise(other) @ self.pseudo_inverse.mT, residual))

    def _with_noise(self, block: Tensor) -> Tensor:
        return torch.cat([block, self.noise_block], dim=-1) if self.noise_block.numel() else block
