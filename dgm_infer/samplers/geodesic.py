"""Hamiltonian dynamics on the manifold.

This is algorithm 1 of Graham, Thiery & Beskos (2022), with the inner geodesic steps of Graham &
Storkey (2017). Where the paper throws an error, a chain is flagged and waits for the others.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.geometry.base import Geometry
from dgm_infer.problems.constraint import Constrained, ManifoldPoint
from dgm_infer.samplers.projection import REVERSAL, Projector
from dgm_infer.samplers.transition import Failure, Phase, flag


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


SPLITTINGS: dict[str, Splitting] = {"stormer-verlet": StormerVerlet(), "gaussian": Gaussian()}


class Geodesic(NamedTuple):
    """Half a kick, `inner_steps` checked drifts along the manifold, and half a kick."""

    manifold: Constrained
    splitting: Splitting
    project: Projector
    inner_steps: int

    def momentum(self, point: ManifoldPoint, noise: Tensor) -> Tensor:
        return point.geometry.tangent(noise)

    def for_problems(self, problems: Tensor) -> "Geodesic":
        return self._replace(manifold=self.manifold.for_problems(problems))

    def for_chains(self, chains: Tensor, total: int) -> "Geodesic":
        return self._replace(manifold=self.manifold.for_chains(chains, total))

    def step(self, phase: Phase[ManifoldPoint], size: Tensor) -> Phase[ManifoldPoint]:
        point, momentum, failure = phase
        momentum = self._kick(point, momentum, size / 2)
        position, geometry, time = point.position, point.geometry, size / self.inner_steps
        for remaining in reversed(range(self.inner_steps)):
            end, failure = self._drift(position, geometry, momentum, time, failure)
            # Only the last inner step is followed by a kick, so only it pays for the gradient.
            if remaining:
                geometry = self.manifold.factorise(self.manifold.linearise(end)[1])
            else:
                point = self.manifold.point(end)
                geometry = point.geometry
            momentum = geometry.tangent(self.splitting.arrival(position, end, time))
            failure = self._check_reversal(position, end, geometry, momentum, time, failure)
            position = end
        return Phase(point, self._kick(point, momentum, size / 2), failure)

    def _kick(self, point: ManifoldPoint, momentum: Tensor, time: Tensor) -> Tensor:
        return point.geometry.tangent(momentum - time * self.splitting.gradient(point))

    def _drift(
        self, start: Tensor, geometry: Geometry, momentum: Tensor, time: Tensor, failure: Tensor
    ) -> tuple[Tensor, Tensor]:
        # A rotation also pulls along the normals, far off a narrow manifold. The projection would
        # undo that, so it begins with that part already undone.
        target = start + geometry.tangent(self.splitting.flow(start, momentum, time) - start)
        failure = flag(failure, ~target.isfinite().all(-1), Failure.NON_FINITE)
        end = self.project(self.manifold, target, geometry, failure == 0)
        failure = flag(failure, end.non_finite, Failure.NON_FINITE)
        failure = flag(failure, ~end.converged, Failure.PROJECTION_FAILED)
        return select(failure == 0, end.position, start), failure

    def _check_reversal(
        self,
        start: Tensor,
        end: Tensor,
        geometry: Geometry,
        momentum: Tensor,
        time: Tensor,
        failure: Tensor,
    ) -> Tensor:
        back, outcome = self._drift(end, geometry, -momentum, time, failure)
        missed = (outcome != 0) | ((back - start).abs().amax(-1) > REVERSAL[start.dtype])
        return flag(failure, missed, Failure.NOT_REVERSIBLE)
