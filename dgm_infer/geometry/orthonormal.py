"""Geometry of matrices with orthonormal columns, without forming a Jacobian.

For a block `X` with `r` columns, the normals are `X Λ` for symmetric `Λ`, and the Jacobian takes
`V` to the upper triangle of `XᵀV + VᵀX`. So every system has `r (r + 1) / 2` unknowns.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.geometry.base import solve


class Layout:
    """The blocks of a matrix with `columns` columns: `edges` has each one's range of rows."""

    is_constant = True  # So a checkpoint leaves it out.

    def __init__(self, columns: int, edges: Sequence[tuple[int, int]]) -> None:
        self.columns, self.edges = columns, edges

    def products(self, first: Tensor, second: Tensor) -> Tensor:
        """`AᵀB` `(chain, block, r, r)` for each block of the flattened matrices `A` and `B`."""
        a, b = (x.unflatten(1, (-1, self.columns)) for x in (first, second))
        return torch.stack([a[:, i:j].mT @ b[:, i:j] for i, j in self.edges], dim=1)

    def normal(self, position: Tensor, multipliers: Tensor) -> Tensor:
        """`X Λ` for each block and zero in the other rows, flattened to `(chain, n)`."""
        x = position.unflatten(1, (-1, self.columns))
        normal = torch.zeros_like(x)
        for block, (i, j) in enumerate(self.edges):
            normal[:, i:j] = x[:, i:j] @ multipliers[:, block]
        return normal.flatten(1)


@lru_cache(maxsize=8)
def _basis(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of an upper triangle, and a symmetric matrix for each entry."""
    rows, columns = torch.triu_indices(size, size, device=device)
    unit = torch.eye(size, dtype=dtype, device=device)
    single = unit[rows, :, None] * unit[columns, None]
    return rows, columns, single + single.mT


class OrthonormalGeometry(NamedTuple):
    """The `Geometry` of `XᵀX = I`, whose Jacobian is given by the position `(chain, n)` itself."""

    position: Tensor
    layout: Layout

    def least_norm(self, residual: Tensor) -> Tensor:
        return self.oblique(self.position, residual)

    def tangent(self, vector: Tensor) -> Tensor:
        """The tangent part of `vector`. It is valid only on the manifold, where `XᵀX = I`."""
        product = self.layout.products(self.position, vector)
        return vector - self.layout.normal(self.position, (product + product.mT) / 2)

    def oblique(self, other: Tensor, residual: Tensor) -> Tensor:
        rows, columns, basis = _basis(self.layout.columns, other.dtype, other.device)
        change = torch.einsum("cbij,kjl->cbilk", self.layout.products(other, self.position), basis)
        system = change[:, :, rows, columns] + change[:, :, columns, rows]
        weights = solve(system, residual.unflatten(1, (-1, len(rows))))
        return self.layout.normal(self.position, torch.tensordot(weights, basis, 1))
