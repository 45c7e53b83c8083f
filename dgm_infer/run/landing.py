"""Points on the manifold of a `Density`, and a way to anneal them along it."""

import torch
from torch import Tensor

from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.errors import ModelError
from dgm_infer.problems.density import Potential
from dgm_infer.problems.energies import half_square
from dgm_infer.problems.level import Level, OrthonormalLevel
from dgm_infer.problems.surface import Energy, Surface
from dgm_infer.run.settle import approach, is_regular
from dgm_infer.samplers.geodesic import Geodesic, StormerVerlet, Unforced
from dgm_infer.samplers.projection import NEWTON, Projector
from dgm_infer.samplers.transition import transition

SCALES = (1.0, 10.0, 0.1, 1000.0)
MOVES, STEPS = 2, 3
LARGEST_STEP = 1e9


@torch.no_grad()
def _land(level: Level, points: Tensor) -> tuple[Tensor, Tensor]:
    points, landed = approach(level, points)
    if level.count and not isinstance(level, OrthonormalLevel):
        landed = landed & is_regular(lambda x: level.linearise(x)[1], points)
    return points, landed


def land_anywhere(level: Level, normals: Tensor) -> Tensor:
    """As many points as `normals`, from the first multiple of them that reaches the manifold."""
    nearest = []
    for scale in SCALES:
        points, landed = _land(level, scale * normals)
        if len(found := points[landed]):
            return found[torch.arange(len(normals), device=found.device) % len(found)]
        nearest.append(points)
    raise ModelError(f"{_cause(level, torch.cat(nearest))} If there is one, pass it as `init`.")


def land_given(level: Level, init: Tensor) -> Tensor:
    """The points of the manifold that are nearest to the user's."""
    points, landed = _land(level, init)
    if not landed.all():
        raise ModelError(f"{_cause(level, points[~landed])} Change `init`, or leave it out.")
    return points


@torch.no_grad()
def _cause(level: Level, points: Tensor) -> str:
    gap = float(level.constraint(points).abs().amax(-1).nan_to_num(torch.inf).min())
    is_dense = not isinstance(level, OrthonormalLevel)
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
        self, potential: Potential, level: Level, particles: Tensor, has_force: bool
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

    def misfits(self) -> Tensor:
        energy = self._potential.evaluate(Potential.energy, self.particles)
        return energy - self._base(self.particles)

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        surface = self._surface.replaced(weight=beta[:, None].to(self.particles))
        dynamics = Geodesic(surface, self._splitting, Projector(NEWTON), 1)
        point = surface.point(self.particles[chosen])
        for steps in self._lengths:
            point, info = transition(dynamics, point, [self.step_size.value], [steps], rng)
            update_all([self.step_size], info.acceptance_rate, [steps])
        self.step_size.restart()
        self.particles = point.position
