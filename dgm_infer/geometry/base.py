"""What constrained HMC needs of a constraint's Jacobian, and the linear algebra behind it."""

from typing import Any, Protocol

import torch
from torch import Tensor

# MKL's batched LU hangs or fails from about 150 rows once `torch.set_num_threads` has been called.
LARGEST_BATCHED_CPU_SOLVE = 128


class Geometry(Protocol):
    """A batch of Jacobians `J` of `m` constraints on `n` coordinates.

    A chain whose Gram matrix `J Jᵀ` is singular holds NaN.
    """

    def least_norm(self, residual: Tensor) -> Tensor:
        """`Jᵀ (J Jᵀ)⁻¹ r`: the shortest move `(chain, n)` that changes the constraints by `r`."""

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of `vector` `(chain, n)` that is in the null space of `J`."""

    def oblique(self, other: Any, residual: Tensor) -> Tensor:
        """`Jᵀ (J' Jᵀ)⁻¹ r`: a Newton step along the rows of `J`, where `other` gives `J'`."""


class InputGeometry(Geometry, Protocol):
    """The geometry of `J = [A, E]`, whose columns are a model's inputs and its noise variables.

    `A` `(chain, m, d)`, called the `block`, holds the derivatives with respect to the inputs. `E`
    has a unit column for the noise variable of each noisy observation.
    """

    @property
    def half_log_det(self) -> Tensor:
        """`log |J Jᵀ| / 2`, `(chain,)`."""

    @property
    def log_det_cotangent(self) -> Tensor:
        """The derivative of `half_log_det` with respect to `A`: `(J Jᵀ)⁻¹ A`."""


def cholesky(matrices: Tensor) -> Tensor:
    """Lower Cholesky factors, NaN where not positive definite. It never raises or synchronises."""
    factor, info = torch.linalg.cholesky_ex(matrices)
    return factor.masked_fill((info != 0)[..., None, None], torch.nan)


def log_diagonal_sum(factor: Tensor) -> Tensor:
    """Half the log-determinant of `factor @ factor.mT`."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def half_log_gram(jacobians: Tensor) -> Tensor:
    """`log |J Jᵀ| / 2` for Jacobians `(..., m, n)`, differentiable by autograd."""
    return log_diagonal_sum(cholesky(jacobians @ jacobians.mT))


def identity_like(matrices: Tensor) -> Tensor:
    """One identity matrix of the size, dtype and device of square `matrices`."""
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def inverse_from(factor: Tensor) -> Tensor:
    """The inverse of `factor @ factor.mT`."""
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    return root.mT @ root


def solve(matrices: Tensor, sides: Tensor) -> Tensor:
    """`matrices⁻¹ sides`, for `(..., k, k)` and vectors or matrices. Not finite where singular."""
    if sides.ndim < matrices.ndim:
        return solve(matrices, sides.unsqueeze(-1)).squeeze(-1)
    if matrices.device.type == "cpu" and matrices.shape[-1] > LARGEST_BATCHED_CPU_SOLVE:
        pairs: Any = zip(matrices.flatten(0, -3), sides.flatten(0, -3), strict=True)
        return torch.stack([torch.linalg.solve_ex(a, b).result for a, b in pairs]).view(sides.shape)
    return torch.linalg.solve_ex(matrices, sides).result
