"""Projection onto the manifold: in a step along an earlier point's normals, and initially.

The solvers of a step find `q = target - Jᵀ λ` with `c(q) = 0` (Graham, Thiery & Beskos 2022,
equation 12). Whether and where a chain stops depends on it alone, so that a step can be reversed.
"""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select, take
from dgm_infer.devices import syncs_are_dear
from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.system import ConstrainedSystem, Equations

QUASI_NEWTON, NEWTON = "quasi-newton", "newton"
ITERATIONS = {QUASI_NEWTON: 30, NEWTON: 12}
# The whole batch waits for a chain that will not converge, so it is given up early: when a move is
# longer than the one this many iterations before. Even Newton's may grow at first.
PATIENCE = 3
# Where host syncs are dear, the iterations between two looks at whether any chain is still going.
BETWEEN_SYNCS = {QUASI_NEWTON: 4, NEWTON: 2}
FEW_CHAINS = 8  # A batch this small keeps its finished chains.
MOST_SHARED = 2**14  # On the CPU, targets with more numbers than this are projected apart.
# Tolerances: for a solver's move to be negligible, and for a reverse step to have returned.
POSITION = {torch.float64: 1e-8, torch.float32: 2e-4}
REVERSAL = {torch.float64: 1e-6, torch.float32: 5e-3}
GAUSS_NEWTON_ITERATIONS, HALVINGS = 60, 12  # The limits of the initial projection and its damping.


def has_converged(manifold: Equations, residual: Tensor, distance: Tensor) -> Tensor:
    """Whether each chain is on the manifold, given the length of the solver's next move."""
    return manifold.holds(residual) & (distance <= POSITION[distance.dtype])


class Projection(NamedTuple):
    """Where each chain ended, `(chain, n)`, and how, `(chain,)`."""

    position: Tensor
    converged: Tensor
    non_finite: Tensor


class _Broyden(NamedTuple):
    """Broyden's method, started from the paper's frozen Jacobian (Graham & Storkey 2017, §5).

    The inverse Jacobian is kept as `I + Σ aₖ bₖᵀ` times the earlier point's pseudo-inverse.
    """

    geometry: Geometry
    a: Tensor  # (chain, iteration, n)
    b: Tensor
    last_move: Tensor  # (chain, 1, n)

    @classmethod
    def begin(cls, geometry: Geometry, position: Tensor) -> "_Broyden":
        a, b = position.new_empty(2, len(position), ITERATIONS[QUASI_NEWTON], position.shape[1])
        return cls(geometry, a, b, position[:, None])

    def move(
        self, manifold: ConstrainedSystem, position: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor, "_Broyden"]:
        residual = manifold.constraint(position)
        move = self.geometry.least_norm(residual).unsqueeze(1)
        if iteration:
            row = last = self.last_move
            if known := iteration - 1:
                a, b = self.a[:, :known], self.b[:, :known]
                move = move.baddbmm(move.bmm(b.mT), a)
                row = last.baddbmm(last.bmm(a.mT), b)
            length = (last * last).sum(-1, keepdim=True)
            secant = length - (last * move).sum(-1, keepdim=True)
            self.a[:, known:iteration], self.b[:, known:iteration] = move, row / secant
            move = move * (length / secant)
        return residual, move.squeeze(1), _Broyden(self.geometry, self.a, self.b, move)


class _Newton(NamedTuple):
    """Newton's method, with a fresh Jacobian in every iteration (equation 13)."""

    geometry: Geometry

    def move(
        self, manifold: ConstrainedSystem, position: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor, "_Newton"]:
        residual, block = manifold.linearise(position)
        return residual, self.geometry.oblique(block, residual), self


class Projector:
    """Projects by `method`: `"newton"`, or `"quasi-newton"` with Newton's where that fails.

    `rounds` counts each solver's iterations, and `work` the same summed over chains.
    """

    def __init__(self, method: str) -> None:
        self.method = method
        self.rounds: Counter[str] = Counter()
        self.work: Counter[str] = Counter()

    def __call__(
        self,
        manifold: ConstrainedSystem,
        targets: Sequence[Tensor],
        geometry: Geometry,
        wanted: Tensor,
    ) -> list[Projection]:
        """Project the chains in the mask `wanted`. The others are reported as not converged.

        Several `targets` share one batch, and so their calls and host syncs, unless time goes to
        arithmetic.
        """
        count, total = len(targets), len(wanted)
        if count == 1 or (wanted.is_cpu and targets[0].numel() > MOST_SHARED):
            return [self._project(manifold, each, geometry, wanted) for each in targets]
        chains = torch.arange(count * total, device=wanted.device) // count
        joined = torch.stack(list(targets), dim=1).flatten(0, 1)
        ends = self._project(
            manifold.for_chains(chains, total), joined, *take((geometry, wanted), chains)
        )
        return [take(ends, slice(k, None, count)) for k in range(count)]

    def _project(
        self, manifold: ConstrainedSystem, target: Tensor, geometry: Geometry, wanted: Tensor
    ) -> Projection:
        result = Projection(target.clone(), torch.zeros_like(wanted), ~target.isfinite().all(-1))
        wanted = wanted & ~result.non_finite
        unsolved = len(wanted)
        for method in dict.fromkeys([self.method, NEWTON]):
            active = wanted & ~result.converged
            if method == self.method and syncs_are_dear(wanted.device):
                # Keep every chain in the batch, since picking the active ones needs a host sync.
                chains = torch.arange(unsolved, device=wanted.device)
            elif not unsolved or not len(chains := active.nonzero()[:, 0]):
                break
            normals = geometry if len(chains) == len(target) else take(geometry, chains)
            unsolved = self._solve(
                method, manifold, target[chains], normals, chains, active, result
            )
        return result

    def _solve(
        self,
        method: str,
        whole: ConstrainedSystem,
        position: Tensor,
        geometry: Geometry,
        chains: Tensor,
        wanted: Tensor,
        result: Projection,
    ) -> int:
        """Iterate from `position`, and write the outcome into the rows `chains` of `result`.

        Returns how many of those that are `wanted` did not converge.
        """
        solver = _Newton(geometry) if method == NEWTON else _Broyden.begin(geometry, position)
        manifold = whole.for_chains(chains, len(result.position))
        active = wanted[chains]
        done = torch.zeros_like(active)
        unsolved = active.sum()  # Less those that are `done` in the present batch.
        period = BETWEEN_SYNCS[method] if syncs_are_dear(chains.device) else 1
        remaining = len(chains)
        recent = deque([torch.full_like(position[:, 0], torch.inf)], PATIENCE)
        for iteration in range(ITERATIONS[method]):
            self.rounds[method] += 1
            self.work[method] += remaining
            residual, move, solver = solver.move(manifold, position, iteration)
            if iteration == 0:
                result.non_finite[chains] |= active & ~residual.isfinite().all(-1)
            distance = move.abs().amax(-1)
            done |= active & has_converged(manifold, residual, distance)
            active &= ~done & (distance < recent[0])
            recent.append(distance.clamp(min=POSITION[distance.dtype]))
            position = torch.where(active[:, None], position - move, position)
            if (iteration + 1) % period and iteration + 1 < ITERATIONS[method]:
                continue
            # The loop's one host sync. Finished chains are dropped once they are most of the batch.
            remaining, failed = torch.stack([active.sum(), unsolved - done.sum()]).tolist()
            if not remaining:
                break
            if 3 * remaining <= len(chains) > FEW_CHAINS:
                result.position[chains], result.converged[chains] = position, done
                unsolved = unsolved - done.sum()
                kept = active.logical_not().argsort(stable=True)[:remaining]
                chains, position, active, done = (x[kept] for x in (chains, position, active, done))
                solver = take(solver, kept)
                recent = deque((x[kept] for x in recent), recent.maxlen)
                manifold = whole.for_chains(chains, len(result.position))
        result.position[chains], result.converged[chains] = position, done
        return failed


def project_by_gauss_newton(manifold: Equations, position: Tensor) -> tuple[Tensor, Tensor]:
    """Initial projection, by damped Gauss–Newton: positions `(chain, n)`, and which converged."""
    stuck = torch.zeros_like(position[:, 0], dtype=torch.bool)
    for _ in range(GAUSS_NEWTON_ITERATIONS):
        residual, block = manifold.linearise(position)
        geometry = manifold.factorise(block)
        move = geometry.least_norm(residual)
        converged = has_converged(manifold, residual, move.abs().amax(-1))
        waiting = ~converged & ~stuck & move.isfinite().all(-1)
        if not waiting.any():
            break
        for halvings in range(HALVINGS):
            trial = select(waiting, position - move / 2**halvings, position)
            # Progress counts in distance, so the units of the observations do not matter.
            distance = geometry.least_norm(manifold.constraint(trial)).norm(dim=-1)
            closer = distance < move.norm(dim=-1)
            position = select(closer, trial, position)
            waiting = waiting & ~closer
            if not waiting.any():
                break
        stuck |= waiting
    return position, converged


def is_regular(jacobian: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Whether each chain's Jacobian has full rank."""
    block = jacobian(inputs)
    # The Gram matrix squares the condition number, so half the digits are all there is.
    floor = 1e-7 if block.dtype == torch.float64 else 5e-4
    rows = (block / block.norm(dim=-1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    regular = torch.linalg.svdvals(rows.cpu())[:, -1].to(rows.device) > floor
    # A row that vanishes on the manifold is only rounding error, so a tiny move changes it greatly.
    nudge = 10 * REVERSAL[rows.dtype] * rows[:, 0]
    change = (jacobian(inputs + nudge) - block).norm(dim=-1)
    return regular & (change < 5 * block.norm(dim=-1)).all(-1)
