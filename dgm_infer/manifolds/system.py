"""What the constrained sampler needs to know of a density on a manifold."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.geometry.base import Geometry


class ManifoldPoint(NamedTuple):
    """A batch of positions with all that has been computed there."""

    position: Tensor  # (chain, n)
    geometry: Geometry
    energy: Tensor  # (chain,)
    gradient: Tensor  # (chain, n), of the energy less the prior's |q|² / 2


class Equations(Protocol):
    """Positions `(chain, n)` under `m` constraints."""

    def constraint(self, position: Tensor) -> Tensor:
        """`(chain, m)`, zero on the manifold."""

    def holds(self, constraint: Tensor) -> Tensor:
        """Whether each chain's `constraint` is as near zero as can be asked."""

    def linearise(self, position: Tensor) -> tuple[Tensor, Any]:
        """The constraint, and its Jacobian in the form that the geometry takes."""

    def factorise(self, block: Any) -> Geometry:
        """The geometry of such a Jacobian."""


class ConstrainedSystem(Equations, Protocol):
    """The same with a density."""

    def point(self, position: Tensor) -> ManifoldPoint:
        """Geometry, energy and gradient."""

    def for_problems(self, problems: Tensor) -> "ConstrainedSystem":
        """The manifolds of some of the problems."""

    def for_chains(self, chains: Tensor, total: int) -> "ConstrainedSystem":
        """The manifolds of some of `total` chains."""


def tolerance(values: Tensor) -> Tensor:
    """1e-9 in the units of `values` `(..., m)`, or what rounding leaves at their size."""
    size = values.abs()
    rounding = 100 * torch.finfo(size.dtype).eps * (size + size.mean(-1, keepdim=True) + 1)
    return rounding.clamp(min=1e-9)
