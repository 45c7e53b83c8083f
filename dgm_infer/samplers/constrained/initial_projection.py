"""Project annealed particles onto a generator's manifold, or say why that cannot be done."""

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.manifolds.initial_projection import is_regular, project_by_gauss_newton
from dgm_infer.targets.conditioned.manifold import Manifold

THIN = 0.05  # In prior standard deviations, for each constraint.
SAMPLED, FEW = 32, 8  # Particles that are looked at, in all and at least for each problem.


def project(manifold: Manifold, position: Tensor) -> tuple[Tensor, Tensor]:
    """Positions on the manifold, and which of them reached a regular point."""
    position, converged = project_by_gauss_newton(manifold, position)
    return position, converged & _has_full_rank(manifold, position)


def hugs_manifold(manifold: Manifold, inputs: Tensor) -> list[bool]:
    """For each problem, whether most of its `inputs` lie so near the manifold that it is flat.

    From there, less noise no longer shifts weight along the manifold or between its pieces.
    """
    weight, count = manifold.posterior.data.weight, manifold.exact_count or manifold.constraints
    if count >= manifold.input_dim or (manifold.structure and not manifold.exact_count):
        return [False] * len(weight)
    blocks = by_problem(inputs, len(weight))
    sampled = FEW if manifold.posterior.cost.is_heavy else max(FEW, SAMPLED // len(weight))
    inputs = blocks[:, :: max(1, blocks.shape[1] // sampled)].flatten(0, 1)
    block = manifold.linearise(manifold.lift(inputs))[1][:, :count]
    if manifold.structure is not None:
        geometry = manifold.factorise(block)
    else:
        padding = (weight[:, :count] == 0).to(block).diag_embed()
        geometry = DenseGeometry.of(block, padding.repeat_interleave(len(block) // len(weight), 0))
    size = manifold.input_dim
    first = geometry.least_norm(manifold.residual_at(inputs)[:, :count])[:, :size]
    second = geometry.least_norm(manifold.residual_at(inputs - first.nan_to_num())[:, :count])
    distance = first.norm(dim=-1)
    thin = (distance < THIN * count**0.5) & (second.norm(dim=-1) < 0.25 * distance)
    return (by_problem(thin, len(weight)).float().mean(1) >= 0.85).tolist()


def _has_full_rank(manifold: Manifold, position: Tensor) -> Tensor:
    if not manifold.exact_count:
        return position.isfinite().all(-1)
    if manifold.structure is not None:
        return manifold.factorise(manifold.linearise(position)[1]).half_log_det.isfinite()
    size, exact = manifold.input_dim, manifold.exact_count
    return is_regular(
        lambda u: manifold.linearise(manifold.lift(u))[1][:, :exact], position[:, :size]
    )


def refusal(manifold: Manifold, position: Tensor) -> str:
    """Why one problem has no start, given the `position`s that came nearest to its manifold."""
    residual = manifold.constraint(position)
    gap = float((residual * manifold.unit).abs().amax(-1).nan_to_num(torch.inf).min())
    reached = manifold.holds(residual)
    singular = bool(reached.any()) and not _has_full_rank(manifold, position[reached]).any()
    prior_draws = manifold.lift(manifold.posterior.probes.inputs[:SAMPLED])
    if singular or not _has_full_rank(manifold, prior_draws).any():
        return (
            "Exact conditioning cannot work: the Jacobian of the observed values is "
            "rank-deficient, so some of them repeat others or do not vary with the inputs. "
            "Mask those values, or give a positive `noise`."
        )
    precision = "" if residual.dtype == torch.float64 else " or `dtype=torch.float64`"
    return (
        f"The model cannot produce the observed data: the nearest draw found is off by {gap:.3g}. "
        f"Check the data's units and range, or give a positive `noise`{precision}."
    )
