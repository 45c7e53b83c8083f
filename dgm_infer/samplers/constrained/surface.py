"""The kernel and the tuning of the constrained samplers on a `Density`."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter, HamiltonianTuning
from dgm_infer.adaptation.metric import uneven_scale
from dgm_infer.adaptation.step_size import StepSize, update_all, values_of
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.manifolds.projection import NEWTON
from dgm_infer.mcmc.constrained.rattle import Rattle
from dgm_infer.mcmc.hamiltonian import FIRST_STEPS, HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState
from dgm_infer.mcmc.transition import Integrator, transition
from dgm_infer.samplers.base import Defaults
from dgm_infer.samplers.constrained.surface_start import LARGEST_STEP, start_on_surface
from dgm_infer.smc.start import StartOptions, start_at
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.density.constraint_function import (
    project_init,
)
from dgm_infer.targets.density.density import DensityTarget
from dgm_infer.targets.density.point_function import Function, PointFunction, has_gradient
from dgm_infer.targets.density.surface import Energy, Surface, VaryingMass, inverse_root

if TYPE_CHECKING:
    from dgm_infer.samplers.constrained.samplers import ConstrainedHMC

SEARCHES = 20  # Single steps, to find the scale of the step before tuning goes on.
MOST_TUNED = 1024  # Entries whose jumps tune the number of steps.


class SurfaceKernel(HamiltonianKernel):
    """Constrained HMC on a density. Under a constant mass, the parameter `root` scales points."""

    target: DensityTarget

    def __init__(self, sampler: "ConstrainedHMC", target: DensityTarget) -> None:
        super().__init__(target, sampler.trajectory_settings)
        assert target.equations is not None
        self.sampler, self.equations = sampler, target.equations

        def accepted(x: Tensor, weight: Tensor) -> Tensor:
            return target.energy(x)

        energy = Energy(accepted, accepted if sampler.has_force else None)
        if sampler.guidance is not None:
            guide = self._differentiable("guidance", sampler.guidance, is_log_density=True)
            energy = Energy(accepted, lambda x, weight: -guide(x).reshape(-1))
        self.rattle: Rattle | None = None
        if callable(sampler.mass):
            mass = self._differentiable("mass", sampler.mass, is_log_density=False)
            self.rattle = Rattle(VaryingMass(target, self.equations, energy, mass))
        root = inverse_root(None if self.rattle else sampler.mass, target)
        self._surface = Surface(target, self.equations, energy, root, "surface")

    def _differentiable(self, name: str, function: Function, is_log_density: bool) -> Function:
        shape, example = self.target.shape, self.target.example
        placed = PointFunction(name, function, shape, example, is_log_density)
        if not has_gradient(lambda x: placed(x).reshape(3, -1).sum(-1), example):
            raise ModelError(f"`{name}` has no gradient. Write it in torch operations.")
        return placed

    @staticmethod
    def defaults(target: Target) -> Defaults:
        # With no prior to set the scale, tuning takes longer than for a generator.
        return Defaults((256, 32, 8, 4), 60, 200)

    def start(self, options: StartOptions, rng: torch.Generator) -> Start:
        if options.init is not None:
            return start_at(self.target, project_init(self.equations, options.init))
        has_force = self.sampler.has_force and self.sampler.guidance is None
        return start_on_surface(self.target, self.equations, has_force, options, rng)

    def init(self, position: Tensor) -> HamiltonianState:
        system = self.rattle or self._surface
        point = system.point(self._surface.position(position))
        return self.state_at(point, 0.1, root=self._surface.root)

    def integrator(self, state: HamiltonianState) -> Integrator[Any]:
        projection = self.sampler.projection.replace("auto", NEWTON)
        surface = self._surface.replaced(root=state.parameters["root"])
        return self.rattle or self.sampler.integrator(surface, "stormer-verlet", projection)

    def tuned_coordinates(self, point: Any) -> Tensor:
        return point.position[:, :MOST_TUNED]

    def position(self, state: HamiltonianState) -> Tensor:
        return self._surface.replaced(root=state.parameters["root"]).x(state.point.position)


class SurfaceAdapter(HamiltonianAdapter):
    """Tunes the steps, and a diagonal mass where none is given and the scales are uneven.

    It gathers the `last` positions and tangent gradients, and the sums of their squared `changes`.
    """

    kernel: SurfaceKernel

    def __init__(self, kernel: SurfaceKernel, ranks: ProcessGroup) -> None:
        super().__init__(kernel, ranks)
        sampler = kernel.sampler
        self.target_rate = sampler.target_rate
        # A rotation by more than a quarter turn gains nothing.
        self.largest_step = 1.5 if sampler.splitting == "gaussian" else LARGEST_STEP
        # Under guidance the error depends on a trajectory's length, and no smaller step cures it.
        self.tunes_on_first_step = sampler.guidance is not None
        self._tunes_mass = sampler.mass is None and sampler.has_force and kernel.equations.is_dense

    def first_guess(
        self, tuning: HamiltonianTuning, state: HamiltonianState, start: Start, rng: torch.Generator
    ) -> HamiltonianState:
        return self._search(tuning, state, 0.1, rng, ALONE)

    def time_scales(self, state: HamiltonianState) -> tuple[list[float], float]:
        return [1.0], self.slow_length  # The posterior's width is not known, so count in steps.

    def gather(self, gathered: dict[str, list[Tensor]], state: HamiltonianState) -> None:
        if self._tunes_mass:
            now = _position_and_slope(state.point)
            triples = zip(gathered["changes"], now, gathered["last"], strict=True)
            squares = [t + (a - b).square().nan_to_num(0.0, 0.0).sum(0) for t, a, b in triples]
            gathered.update(last=now, changes=squares)

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        trajectory = self.kernel.trajectory
        if not self._tunes_mass or trajectory.step_size is not None or window > 6:
            return state
        position, root = state.point.position, state.parameters["root"]
        moves, changes = self.ranks.total(torch.stack(tuning.gathered["changes"]))
        scale = uneven_scale(moves, changes, self.ranks.average(position.std(0, correction=0)))
        tuning.gathered["changes"] = [torch.zeros_like(moves)] * 2
        if scale is None:
            return state
        state = state.with_parameters(root=root * scale if root.numel() else scale)
        point = self.kernel.integrator(state).point(position / scale)
        steps = [trajectory.steps or min(state.steps[0], FIRST_STEPS)]
        return self._search(tuning, state._replace(point=point, steps=steps), 0.3, rng, self.ranks)

    def _search(
        self,
        tuning: HamiltonianTuning,
        state: HamiltonianState,
        first: float,
        rng: torch.Generator,
        ranks: ProcessGroup,
    ) -> HamiltonianState:
        """Find the scale of the step by single steps, from one of size `first`."""
        tuning.step_sizes = [StepSize(first, self.largest_step, self.target_rate)]
        integrator, point = self.kernel.integrator(state), state.point
        for _ in range(SEARCHES if self.kernel.trajectory.step_size is None else 0):
            point, info = transition(integrator, point, values_of(tuning.step_sizes), [1], rng)
            update_all(tuning.step_sizes, info.acceptance_rate, [1], ranks)
        tuning.step_sizes[0].restart()
        zeros = torch.zeros_like(point.position[0])
        tuning.gathered.update(last=_position_and_slope(point), changes=[zeros, zeros])
        return state._replace(point=point, step_sizes=values_of(tuning.step_sizes))


def _position_and_slope(point: Any) -> list[Tensor]:
    return [point.position, point.geometry.tangent(point.gradient + point.position)]
