"""Bring nearby points onto the manifold, or say why that cannot be done."""

from collections.abc import Callable

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.manifolds.projection import REVERSAL, has_converged
from dgm_infer.manifolds.system import Equations

ITERATIONS = 60
HALVINGS = 12


def project_by_gauss_newton(manifold: Equations, position: Tensor) -> tuple[Tensor, Tensor]:
    """Damped Gauss–Newton. Returns positions, and which reached the manifold."""
    stuck = torch.zeros_like(position[:, 0], dtype=torch.bool)
    for _ in range(ITERATIONS):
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
            closer = geometry.least_norm(manifold.constraint(trial)).norm(dim=-1) < move.norm(
                dim=-1
            )
            position, waiting = select(closer, trial, position), waiting & ~closer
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
    # Where a row vanishes on the manifold itself, it differs altogether a hair's breadth away.
    nudge = 10 * REVERSAL[rows.dtype] * rows[:, 0]
    change = (jacobian(inputs + nudge) - block).norm(dim=-1)
    return regular & (change < 5 * block.norm(dim=-1)).all(-1)
