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
    """A constraint function with `m` equations, on positions `(chain, n)`."""

    def constraint(self, position: Tensor) -> Tensor:
        """The constraint function's values `(chain, m)`, which are zero on the manifold."""

    def holds(self, constraint: Tensor) -> Tensor:
        """Whether each chain's `constraint` is as near zero as can be asked."""

    def linearise(self, position: Tensor) -> tuple[Tensor, Any]:
        """The constraint, and its Jacobian in the form that the geometry takes."""

    def factorise(self, block: Any) -> Geometry:
        """The geometry of a Jacobian that `linearise` gave."""


class ConstrainedSystem(Equations, Protocol):
    """A constraint function, and a density on its manifold."""

    def point(self, position: Tensor) -> ManifoldPoint:
        """The geometry, energy and gradient at `position`."""

    def for_problems(self, problems: Tensor) -> "ConstrainedSystem":
        """This system for only the `problems` at these indices."""

    def for_chains(self, chains: Tensor, total: int) -> "ConstrainedSystem":
        """This system for only the `chains` at these indices, out of `total`."""


def tolerance(values: Tensor) -> Tensor:
    """How closely to match `values` `(..., m)`: to 1e-9, or to rounding error if that is more."""
    size = values.abs()
    rounding = 100 * torch.finfo(size.dtype).eps * (size + size.mean(-1, keepdim=True) + 1)
    return rounding.clamp(min=1e-9)
