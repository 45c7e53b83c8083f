"""Geometry for a few exact observations among many noisy ones.

With `J = [[Aₑ, 0], [Aₙ, I]]`, eliminating the noise leaves `C = Aₙᵀ Aₙ + I` and the Schur
complement `S = Aₑ C⁻¹ Aₑᵀ`. Neither is larger than `d × d`, and `|J Jᵀ| = |C| |S|`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import times
from dgm_infer.geometry.base import cholesky, identity_like, inverse_from, log_diagonal_sum, solve
from dgm_infer.geometry.low_rank import LowRankGeometry


class MixedGeometry(NamedTuple):
    """The `InputGeometry` of `k` exact observations followed by `m - k` noisy ones."""

    noisy: Tensor  # Aₙ, (chain, m - k, d)
    gain: Tensor  # K = C⁻¹ Aₑᵀ S⁻¹, (chain, d, k)
    covariance: Tensor  # P = C⁻¹ - K Aₑ C⁻¹, (chain, d, d)
    exact: Tensor  # Aₑ, (chain, k, d)
    half_log_det: Tensor

    @classmethod
    def of(cls, block: Tensor, exact_count: int) -> "MixedGeometry":
        """Factorise, given `A` `(chain, m, d)` with its exact rows first."""
        exact, noisy = block[:, :exact_count], block[:, exact_count:]
        _, inverse, half_log_det = LowRankGeometry.of(noisy)
        cross = exact @ inverse
        factor = cholesky(cross @ exact.mT)
        gain = cross.mT @ inverse_from(factor)
        half_log_det = half_log_det + log_diagonal_sum(factor)
        return cls(noisy, gain, inverse - gain @ cross, exact, half_log_det)

    @property
    def log_det_cotangent(self) -> Tensor:
        return torch.cat([self.gain.mT, self.noisy @ self.covariance], dim=1)

    def least_norm(self, residual: Tensor) -> Tensor:
        exact, noisy = self._split(residual)
        inputs = times(self.covariance, times(self.noisy.mT, noisy)) + times(self.gain, exact)
        return torch.cat([inputs, noisy - times(self.noisy, inputs)], dim=-1)

    def tangent(self, vector: Tensor) -> Tensor:
        size = self.noisy.shape[-1]
        inputs = times(self.covariance, vector[:, :size] - times(self.noisy.mT, vector[:, size:]))
        # Project again, to remove the rounding error of `P`.
        inputs = inputs - times(self.gain, times(self.exact, inputs))
        return torch.cat([inputs, -times(self.noisy, inputs)], dim=-1)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        other_exact, other_noisy = self._split(other)
        exact, noisy = self._split(residual)
        product = self.noisy.mT @ other_noisy
        upper = torch.cat([product + identity_like(product), self.exact.mT], dim=-1)
        lower = torch.nn.functional.pad(other_exact, (0, exact.shape[1]))
        wanted = torch.cat([times(self.noisy.mT, noisy), exact], dim=-1)
        inputs = solve(torch.cat([upper, lower], dim=1), wanted)[:, : product.shape[-1]]
        return torch.cat([inputs, noisy - times(other_noisy, inputs)], dim=-1)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        count = self.exact.shape[1]
        return rows[:, :count], rows[:, count:]
