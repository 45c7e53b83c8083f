"""The running chains of the constrained samplers on a `Density`."""

from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.metric import uneven_scale
from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.arrays import as_numbers
from dgm_infer.distributed import average, total
from dgm_infer.errors import ModelError
from dgm_infer.manifolds.projection import NEWTON, Projector
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.rattle import Rattle
from dgm_infer.mcmc.transition import transition
from dgm_infer.randomness import normal
from dgm_infer.run.hamiltonian import HamiltonianChains
from dgm_infer.run.landing import LARGEST_STEP, SurfaceMover, land_anywhere, land_given
from dgm_infer.samplers.settings import (
    ConstrainedHMC,
    ConstrainedMetropolis,
    acceptance_for,
    splitting_for,
)
from dgm_infer.smc.annealing import anneal, follow, thinned
from dgm_infer.smc.start import Start, never_left, start_at
from dgm_infer.targets.density.constraint_function import ConstraintFunction
from dgm_infer.targets.density.density import DensityTarget, has_gradient
from dgm_infer.targets.density.point_function import PointFunction
from dgm_infer.targets.density.surface import Energy, Surface, VaryingMass, is_positive

SEARCHES = 20  # Single steps, to find the scale of the step before warm-up begins.
SPREADING = 3  # Rounds of moves that spread the first particles over the manifold.
WATCHED = 1024


class SurfaceChains(HamiltonianChains):
    """They also tune a diagonal mass, where none is given and the scales are uneven."""

    saved_in_warm_up = ("_profile", "_last", "_changes")

    slow_length = 3.0
    settings: ConstrainedHMC
    posterior: DensityTarget
    dynamics: Any

    @property
    def inputs(self) -> Tensor:
        position = self.point.position
        return position if callable(self.settings.mass) else self.dynamics.manifold.x(position)

    @property
    def watched(self) -> Tensor:
        return self.point.position[:, :WATCHED]

    @property
    def natural_steps(self) -> list[float]:
        return [1.0]

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        level, settings = self.plan.level, self.settings
        assert level is not None
        self.dynamics = self._dynamics(level)
        start = (
            self._annealed(level, bar)
            if init is None
            else start_at(self.posterior, land_given(level, init))
        )
        _, x = self._survivors(start)
        if not self.indices:
            return
        manifold = self.dynamics.manifold
        self.point = manifold.point(x if callable(settings.mass) else manifold.position(x))
        # Under guidance the error depends on a trajectory's length, and no smaller step cures it.
        self.tunes_on_first_step = settings.guidance is not None
        is_forced = not isinstance(settings, ConstrainedMetropolis)
        self._scales = settings.mass is None and is_forced and type(level) is ConstraintFunction
        self._search(0.1)

    def _dynamics(self, level: ConstraintFunction) -> ConstrainedLeapfrog | Rattle:
        potential, settings = self.posterior, self.settings
        shape, example = potential.density.shape, potential.example

        def accepted(x: Tensor, weight: Tensor) -> Tensor:
            return potential.energy(x)

        energy = Energy(accepted, None if isinstance(settings, ConstrainedMetropolis) else accepted)
        if settings.guidance is not None:
            guide = PointFunction(
                "guidance", settings.guidance, shape, example, is_log_density=True
            )
            if not has_gradient(guide, example):
                raise ModelError("`guidance` has no gradient. Write it in torch operations.")
            energy = Energy(accepted, lambda x, weight: -guide(x).reshape(-1))
        if callable(settings.mass):
            mass = PointFunction("mass", settings.mass, shape, example)
            if not has_gradient(lambda x: mass(x).reshape(3, -1).sum(-1), example):
                raise ModelError("`mass` has no gradient. Write it in torch operations.")
            return Rattle(VaryingMass(potential, level, energy, mass))
        surface = Surface(potential, level, energy, _root(settings.mass, potential))
        project = Projector(settings.projection.replace("auto", NEWTON))
        return ConstrainedLeapfrog(
            surface, splitting_for(settings, "stormer-verlet"), project, settings.inner_steps
        )

    def _annealed(self, level: ConstraintFunction, bar: tqdm) -> Start:
        potential, chains, rng = self.posterior, self.plan.chains, self.rng
        count = max(chains, min(4 * chains, 2**18 // potential.size), 2**14 // potential.size, 8)
        normals = normal((count, potential.input_dim), potential.placement.dtype, rng)
        has_force = (
            not isinstance(self.settings, ConstrainedMetropolis) and not self.settings.guidance
        )
        mover = SurfaceMover(potential, level, land_anywhere(level, normals), has_force)
        every, cold = torch.arange(count, device=rng.device), torch.zeros(1, device="cpu")
        for _ in range(SPREADING):
            mover.move(every, cold, cold == 0, rng)
        stage = follow(anneal(mover, 1.0, rng), bar)
        return Start(thinned(stage.particles, 1, chains, rng), never_left(potential, stage))

    def _search(self, initial: float) -> None:
        # A rotation by more than a quarter turn gains nothing.
        largest = 1.5 if self.settings.splitting == "gaussian" else LARGEST_STEP
        self.step_sizes = [StepSize(initial, largest, acceptance_for(self.settings))]
        for _ in range(SEARCHES if self.settings.step_size is None else 0):
            self.point, info = transition(
                self.dynamics, self.point, self.largest_steps, [1], self.rng
            )
            update_all(self.step_sizes, info.acceptance_rate, [1])
        self.step_sizes[0].restart()
        self._last = self._slopes()
        self._changes = torch.zeros_like(self._last[:, 0])

    def _slopes(self) -> Tensor:
        point = self.point
        return torch.stack(
            [point.position, point.geometry.tangent(point.gradient + point.position)]
        )

    def _observe(self) -> None:
        if self._scales:
            last, self._last = self._last, self._slopes()
            self._changes = self._changes + (self._last - last).square().nan_to_num(0.0, 0.0).sum(1)

    def _retune(self, window: int) -> None:
        if not self._scales or self.settings.step_size is not None or window > 6:
            return
        position, surface = self.point.position, self.dynamics.manifold
        moves, changes = total(self._changes)
        scale = uneven_scale(moves, changes, average(position.std(0, correction=0)))
        self._changes = torch.zeros_like(self._changes)
        if scale is not None:
            root = surface.root * scale if surface.root.numel() else scale
            self.dynamics = self.dynamics._replace(manifold=surface.replaced(root=root))
            self.point = self.dynamics.manifold.point(position / scale)
            self.steps = [self.settings.steps or min(self.steps[0], 8)]
            self._search(0.3)


def _root(mass: Any, potential: DensityTarget) -> Tensor:
    """The symmetric root of the inverse of a constant mass. See `Surface`."""
    size = potential.input_dim
    if mass is None:
        return potential.example.new_empty(1, 0)
    values = as_numbers("mass", mass)
    if values.numel() in (1, size) and ((values > 0) & values.isfinite()).all():
        return potential.placement.put(values.reshape(1, -1).expand(1, size).rsqrt())
    if values.shape != (size, size) or not is_positive(values):
        raise ModelError(
            f"`mass` has shape {tuple(values.shape)}, or is not positive definite. Pass a positive "
            f"number, {size} of them, a symmetric ({size}, {size}) matrix, or a function of `x`."
        )
    spectrum, vectors = torch.linalg.eigh(values)
    return potential.placement.put((vectors * spectrum.rsqrt() @ vectors.T)[None])
