"""Initial states for a constrained `Density`: projection, and then annealing on the manifold."""

import torch
from torch import Tensor

from dgm_infer.manifolds.projection import NEWTON, Projector
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog, StormerVerlet, Unforced
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Trajectory
from dgm_infer.randomness import normal
from dgm_infer.smc.annealing import anneal, last_stage
from dgm_infer.smc.mutation import StepSizeAdapter, Unevaluated
from dgm_infer.smc.population import Population, thinned
from dgm_infer.smc.start import StartOptions, without_finite_energy
from dgm_infer.targets.base import Start, half_square
from dgm_infer.targets.density.constraint_function import (
    ConstraintFunction,
    project_anywhere,
)
from dgm_infer.targets.density.density import DensityTarget
from dgm_infer.targets.density.surface import Energy, Surface
from dgm_infer.targets.transformed import TemperedTarget

MOVES, STEPS = 2, 3  # Trajectories in a stage, and steps in each.
SPREADING_STAGES = 3  # Stages at β = 0, which spread the first particles over the manifold.
LARGEST_STEP = 1e9  # In effect no limit, since a density has no prior to set its scale.


class _TemperedSurfaceKernel(HamiltonianKernel):
    """From a Gaussian on the manifold that covers `particles`, at β = 0, to the density."""

    def __init__(
        self,
        target: DensityTarget,
        equations: ConstraintFunction,
        particles: Tensor,
        has_force: bool,
    ) -> None:
        centre = particles.mean(0)
        width = (2 * (particles - centre).square().mean().sqrt()).clamp(min=1)

        def base(x: Tensor, *tables: Tensor) -> Tensor:
            return half_square((x - centre) / width)

        def energy(x: Tensor, beta: Tensor) -> Tensor:
            return (1 - beta[0]) * base(x) + beta[0] * target.energy(x)

        tempered = TemperedTarget(target, base, lambda x, *tables: target.energy(x) - base(x))
        super().__init__(tempered, Trajectory("fixed", steps=STEPS if has_force else 1))
        energies = Energy(energy, energy if has_force else None)
        surface = Surface(target, equations, energies, particles.new_empty(1, 0))
        splitting = StormerVerlet() if has_force else Unforced()
        surface = surface.replaced(weight=tempered.data[0])
        self._integrator = ConstrainedLeapfrog(surface, splitting, Projector(NEWTON))

    def integrator(self, state: HamiltonianState) -> ConstrainedLeapfrog:
        return self._integrator


def start_on_surface(
    target: DensityTarget,
    equations: ConstraintFunction,
    has_force: bool,
    options: StartOptions,
    rng: torch.Generator,
) -> Start:
    """Anneal by constrained HMC if `has_force`, and otherwise by as many Metropolis steps."""
    chains = options.chains
    count = max(chains, min(4 * chains, 2**18 // target.size), 2**14 // target.size, 8)
    normals = normal((count, target.input_dim), target.placement.dtype, rng)
    particles = project_anywhere(equations, normals)
    kernel = _TemperedSurfaceKernel(target, equations, particles, has_force)
    adapter = StepSizeAdapter(kernel, LARGEST_STEP, 0.7 if has_force else 0.35)
    state = kernel.state_at(Unevaluated(particles), 0.25)
    population = Population(adapter, state, MOVES if has_force else MOVES * STEPS)
    population.decorrelate(torch.zeros(1, device="cpu"), SPREADING_STAGES, rng)
    stage = last_stage(anneal(population, 1.0, rng), options.bar)
    return Start(thinned(stage.particles, 1, chains, rng), without_finite_energy(target, stage))
