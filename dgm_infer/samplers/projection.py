"""Return to the manifold along the normals of an earlier point.

Both solvers find `q = target - Jᵀ λ` with `c(q) = 0` (Graham, Thiery & Beskos 2022, equation 12).
Whether and where a chain stops depends on that chain alone, so that a step can be reversed.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select, take, times
from dgm_infer.geometry.base import Geometry
from dgm_infer.problems.manifold import Manifold

QUASI_NEWTON_ITERATIONS = 30
NEWTON_ITERATIONS = 12
# A move this many times longer than the first, and than the prior's scale, is a divergence.
RUNAWAY = 10.0


class Tolerance(NamedTuple):
    """When a solver has converged, and when a reverse step has returned."""

    constraint: Tensor  # (m,), in the constraint's units
    position: float
    reversal: float

    @classmethod
    def of(cls, manifold: Manifold) -> "Tolerance":
        """1e-9 in the data's units, or what rounding leaves at the data's size and dtype."""
        values = manifold.posterior.values
        rounding = 100 * torch.finfo(values.dtype).eps * (values.abs() + values.abs().mean() + 1)
        constraint = rounding.clamp(min=1e-9) / manifold.posterior.unit
        if values.dtype == torch.float64:
            return cls(constraint, 1e-8, 1e-6)
        return cls(constraint, 2e-4, 5e-3)

    def met(self, residual: Tensor, distance: Tensor) -> Tensor:
        """Whether each chain is on the manifold, given the length of the solver's next move."""
        return (residual.abs() <= self.constraint).all(-1) & (distance <= self.position)


class Projection(NamedTuple):
    """Where each chain ended, `(chain, n)`, and how, `(chain,)`."""

    position: Tensor
    converged: Tensor
    non_finite: Tensor


class _Broyden(NamedTuple):
    """Broyden's method, started from the Jacobian at the earlier point (Barth et al. 1995).

    The inverse Jacobian is kept as `I + Σ aₖ bₖᵀ` times the earlier point's pseudo-inverse.
    """

    geometry: Geometry
    a: Tensor  # (chain, iteration, n)
    b: Tensor
    last_move: Tensor

    def move(
        self, manifold: Manifold, position: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor, "_Broyden"]:
        residual = manifold.constraint(position)
        move = -self.geometry.least_norm(residual)
        if iteration:
            a, b, last = self.a[:, : iteration - 1], self.b[:, : iteration - 1], self.last_move
            move = move + times(a.mT, times(b, move))
            row = last + times(b.mT, times(a, last))
            secant = (last * (last - move)).sum(-1, keepdim=True)
            self.a[:, iteration - 1], self.b[:, iteration - 1] = move, row / secant
            move = move * (last.square().sum(-1, keepdim=True) / secant)
        return residual, move, self._replace(last_move=move)


class _Newton(NamedTuple):
    """Newton's method, with a fresh Jacobian in every iteration (equation 13)."""

    geometry: Geometry

    def move(
        self, manifold: Manifold, position: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor, "_Newton"]:
        residual, block = manifold.linearise(position)
        return residual, -self.geometry.oblique(block, residual), self


class Projector:
    """Projects by `method`: `"newton"`, or `"quasi-newton"` with Newton's where that fails.

    `work` counts each solver's iterations, summed over chains. It never affects a projection.
    """

    def __init__(self, manifold: Manifold, method: str) -> None:
        self.manifold, self.method = manifold, method
        self.tolerance = Tolerance.of(manifold)
        self.work: Counter[str] = Counter()

    def __call__(self, target: Tensor, geometry: Geometry, wanted: Tensor) -> Projection:
        """Project the chains in the mask `wanted`. The others are reported as not converged."""
        if self.method == "newton":
            return self._solve("newton", NEWTON_ITERATIONS, _Newton, target, geometry, wanted)

        def broyden(normals: Any) -> _Broyden:
            a, b = target.new_empty(2, len(normals[0]), QUASI_NEWTON_ITERATIONS, target.shape[1])
            return _Broyden(normals, a, b, a[:, 0])

        first = self._solve(self.method, QUASI_NEWTON_ITERATIONS, broyden, target, geometry, wanted)
        retry = wanted & ~first.converged
        second = self._solve("newton", NEWTON_ITERATIONS, _Newton, target, geometry, retry)
        return select(retry, second, first)

    def _solve(
        self,
        name: str,
        iterations: int,
        begin: Callable[[Geometry], _Broyden | _Newton],
        target: Tensor,
        geometry: Geometry,
        wanted: Tensor,
    ) -> Projection:
        result = Projection(target.clone(), torch.zeros_like(wanted), torch.zeros_like(wanted))
        chains = wanted.nonzero()[:, 0]
        if not (remaining := len(chains)):
            return result
        position, active = target[chains], wanted[chains]
        solver = begin(geometry if remaining == len(target) else take(geometry, chains))
        for iteration in range(iterations):
            self.work[name] += remaining
            residual, move, solver = solver.move(self.manifold, position, iteration)
            distance = move.abs().amax(-1)
            if iteration == 0:
                limit = RUNAWAY * distance.clamp(min=1.0)
                result.non_finite[chains] = ~residual.isfinite().all(-1)
            done = active & self.tolerance.met(residual, distance)
            result.converged[chains] |= done
            active = active & ~done & (distance <= limit)
            position = torch.where(active[:, None], position + move, position)
            # The loop's one host sync. Finished chains are dropped once they are half the batch.
            if not (remaining := int(active.sum())):
                break
            if 2 * remaining <= len(chains):
                result.position[chains] = position
                kept = active.nonzero()[:, 0]
                chains, position, active, limit = (
                    field[kept] for field in (chains, position, active, limit)
                )
                solver = take(solver, kept)
        result.position[chains] = position
        return result
