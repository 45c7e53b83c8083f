"""Jumps between the separate pieces of a manifold.

Each piece has a chart: the tangent plane at one of its points, from which the projection along that
point's normals leads back to the manifold. A jump maps one chart's coordinates to another's, and is
refused unless the reverse projection returns (Zappa, Holmes-Cerfon & Goodman 2018).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, select, take, times
from dgm_infer.generators.base import probe_inputs
from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.projection import NEWTON, REVERSAL, Projector
from dgm_infer.mcmc.refinement import NamedTables
from dgm_infer.modes.found import Modes, evenly
from dgm_infer.modes.jumps import ModeJumps, common_tables
from dgm_infer.modes.mixture import Gaussians, of_mode

# The limits on a manifold with charts: its dimension, and that times a dense Jacobian's entries.
MOST_COORDINATES, MOST_ENTRIES = 64, 2**18
CHARTED = 256  # The members of each mode to which its chart is fitted.
CHART = "chart "


class ManifoldJumps(ModeJumps):
    """Adds the tables `anchors`, `bases` of their tangent planes, and `Gaussians` in those.

    Args:
        project: From a manifold and positions near it, their projections and which succeeded.
    """

    def __init__(self, project: Callable[[Any, Tensor], tuple[Tensor, Tensor]]) -> None:
        self._project = project

    def tables_of(self, kernel: Any, place: int, modes: Modes) -> NamedTables:
        tables, placement, count = common_tables(modes), kernel.target.placement, len(modes.weights)
        manifold = kernel.manifold.for_problems(torch.tensor([place], device=placement.device))
        dimension = manifold.size - manifold.constraints
        entries = manifold.size * (1 if manifold.structure else manifold.constraints)
        if not 0 < dimension <= min(MOST_COORDINATES, MOST_ENTRIES // entries):
            return tables
        inputs = placement.put(torch.cat([evenly(each, CHARTED) for each in modes.members]))
        position, converged = self._project(manifold, manifold.lift(inputs))
        points = select(converged, position, manifold.lift(inputs)).cpu().double()
        points = by_problem(points, count)
        distances = (points - points.mean(1, keepdim=True)).norm(dim=-1)
        nearest = (distances + 1e9 * ~by_problem(converged.cpu(), count)).argmin(1)
        anchors = points[torch.arange(count, device="cpu"), nearest]
        geometry = manifold.factorise(manifold.linearise(placement.put(anchors))[1])
        probes = probe_inputs(2 * dimension + 4, manifold.size, placement).expand(count, -1, -1)
        spanning = _tangents(geometry, probes).cpu().double().nan_to_num(0.0, 0.0, 0.0)
        bases = torch.linalg.svd(spanning, full_matrices=False).Vh[:, :dimension]
        fits = Gaussians.fitted((points - anchors[:, None]) @ bases.mT)
        charts = {CHART + name: each for name, each in fits._asdict().items()}
        return tables | charts | {"anchors": anchors, "bases": bases}

    def integrator_in(self, integrator: Any, tables: NamedTables, labels: Tensor) -> Any:
        return integrator

    def transported(
        self, integrator: Any, tables: NamedTables, point: Any, *route: Tensor
    ) -> tuple[Any, Tensor]:
        if "anchors" not in tables:
            return point, torch.full_like(point.energy, torch.nan)
        system, anchors, (source, destination, _) = integrator.system, tables["anchors"], route
        normals = system.factorise(system.linearise(anchors.flatten(0, 1))[1])
        numbers = torch.arange(anchors.shape[:2].numel(), device=anchors.device)

        def projected(coordinates: Tensor, labels: Tensor) -> Any:
            plane = of_mode(anchors, labels) + times(
                of_mode(tables["bases"], labels).mT, coordinates
            )
            geometry = take(normals, of_mode(numbers.view(anchors.shape[:2]), labels))
            every = torch.ones_like(labels, dtype=torch.bool)
            return Projector(NEWTON)(system, [plane], geometry, every)[0]

        offsets = point.position - of_mode(anchors, source)
        here = times(of_mode(tables["bases"], source), offsets)
        there, log_jacobian = Gaussians.named(tables, CHART).transported(here, *route)
        forward, backward = projected(there, destination), projected(here, source)
        gap = (backward.position - point.position).abs().amax(-1)
        is_valid = forward.converged & backward.converged & (gap < REVERSAL[gap.dtype])
        end = system.point(select(is_valid, forward.position, point.position))
        log_jacobian = log_jacobian + _log_cosine(point.geometry, of_mode(tables["bases"], source))
        log_jacobian -= _log_cosine(end.geometry, of_mode(tables["bases"], destination))
        return end, log_jacobian.where(is_valid, torch.nan)


def _tangents(geometry: Geometry, vectors: Tensor) -> Tensor:
    """The tangent part of each of `vectors` `(chain, k, n)`."""
    chains, count, _ = vectors.shape
    rows = torch.arange(chains * count, device=vectors.device) // count
    return by_problem(take(geometry, rows).tangent(vectors.flatten(0, 1)), chains)


def _log_cosine(geometry: Geometry, bases: Tensor) -> Tensor:
    """The log of a chart's area for each unit of the manifold's, or NaN."""
    factor, info = torch.linalg.cholesky_ex(_tangents(geometry, bases) @ bases.mT)
    return factor.diagonal(dim1=1, dim2=2).log().sum(1).where(info == 0, torch.nan)
