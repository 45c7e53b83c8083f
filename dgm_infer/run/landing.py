"""Points on the manifold of a `Density`, and a way to anneal them along it."""

import torch
from torch import Tensor

from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.errors import ModelError
from dgm_infer.manifolds.initial_projection import is_regular, project_by_gauss_newton
from dgm_infer.manifolds.projection import NEWTON, Projector
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog, StormerVerlet, Unforced
from dgm_infer.mcmc.transition import transition
from dgm_infer.targets.base import half_square
from dgm_infer.targets.density.constraint_function import ConstraintFunction, OrthonormalConstraint
from dgm_infer.targets.density.density import DensityTarget
from dgm_infer.targets.density.surface import Energy, Surface

SCALES = (1.0, 10.0, 0.1, 1000.0)
MOVES, STEPS = 2, 3
LARGEST_STEP = 1e9


@torch.no_grad()
def _land(level: ConstraintFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    points, converged = project_by_gauss_newton(level, points)
    if level.count and not isinstance(level, OrthonormalConstraint):
        converged = converged & is_regular(lambda x: level.linearise(x)[1], points)
    return points, converged


def land_anywhere(level: ConstraintFunction, normals: Tensor) -> Tensor:
    """As many points as `normals`, from the first multiple of them that reaches the manifold."""
    nearest = []
    for scale in SCALES:
        points, converged = _land(level, scale * normals)
        if len(found := points[converged]):
            return found[torch.arange(len(normals), device=found.device) % len(found)]
        nearest.append(points)
    raise ModelError(f"{_cause(level, torch.cat(nearest))} If there is one, pass it as `init`.")


def land_given(level: ConstraintFunction, init: Tensor) -> Tensor:
    """The points of the manifold that are nearest to the user's."""
    points, converged = _land(level, init)
    if not converged.all():
        raise ModelError(f"{_cause(level, points[~converged])} Change `init`, or leave it out.")
    return points


@torch.no_grad()
def _cause(level: ConstraintFunction, points: Tensor) -> str:
    gap = float(level.constraint(points).abs().amax(-1).nan_to_num(torch.inf).min())
    is_dense = not isinstance(level, OrthonormalConstraint)
    singular = is_dense and not is_regular(lambda x: level.linearise(x)[1], points).any()
    return (
        f"No regular point of the manifold was found: the nearest is off by {gap:.3g}."
        + " There the Jacobian is rank-deficient: equations may repeat or contradict one another, "
        "or be squared." * singular
    )


class SurfaceMover:
    """A `Mover`, from a Gaussian on the manifold that covers `particles` to the density."""

    problems = 1

    def __init__(
        self,
        potential: DensityTarget,
        level: ConstraintFunction,
        particles: Tensor,
        has_force: bool,
    ) -> None:
        centre = particles.mean(0)
        width = (particles - centre).square().mean().sqrt()
        self._base = lambda x: half_square((x - centre) / (2 * width).clamp(min=1))
        self._potential, self.particles = potential, particles

        def tempered(x: Tensor, beta: Tensor) -> Tensor:
            return (1 - beta[0]) * self._base(x) + beta[0] * potential.energy(x)

        energy = Energy(tempered, tempered if has_force else None)
        self._surface = Surface(potential, level, energy, particles.new_empty(1, 0))
        self._splitting = StormerVerlet() if has_force else Unforced()
        self._lengths = [STEPS] * MOVES if has_force else [1] * (MOVES * STEPS)
        self.step_size = StepSize(0.25, LARGEST_STEP, 0.7 if has_force else 0.35)

    def neg_log_likelihoods(self) -> Tensor:
        energy = self._potential.evaluate(DensityTarget.energy, self.particles)
        return energy - self._base(self.particles)

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        surface = self._surface.replaced(weight=beta[:, None].to(self.particles))
        dynamics = ConstrainedLeapfrog(surface, self._splitting, Projector(NEWTON), 1)
        point = surface.point(self.particles[chosen])
        for steps in self._lengths:
            point, info = transition(dynamics, point, [self.step_size.value], [steps], rng)
            update_all([self.step_size], info.acceptance_rate, [steps])
        self.step_size.restart()
        self.particles = point.position
