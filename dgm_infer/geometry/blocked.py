"""Jacobians of an SDE's path in blocks, whose Gram matrix is block-diagonal plus low rank.

These are equations 15 to 17 of Graham, Thiery & Beskos (2022). A block has `m` constraints and `R`
intervals, and a state has `X` entries. An interval's shocks (Wiener increments) act only through
its last state, so a block's Jacobian is `M W`, which is never formed. `W`, from shocks to last
states, is block-diagonal over the intervals, and `M`, from those states to constraints, is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.geometry.base import cholesky, identity_like, inverse_from, log_diagonal_sum, solve


class BlockJacobian(NamedTuple):
    """A Jacobian whose columns are `common`, `first`, the shocks and each row's noise variable."""

    common: Tensor  # (chain, block, m, k), for inputs that affect every block
    first: Tensor  # (chain, block, m, j), for inputs that affect only the first block
    carried: Tensor  # (chain, block, m, R × X): `M`
    response: Tensor  # (chain, block, R, shocks, X): `Wᵀ`
    covariance: Tensor  # (chain, block, R, X, X): `W Wᵀ`
    noise: Tensor  # (chain, block, m). A row that constrains nothing has 1 here and 0 elsewhere.

    def diagonal(self, other: "BlockJacobian | None" = None) -> Tensor:
        """The blocks of `J Jᵀ`, or of `J Kᵀ` for an `other` `K`, without the common columns."""
        covariance = self.covariance if other is None else self.response.mT @ other.response
        other = other or self
        columns = other.carried.mT.unflatten(2, covariance.shape[2:4])
        blocks = self.carried @ (covariance @ columns).flatten(2, 3)
        if self.first.shape[-1]:
            blocks = blocks + self.first @ other.first.mT
        return blocks + (self.noise * other.noise).diag_embed()


class BlockedGeometry(NamedTuple):
    """The `Geometry` of `J Jᵀ = D + U Uᵀ`, by the Woodbury identity with `C = I + Uᵀ D⁻¹ U`."""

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
        capacitance = jacobian.common.flatten(1, 2).mT @ solved
        capacitance = cholesky(capacitance + identity_like(capacitance))
        half_log_det = log_diagonal_sum(factor).sum(1) + log_diagonal_sum(capacitance)
        return cls(jacobian, inverse, solved, solved @ inverse_from(capacitance), half_log_det)

    def log_det_cotangents(self) -> tuple[Tensor, Tensor]:
        """The derivatives of `half_log_det` with respect to `D` and to `U`."""
        gain, solved = (x.view_as(self.jacobian.common) for x in (self.gain, self.solved))
        return (self.inverse - gain @ solved.mT) / 2, gain

    def least_norm(self, residual: Tensor) -> Tensor:
        common = residual[:, None] @ self.gain
        by_block = self.inverse @ residual.view(*self.inverse.shape[:3], 1)
        return self._normal(common, by_block - (self.solved @ common.mT).view_as(by_block))

    def tangent(self, vector: Tensor) -> Tensor:
        common, first, carried, response, _, noise = self.jacobian
        sizes = [common.shape[-1], first.shape[-1]]
        sizes += [response.shape[1:4].numel(), noise.shape[1:].numel()]
        for_common, for_first, shocks, for_noise = vector.split(sizes, dim=1)
        ends = shocks.view(*response.shape[:3], 1, -1) @ response
        change = ends.view(*carried.shape[:2], 1, -1) @ carried.mT
        shared = common.flatten(1, 2) @ for_common[..., None]
        shared = shared + first.flatten(1, 2) @ for_first[..., None]
        residual = change.view(len(vector), -1) + shared[..., 0] + noise.flatten(1) * for_noise
        return vector - self.least_norm(residual)

    def oblique(self, other: BlockJacobian, residual: Tensor) -> Tensor:
        sides = torch.cat([residual.view(*other.noise.shape, 1), other.common], dim=-1)
        found = solve(other.diagonal(self.jacobian), sides).flatten(1, 2)
        products = self.jacobian.common.flatten(1, 2).mT @ found
        capacitance = products[..., 1:]
        common = solve(capacitance + identity_like(capacitance), products[..., :1])
        multipliers = found[..., :1] - found[..., 1:] @ common
        return self._normal(common.mT, multipliers.view(*other.noise.shape, 1))

    def _normal(self, common: Tensor, multipliers: Tensor) -> Tensor:
        """`Jᵀ λ`, given its `common` part, which the product itself would lose to cancellation."""
        _, first, carried, response, _, noise = self.jacobian
        on_ends = (carried.mT @ multipliers).view(*response.shape[:3], -1, 1)
        on_first = multipliers[:, 0].mT @ first[:, 0]
        parts = common, on_first, response @ on_ends, noise * multipliers[..., 0]
        return torch.cat([part.flatten(1) for part in parts], dim=1)


def chain_rule(
    by_state: Tensor,
    by_theta: Tensor,
    to_start: Tensor,
    to_theta: Tensor,
    slopes: Tensor,
    entering: Tensor,
) -> tuple[Tensor, Tensor]:
    """`M`, and the rows' derivatives `(chain, block, m, k)` with respect to the shared inputs.

    Args:
        by_state, by_theta: Each row's derivatives `(chain, block, m, ·)` with respect to the state
            that it observes, and to the parameters `θ` at that state.
        to_start, to_theta: The Jacobians `(chain, block, R, X, ·)` of each interval's last state.
        slopes: The Jacobian `(chain, value, k)` of values that begin with `θ`, and end with the
            first block's first state.
        entering: `(block, R, m)`: 1 for the interval whose last state a row observes, or else 0.
    """
    joining = (by_state[:, :, None] * entering[..., None]).unbind(2)
    parts, by_start = [], torch.zeros_like(by_state)
    for own, slope in zip(joining[::-1], to_start.unbind(2)[::-1], strict=True):
        parts.append(by_start + own)
        by_start = parts[-1] @ slope
    carried = torch.cat(parts[::-1], dim=-1)
    by_theta = by_theta + carried @ to_theta.flatten(2, 3)
    shared = by_theta.flatten(1, 2) @ slopes[:, : by_theta.shape[-1]]
    shared = shared.unflatten(1, by_theta.shape[1:3])
    first = shared[:, :1] + by_start[:, :1] @ slopes[:, None, -by_state.shape[-1] :]
    return carried, torch.cat([first, shared[:, 1:]], dim=1)


class BlockAlgebra(NamedTuple):
    """One implementation of `chain_rule` and of `BlockedGeometry.of`."""

    chain_rule: Callable[..., tuple[Tensor, Tensor]]
    geometry: Callable[[BlockJacobian, Tensor], BlockedGeometry]


IN_TORCH = BlockAlgebra(chain_rule, BlockedGeometry.of)
