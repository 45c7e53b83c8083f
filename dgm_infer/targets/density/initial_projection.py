"""The first points on the manifold of a `Density`."""

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.manifolds.initial_projection import project_by_gauss_newton
from dgm_infer.targets.density.constraint_function import ConstraintFunction

SCALES = (1.0, 10.0, 0.1, 1000.0)


def project_anywhere(equations: ConstraintFunction, normals: Tensor) -> Tensor:
    """As many points as `normals`, from the first multiple of them that reaches the manifold."""
    nearest = []
    for scale in SCALES:
        points, converged = _project(equations, scale * normals)
        if len(found := points[converged]):
            return found[torch.arange(len(normals), device=found.device) % len(found)]
        nearest.append(points)
    raise ModelError(f"{_cause(equations, torch.cat(nearest))} If there is one, pass it as `init`.")


def project_init(equations: ConstraintFunction, init: Tensor) -> Tensor:
    """The points of the manifold that are nearest to the user's `init`."""
    points, converged = _project(equations, init)
    if not converged.all():
        raise ModelError(f"{_cause(equations, points[~converged])} Change `init`, or leave it out.")
    return points


@torch.no_grad()
def _project(equations: ConstraintFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    points, converged = project_by_gauss_newton(equations, points)
    return points, converged & equations.has_full_rank(points)


@torch.no_grad()
def _cause(equations: ConstraintFunction, points: Tensor) -> str:
    gap = float(equations.constraint(points).abs().amax(-1).nan_to_num(torch.inf).min())
    message = f"No regular point of the manifold was found: the nearest is off by {gap:.3g}."
    if not equations.has_full_rank(points).any():
        message += (
            " There the Jacobian is rank-deficient: equations may repeat or contradict one "
            "another, or be squared."
        )
    return message
