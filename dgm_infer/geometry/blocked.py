"""Jacobians of a path in blocks, whose Gram matrix is block-diagonal plus low rank.

These are equations 15 to 17 of Graham, Thiery & Beskos (2022). A block has `m` constraints and `R`
intervals. An interval's shocks act only through its last state, so a block's Jacobian is `M W`,
with `W` block-diagonal over the intervals. It is never formed, and `M` is small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.geometry.base import cholesky, identity_like, inverse_from, log_diagonal_sum, solve


class BlockJacobian(NamedTuple):
    """Its columns are those of `common`, of `first`, of the shocks, and of each row's noise."""

    common: Tensor  # (chain, block, m, k), for inputs that reach every block
    first: Tensor  # (chain, block, m, j), for those that reach only the first
    carried: Tensor  # (chain, block, R, X, m): `Mᵀ`
    response: Tensor  # (chain, block, R, shocks, X): `Wᵀ`
    covariance: Tensor  # (chain, block, R, X, X): `W Wᵀ`
    noise: Tensor  # (chain, block, m). A row that constrains nothing has 1 here and 0 elsewhere.

    def diagonal(self, other: "BlockJacobian | None" = None) -> Tensor:
        """The blocks of `J Jᵀ`, or of `J Kᵀ` for an `other` `K`, without the common columns."""
        covariance = self.covariance if other is None else self.response.mT @ other.response
        other = other or self
        blocks = self.carried.flatten(2, 3).mT @ (covariance @ other.carried).flatten(2, 3)
        if self.first.shape[-1]:
            blocks = blocks + self.first @ other.first.mT
        return blocks + (self.noise * other.noise).diag_embed()


class BlockedGeometry(NamedTuple):
    """`J Jᵀ = D + U Uᵀ`, by the Woodbury identity with `C = I + Uᵀ D⁻¹ U`."""

    jacobian: BlockJacobian
    inverse: Tensor  # D⁻¹, (chain, block, m, m)
    solved: Tensor  # D⁻¹ U, (chain, block × m, k)
    gain: Tensor  # D⁻¹ U C⁻¹
    half_log_det: Tensor

    @classmethod
    def of(cls, jacobian: BlockJacobian, diagonal: Tensor) -> "BlockedGeometry":
        factor = cholesky(diagonal)
        inverse = inverse_from(factor)
        solved = (inverse @ jacobian.common).flatten(1, 2)
        core = jacobian.common.flatten(1, 2).mT @ solved
        core = cholesky(core + identity_like(core))
        half_log_det = log_diagonal_sum(factor).sum(1) + log_diagonal_sum(core)
        return cls(jacobian, inverse, solved, solved @ inverse_from(core), half_log_det)

    def log_det_cotangents(self) -> tuple[Tensor, Tensor]:
        """The derivatives of `half_log_det` with respect to `D` and to `U`."""
        gain, solved = (x.view_as(self.jacobian.common) for x in (self.gain, self.solved))
        return (self.inverse - gain @ solved.mT) / 2, gain

    def least_norm(self, residual: Tensor) -> Tensor:
        common = residual[:, None] @ self.gain
        alone = self.inverse @ residual.view(*self.inverse.shape[:3], 1)
        return self._normal(common, alone - (self.solved @ common.mT).view_as(alone))

    def tangent(self, vector: Tensor) -> Tensor:
        common, first, carried, response, _, noise = self.jacobian
        chains, sizes = len(vector), [common.shape[-1], first.shape[-1]]
        sizes += [response.shape[1:4].numel(), noise.shape[1:].numel()]
        for_common, for_first, shocks, own = vector.split(sizes, dim=1)
        ends = shocks.view(*response.shape[:3], 1, -1) @ response
        change = ends.view(*carried.shape[:2], 1, -1) @ carried.flatten(2, 3)
        shared = common.flatten(1, 2) @ for_common[..., None]
        shared = shared + first.flatten(1, 2) @ for_first[..., None]
        residual = change.view(chains, -1) + shared[..., 0] + noise.flatten(1) * own
        return vector - self.least_norm(residual)

    def oblique(self, other: BlockJacobian, residual: Tensor) -> Tensor:
        sides = torch.cat([residual.view(*other.noise.shape, 1), other.common], dim=-1)
        found = solve(other.diagonal(self.jacobian), sides).flatten(1, 2)
        products = self.jacobian.common.flatten(1, 2).mT @ found
        core = products[..., 1:]
        common = solve(core + identity_like(core), products[..., :1])
        multipliers = found[..., :1] - found[..., 1:] @ common
        return self._normal(common.mT, multipliers.view(*other.noise.shape, 1))

    def _normal(self, common: Tensor, multipliers: Tensor) -> Tensor:
        """`Jᵀ λ`, given its `common` part, which the product itself would lose to cancellation."""
        _, first, carried, response, _, noise = self.jacobian
        on_ends = (carried.flatten(2, 3) @ multipliers).view(*carried.shape[:4], 1)
        on_first = multipliers[:, 0].mT @ first[:, 0]
        parts = common, on_first, response @ on_ends, noise * multipliers[..., 0]
        return torch.cat([part.flatten(1) for part in parts], dim=1)
