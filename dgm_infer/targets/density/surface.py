"""A `Density` on its manifold, under a constant mass matrix or one that varies.

With mass `M` and constraint Jacobian `C`, Hamiltonian dynamics keep the surface measure of the
metric `M`. That is the ordinary surface measure times `(|M| |C M⁻¹ Cᵀ| / |C Cᵀ|)^(1/2)`, so the
logarithm of this factor joins the energy, and the answer does not depend on `M`. Brubaker,
Salzmann & Urtasun (2012) keep only `|M|`.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.batch import scaled
from dgm_infer.errors import ModelError
from dgm_infer.geometry.base import (
    Geometry,
    cholesky,
    half_log_gram,
    identity_like,
    log_diagonal_sum,
)
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.jacobian import force_of, gradient_of
from dgm_infer.manifolds.system import ManifoldPoint
from dgm_infer.targets.density.constraint_function import ConstraintFunction
from dgm_infer.targets.density.density import DensityTarget
from dgm_infer.targets.density.point_function import Function


class Energy(NamedTuple):
    """The accept step's energy and, unless `None`, the force's. Both take `(x, weight)`."""

    accepted: Callable[[Tensor, Tensor], Tensor]
    guidance: Callable[[Tensor, Tensor], Tensor] | None

    def at(self, x: Tensor, weight: Tensor, volume: Tensor, leaf: Tensor) -> tuple[Tensor, Tensor]:
        """The accepted energy plus `volume`, and the guiding gradient with respect to `leaf`."""
        with torch.set_grad_enabled(self.guidance is self.accepted):
            value = self.accepted(x if torch.is_grad_enabled() else x.detach(), weight) + volume
        if self.guidance is None:
            return value, torch.zeros_like(leaf)
        guide = value if self.guidance is self.accepted else self.guidance(x, weight) + volume
        return value.detach(), force_of(guide.sum(), leaf)


def _times(vectors: Tensor, root: Tensor) -> Tensor:
    return scaled(vectors, root) if root.numel() else vectors


class Surface:
    """`ConstrainedSystem`, in coordinates where a constant mass is the identity.

    Attributes:
        weight: The energy's second argument `(1, 1)`, such as an inverse temperature.
        root: The symmetric root of `M⁻¹`: `(1, n, n)`, a diagonal `(1, n)`, or `(1, 0)` if no mass.
    """

    def __init__(
        self,
        target: DensityTarget,
        equations: ConstraintFunction,
        energy: Energy,
        root: Tensor,
        name: str | None = None,
    ) -> None:
        self.equations, self._energy = equations, energy
        self.weight, self.root = root.new_ones(1, 1), root
        self._constraints = target.jit(self._constraint, name and f"{name} constraint")
        self._linearised = target.jit(self._linearise, name and f"{name} linearise")
        self._points = target.jit(self._point, name and f"{name} point")

    def replaced(self, **tables: Tensor) -> "Surface":
        """This surface with another `weight` or `root`."""
        twin = copy.copy(self)
        vars(twin).update(tables)
        return twin

    def x(self, position: Tensor) -> Tensor:
        """The user's variable, flattened to `(chain, n)`, at a whitened `position`."""
        return _times(position, self.root)

    def position(self, x: Tensor) -> Tensor:
        """The whitened position `(chain, n)` of the user's flattened variable `x`."""
        return _times(x, torch.linalg.inv(self.root) if self.root.ndim == 3 else 1 / self.root)

    def constraint(self, position: Tensor) -> Tensor:
        return self._constraints(position, (self.weight, self.root))

    def holds(self, constraint: Tensor) -> Tensor:
        return self.equations.holds(constraint)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._linearised(position, (self.weight, self.root))

    def factorise(self, block: Tensor) -> Geometry:
        return self.equations.factorise(block)

    def point(self, position: Tensor) -> ManifoldPoint:
        block, energy, gradient = self._points(position, (self.weight, self.root))
        return ManifoldPoint(position, self.factorise(block), energy, gradient)

    def for_problems(self, problems: Tensor) -> "Surface":
        return self

    def for_chains(self, chains: Tensor, total: int) -> "Surface":
        return self

    @torch.no_grad()
    def _constraint(self, position: Tensor, weight: Tensor, root: Tensor) -> Tensor:
        return self.equations.constraint(_times(position, root))

    @torch.no_grad()
    def _linearise(self, position: Tensor, weight: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        values, block = self.equations.linearise(_times(position, root))
        return values, _times(block, root)

    def _point(self, position: Tensor, weight: Tensor, root: Tensor) -> tuple[Tensor, ...]:
        leaf = position.clone().requires_grad_()
        x = _times(leaf, root)
        volume = position.new_zeros(())
        with torch.set_grad_enabled(bool(root.numel()) and self._energy.guidance is not None):
            plain = self.equations.linearise(x if torch.is_grad_enabled() else x.detach())[1]
            block = _times(plain, root)
            if root.numel():
                volume = half_log_gram(block) - half_log_gram(plain)
        energy, gradient = self._energy.at(x, weight, volume, leaf)
        return block.detach(), energy, gradient - position


class MassPoint(NamedTuple):
    """A point under a mass `M = factor factorᵀ`, whose inverse is `root rootᵀ`."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    jacobian: Tensor
    factor: Tensor
    root: Tensor
    geometry: DenseGeometry  # Of `jacobian @ root`, which acts on whitened momenta.


class VaryingMass:
    """A density on a manifold under `mass(x)`: a matrix, diagonal or number for each point."""

    def __init__(
        self, target: DensityTarget, equations: ConstraintFunction, energy: Energy, mass: Function
    ) -> None:
        self.equations, self._energy, self._mass = equations, energy, mass
        self._weight = (target.example.new_ones(1, 1),)
        size = target.input_dim
        with torch.no_grad():
            found = mass(target.example)
            has_shape = found[0].numel() in (1, size, size**2)
            if not has_shape or not is_positive_definite(self._matrix(target.example)):
                raise ModelError(
                    f"`mass` gave shape {tuple(found.shape[1:])} for one point, or a value that is "
                    f"not positive definite. Return a symmetric ({size}, {size}) matrix, its "
                    "diagonal or a number."
                )
        self._points = target.jit(self._point, "varying mass point")
        self._linearised = target.jit(self._linearise, "varying mass local")
        self._kinetic_gradients = target.jit(self._kinetic_gradient, "varying mass bend")

    def point(self, position: Tensor) -> MassPoint:
        return self._points(position, self._weight)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The constraint `(chain, m)`, its Jacobian `(chain, m, n)` and `M⁻¹` `(chain, n, n)`."""
        return self._linearised(position, self._weight)

    def kinetic_gradient(self, position: Tensor, velocity: Tensor) -> Tensor:
        """The kinetic energy's gradient with respect to position, at `M⁻¹ p = velocity`."""
        return self._kinetic_gradients(torch.stack([position, velocity], dim=1), self._weight)

    def _matrix(self, x: Tensor) -> Tensor:
        values = self._mass(x).reshape(len(x), -1)
        size = x.shape[1]
        if values.shape[1] == size**2:
            return values.view(-1, size, size)
        return values.expand(-1, size).diag_embed()

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        factor = cholesky(self._matrix(x))
        return factor, torch.linalg.solve_triangular(factor, identity_like(factor), upper=False).mT

    def _point(self, position: Tensor, weight: Tensor) -> MassPoint:
        x = position.clone().requires_grad_()
        jacobian = self.equations.linearise(x)[1]
        factor, root = self._factors(x)
        block = jacobian @ root
        volume = log_diagonal_sum(factor) + half_log_gram(block) - half_log_gram(jacobian)
        energy, gradient = self._energy.at(x, weight, volume, x)
        matrices = jacobian.detach(), factor.detach(), root.detach()
        return MassPoint(position, energy, gradient, *matrices, DenseGeometry.of(block.detach()))

    @torch.no_grad()
    def _linearise(self, position: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = self._factors(position)[1]
        return *self.equations.linearise(position), root @ root.mT

    def _kinetic_gradient(self, pair: Tensor, weight: Tensor) -> Tensor:
        x, velocity = pair[:, 0].clone().requires_grad_(), pair[:, 1:]
        return gradient_of((velocity @ self._matrix(x) * velocity).sum() / -2, x)


def is_positive_definite(matrices: Tensor) -> bool:
    """Whether all `matrices` `(..., n, n)` are symmetric and positive definite."""
    asymmetry = (matrices - matrices.mT).abs().amax() / matrices.abs().amax()
    return bool(cholesky(matrices).isfinite().all() and asymmetry < 1e-6)


def inverse_root(mass: Any, target: DensityTarget) -> Tensor:
    """The symmetric root of the inverse of a constant mass. See `Surface`."""
    size = target.input_dim
    if mass is None:
        return target.example.new_empty(1, 0)
    values = as_numbers("mass", mass)
    if values.numel() in (1, size) and ((values > 0) & values.isfinite()).all():
        return target.placement.put(values.reshape(1, -1).expand(1, size).rsqrt())
    if values.shape != (size, size) or not is_positive_definite(values):
        raise ModelError(
            f"`mass` has shape {tuple(values.shape)}, or is not positive definite. Pass a positive "
            f"number, {size} of them, a symmetric ({size}, {size}) matrix, or a function of `x`."
        )
    spectrum, vectors = torch.linalg.eigh(values)
    return target.placement.put((vectors * spectrum.rsqrt() @ vectors.T)[None])
