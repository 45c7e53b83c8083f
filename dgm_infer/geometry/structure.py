"""The interface of a Jacobian's sparsity structure, and arithmetic on many small blocks."""

from typing import Protocol

import torch
from torch import Tensor

from dgm_infer.geometry.base import InputGeometry, cholesky, identity_like


class StructureBroken(Exception):
    """A Jacobian lacks the structure that probing found, so the run must do without it."""


class Structure(Protocol):
    """Groups of observations, each with inputs of its own, and a few inputs that all may share.

    Attributes:
        shared: The inputs that are in no group but affect some observation, `(L,)`.
        rows: Each group's observations, `(group, k)`.
        columns: Each group's own inputs, `(group, q)`.
        sequential: Whether a group also depends on the inputs of earlier groups.
        square: Whether every group has as many inputs as observations, all of them exact.
        seeds: The directions `(passes, d)` in which to differentiate, or `None` for every input.
    """

    shared: Tensor
    rows: Tensor
    columns: Tensor
    sequential: bool
    square: bool
    seeds: Tensor | None

    def factorise(self, block: Tensor) -> InputGeometry:
        """The geometry, from the derivatives `(chain, m, passes)` along the `seeds`."""

    def own(self, block: Tensor) -> Tensor:
        """Each group's derivatives with respect to its own inputs, `(chain, group, k, q)`."""

    def violated(self, block: Tensor) -> Tensor:
        """Whether each chain's derivatives show a dependence that the structure rules out."""


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, computed elementwise, which is faster for very many tiny matrices."""
    if left.shape[-1] == 1:
        return left * right
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def inverse(blocks: Tensor) -> Tensor:
    """The inverses of `blocks` `(..., k, k)`. A singular block gives non-finite values."""
    return 1 / blocks if blocks.shape[-1] == 1 else torch.linalg.inv_ex(blocks).inverse


def determinant(blocks: Tensor) -> Tensor:
    """The determinants of `blocks` `(..., k, k)`."""
    return blocks[..., 0, 0] if blocks.shape[-1] == 1 else torch.linalg.det(blocks)


def whitener(blocks: Tensor) -> Tensor:
    """Lower-triangular `R` `(..., k, k)` such that `R @ blocks` has orthonormal rows."""
    gram = product(blocks, blocks.mT)
    if gram.shape[-1] == 1:
        return gram.rsqrt()
    return torch.linalg.solve_triangular(cholesky(gram), identity_like(gram), upper=False)


def positions_in(indices: Tensor, size: int) -> Tensor:
    """The position in flat `indices` of each of `range(size)`, or `len(indices)` if absent."""
    found = indices.new_full((size + 1,), len(indices))
    return found.scatter(0, indices, torch.arange(len(indices), device=indices.device))[:size]


def take_padded(values: Tensor, indices: Tensor) -> Tensor:
    """`values[:, indices]`, where an index one past the end gives zero."""
    extended = torch.cat([values, torch.zeros_like(values[:, :1])], dim=1)
    return extended.index_select(1, indices.flatten()).unflatten(1, indices.shape)
