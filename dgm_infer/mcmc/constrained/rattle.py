"""Generalised RATTLE, for a mass that varies (Brubaker, Salzmann & Urtasun 2012, section 3.1).

With `K = pᵀ M(q)⁻¹ p / 2`, a step of size `h` from `(q₀, p₀)` solves

    p = p₀ - h (∇U(q₀) + ∇K(q₀, p)) / 2 - C(q₀)ᵀ λ
    q = q₀ + h (M(q₀)⁻¹ + M(q)⁻¹) p / 2
    0 = c(q)

and then kicks `p` by the same forces at `q`. Each step is checked by running it backwards.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select, times
from dgm_infer.geometry.base import solve
from dgm_infer.manifolds.projection import POSITION, REVERSAL, has_converged
from dgm_infer.mcmc.kernel import Failure, flag
from dgm_infer.mcmc.transition import Phase
from dgm_infer.targets.density.surface import MassPoint, VaryingMass

ITERATIONS, PATIENCE = 40, 4  # The solver's most iterations, and its most without progress.


class Rattle(NamedTuple):
    """An `Integrator`, with momenta whitened by the mass at their point."""

    manifold: VaryingMass

    def point(self, position: Tensor) -> MassPoint:
        return self.manifold.point(position)

    def momentum(self, point: MassPoint, noise: Tensor) -> Tensor:
        return point.geometry.tangent(noise)

    def for_problems(self, problems: Tensor) -> "Rattle":
        return self

    def for_chains(self, chains: Tensor, total: int) -> "Rattle":
        return self

    def step(self, phase: Phase[MassPoint], size: Tensor, count: int = 1) -> Phase[MassPoint]:
        return reduce(self._step, [size] * count, phase)

    def _step(self, phase: Phase[MassPoint], size: Tensor) -> Phase[MassPoint]:
        start = phase.point
        position, momentum, solved = self._solve(start, phase.momentum, size, phase.failure == 0)
        failure = flag(phase.failure, ~solved, Failure.PROJECTION_FAILED)
        end = self.manifold.point(select(solved, position, start.position))
        velocity = times(end.root, times(end.root.mT, momentum))
        momentum = momentum - size / 2 * (
            end.gradient + self.manifold.kinetic_gradient(end.position, velocity)
        )
        whitened = end.geometry.tangent(times(end.root.mT, momentum))
        failure = flag(failure, ~whitened.isfinite().all(-1), Failure.NON_FINITE)
        back, _, solved = self._solve(end, -whitened, size, failure == 0)
        missed = ~solved | ((back - start.position).abs().amax(-1) > REVERSAL[back.dtype])
        return Phase(end, whitened, flag(failure, missed, Failure.NOT_REVERSIBLE))

    def _solve(
        self, start: MassPoint, whitened: Tensor, size: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`q`, `p` and which converged, by a fixed point with Newton's method for λ."""
        position, momentum = start.position, times(start.factor, whitened)
        kicked = momentum - size / 2 * start.gradient
        first = start.root @ start.root.mT
        solved = torch.zeros_like(active)
        recent = [torch.full_like(size[:, 0], torch.inf)] * PATIENCE
        for _ in range(ITERATIONS):
            if not active.any():
                break
            values, jacobian, inverse = self.manifold.linearise(position)
            free = kicked - size / 2 * self.manifold.kinetic_gradient(
                start.position, times(first, momentum)
            )
            drift = size[..., None] / 2 * (first + inverse)
            gap = values + times(jacobian, start.position + times(drift, free) - position)
            pull = solve(jacobian @ drift @ start.jacobian.mT, gap)
            proposed = free - times(start.jacobian.mT, pull)
            moved = start.position + times(drift, proposed)
            distance = (moved - position).abs().amax(-1)
            solved = solved | active & has_converged(self.manifold.equations, values, distance)
            active = active & ~solved & (distance < recent[-PATIENCE])
            recent.append(distance.clamp(min=POSITION[distance.dtype]))
            position, momentum = select(active, (moved, proposed), (position, momentum))
        return position, momentum, solved
