"""Hamiltonian dynamics on the manifold.

This is algorithm 1 of Graham, Thiery & Beskos (2022), with the inner geodesic steps of Graham &
Storkey (2017). Where the paper throws an error, a chain is flagged and waits for the others.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.projection import REVERSAL, Projection, Projector
from dgm_infer.manifolds.system import ConstrainedSystem, ManifoldPoint
from dgm_infer.mcmc.transition import Failure, Phase, flag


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


class _Drift(NamedTuple):
    """A drift to be checked: where it began, and the momentum with which it ended."""

    start: Tensor
    arrival: Tensor


class ConstrainedLeapfrog(NamedTuple):
    """A step is half a kick, `inner_steps` checked drifts along the manifold, and half a kick.

    A drift's reversal and the next drift start at one point, so they are projected together.
    """

    manifold: ConstrainedSystem
    splitting: Splitting
    project: Projector
    inner_steps: int

    def momentum(self, point: ManifoldPoint, noise: Tensor) -> Tensor:
        return point.geometry.tangent(noise)

    def for_problems(self, problems: Tensor) -> "ConstrainedLeapfrog":
        return self._replace(manifold=self.manifold.for_problems(problems))

    def for_chains(self, chains: Tensor, total: int) -> "ConstrainedLeapfrog":
        return self._replace(manifold=self.manifold.for_chains(chains, total))

    def step(
        self, phase: Phase[ManifoldPoint], size: Tensor, count: int = 1
    ) -> Phase[ManifoldPoint]:
        point, momentum, failure = phase
        position, geometry, time = point.position, point.geometry, size / self.inner_steps
        last: _Drift | None = None
        for _ in range(count):
            momentum = self._kick(point, momentum, size / 2)
            for remaining in reversed(range(self.inner_steps)):
                end, failure = self._drift(position, geometry, momentum, last, time, failure)
                # Only the last inner step is followed by a kick, so only it pays for the gradient.
                if remaining:
                    geometry = self.manifold.factorise(self.manifold.linearise(end)[1])
                else:
                    point = self.manifold.point(end)
                    geometry = point.geometry
                momentum = geometry.tangent(self.splitting.arrival(position, end, time))
                last, position = _Drift(position, momentum), end
            momentum = self._kick(point, momentum, size / 2)
        return Phase(point, momentum, self._drift(position, geometry, None, last, time, failure)[1])

    def _kick(self, point: ManifoldPoint, momentum: Tensor, time: Tensor) -> Tensor:
        return point.geometry.tangent(momentum - time * self.splitting.gradient(point))

    def _drift(
        self,
        start: Tensor,
        geometry: Geometry,
        momentum: Tensor | None,
        last: _Drift | None,
        time: Tensor,
        failure: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Run the `last` drift backwards and drift on with `momentum`, where each is given."""
        # A rotation also pulls along the normals, far off a narrow manifold. The projection would
        # undo that, so it begins with that part already undone.
        targets = [
            start + geometry.tangent(self.splitting.flow(start, each, time) - start)
            for each in (last and -last.arrival, momentum)
            if each is not None
        ]
        ends = self.project(self.manifold, targets, geometry, failure == 0)
        if last is not None:
            failure = flag(failure, ~has_returned(ends[0], last.start), Failure.NOT_REVERSIBLE)
        if momentum is None:
            return start, failure
        failure = flag(failure, ends[-1].non_finite, Failure.NON_FINITE)
        failure = flag(failure, ~ends[-1].converged, Failure.PROJECTION_FAILED)
        return select(failure == 0, ends[-1].position, start), failure


def has_returned(back: Projection, start: Tensor) -> Tensor:
    """The reversibility check, for each chain."""
    return back.converged & ((back.position - start).abs().amax(-1) <= REVERSAL[start.dtype])
