"""The constrained integrator: algorithm 1 of Graham, Thiery & Beskos (2022).

| The paper | Here |
| --- | --- |
| `Ξ^h₁`, lines 1 and 2 | `h1_flow` |
| `Ξ^h₂`, lines 3 to 12 | `h2_flow`, then the Newton iteration of `checks.project` |
| `ReversibleΞ^h₂`, lines 13 to 18 | `reversible_h2_flow` |
| `ConstrStep`, lines 19 to 22 | `step` |
| The transition, lines 23 to 33 | `transition`, in `transition.py` |

`Ξ^h₂` may be taken in several inner steps, as in Graham & Storkey (2017). Where the paper throws
an error, a chain is flagged and waits for the others.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.projection import Projector
from dgm_infer.manifolds.system import ConstrainedSystem, ManifoldPoint
from dgm_infer.mcmc.constrained.reversibility import CheckedProjections
from dgm_infer.mcmc.transition import Phase


class Splitting(Protocol):
    """A split `h = h₁(q) + h₂(q, p)` in which the flow of `h₂` is known (section 4.3.1)."""

    def gradient(self, point: ManifoldPoint) -> Tensor:
        """The gradient of `h₁`."""

    def flow(self, position: Tensor, momentum: Tensor, time: Tensor) -> Tensor:
        """Where `h₂` carries `position` without the constraint."""

    def arrival(self, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        """The final momentum of the flow of `h₂` that joins `start` to `end`."""


class StormerVerlet:
    """`h₂ = |p|² / 2`: straight lines."""

    def gradient(self, point: ManifoldPoint) -> Tensor:
        return point.gradient + point.position

    def flow(self, position: Tensor, momentum: Tensor, time: Tensor) -> Tensor:
        return position + time * momentum

    def arrival(self, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        return (end - start) / time


class Unforced(StormerVerlet):
    """No force guides the proposal: Metropolis (Brubaker, Salzmann & Urtasun 2012, section 3.3)."""

    def gradient(self, point: ManifoldPoint) -> Tensor:
        return torch.zeros_like(point.position)


class Gaussian:
    """`h₂ = |q|² / 2 + |p|² / 2`: rotations, which follow the prior without error."""

    def gradient(self, point: ManifoldPoint) -> Tensor:
        return point.gradient

    def flow(self, position: Tensor, momentum: Tensor, time: Tensor) -> Tensor:
        return time.cos() * position + time.sin() * momentum

    def arrival(self, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        return (time.cos() * end - start) / time.sin()


class Holding(NamedTuple):
    """`inner`, for the entries of a position at which `moving` is 1. The others stay."""

    inner: Splitting
    moving: Tensor

    def gradient(self, point: ManifoldPoint) -> Tensor:
        return self.moving * self.inner.gradient(point)

    def flow(self, position: Tensor, momentum: Tensor, time: Tensor) -> Tensor:
        return self.inner.flow(position, momentum, time).where(self.moving > 0, position)

    def arrival(self, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        return self.moving * self.inner.arrival(start, end, time)


SPLITTINGS: dict[str, Splitting] = {"stormer-verlet": StormerVerlet(), "gaussian": Gaussian()}


class ConstrainedLeapfrog(NamedTuple):
    """An `Integrator` on the manifold of `system`. `geometry.tangent` is the paper's `P_M(q)`.

    If the splitting is a `Holding`, `moving` is its mask.
    """

    system: ConstrainedSystem
    splitting: Splitting
    projector: Projector
    inner_steps: int = 1
    moving: Tensor | None = None

    def holding(self, moving: Tensor) -> "ConstrainedLeapfrog":
        """This integrator, held where `moving` is 0. The constraint must be flat along those."""
        return self._replace(splitting=Holding(self.splitting, moving), moving=moving)

    def h1_flow(self, point: ManifoldPoint, momentum: Tensor, time: Tensor) -> Tensor:
        """The momentum after a kick by the force of `h₁`, projected onto the tangent space."""
        return point.geometry.tangent(momentum - time * self.splitting.gradient(point))

    def h2_flow(
        self, start: Tensor, geometry: Geometry, momentum: Tensor, time: Tensor
    ) -> tuple[Tensor, Geometry]:
        """Where `h₂` carries `start` if unconstrained, and the normals to project that along."""
        # A rotation also pulls along the normals, far off a narrow manifold. The projection would
        # undo that, so it begins with that part already undone.
        free = self.splitting.flow(start, momentum, time)
        return start + geometry.tangent(free - start), geometry

    def reversible_h2_flow(
        self, point: ManifoldPoint, momentum: Tensor, time: Tensor, checks: CheckedProjections
    ) -> tuple[ManifoldPoint, Tensor]:
        """Drift along the manifold, and require that the reverse drift comes back."""
        start, geometry = point.position, point.geometry
        time = time / self.inner_steps
        for remaining in reversed(range(self.inner_steps)):
            end = checks.project(*self.h2_flow(start, geometry, momentum, time), start)
            # Only the last inner step is followed by a kick, so only it pays for the gradient.
            if remaining:
                geometry = self.system.factorise(self.system.linearise(end)[1])
            else:
                point = self.system.point(end)
                geometry = point.geometry
            momentum = geometry.tangent(self.splitting.arrival(start, end, time))
            checks.require_return(*self.h2_flow(end, geometry, -momentum, time), start)
            start = end
        return point, momentum

    def step(
        self, phase: Phase[ManifoldPoint], size: Tensor, count: int = 1
    ) -> Phase[ManifoldPoint]:
        point, momentum, failure = phase
        checks = CheckedProjections(self.system, self.projector, failure)
        for _ in range(count):
            momentum = self.h1_flow(point, momentum, size / 2)
            point, momentum = self.reversible_h2_flow(point, momentum, size, checks)
            momentum = self.h1_flow(point, momentum, size / 2)
        return Phase(point, momentum, checks.finish())

    def point(self, position: Tensor) -> ManifoldPoint:
        return self.system.point(position)

    def momentum(self, point: ManifoldPoint, noise: Tensor) -> Tensor:
        return point.geometry.tangent(noise if self.moving is None else noise * self.moving)

    def for_problems(self, problems: Tensor) -> "ConstrainedLeapfrog":
        return self._replace(system=self.system.for_problems(problems))

    def for_chains(self, chains: Tensor, total: int) -> "ConstrainedLeapfrog":
        return self._replace(system=self.system.for_chains(chains, total))
