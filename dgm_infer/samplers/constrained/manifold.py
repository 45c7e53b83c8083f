"""Constrained HMC on the inputs of a generator that reproduce the data."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter, HamiltonianTuning
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.geometry.independent import Independent
from dgm_infer.manifolds.projection import NEWTON, QUASI_NEWTON, Projector
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel, HamiltonianState
from dgm_infer.mcmc.single_site import SingleSiteOnManifold
from dgm_infer.mcmc.transition import transition
from dgm_infer.modes.charts import ManifoldJumps
from dgm_infer.samplers.base import Defaults
from dgm_infer.samplers.constrained.start import project, start_near, start_on_manifold
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.conditioned.posterior import Posterior

if TYPE_CHECKING:
    from dgm_infer.samplers.constrained.samplers import ConstrainedHMC

# The fixed cost of a solver's iteration, in evaluations of one chain, by the model's size.
SMALL_OVERHEAD, LARGE_OVERHEAD = 1000.0, 64.0
NEWTON_OVERHEAD = 2.0  # The fixed cost of a Newton iteration, over that of a quasi-Newton one.
TRIAL_STEPS = 3  # Of the trajectory on which the two solvers are compared.


class ManifoldKernel(HamiltonianKernel):
    """Constrained HMC on a generator's manifold. The parameter is the method of `projection`."""

    def __init__(self, sampler: "ConstrainedHMC", target: Posterior) -> None:
        super().__init__(target, sampler.trajectory_settings)
        self.sampler = sampler
        self.manifold = Manifold(target)
        self.refinements = (ManifoldJumps(project),)
        if target.gradient_free is not None:
            self.sites = SingleSiteOnManifold(target)

    @staticmethod
    def defaults(target: Posterior) -> Defaults:
        return Defaults((64, 32, 8, 4), 30, target.constrained_draws)

    def start(self, options: StartOptions, rng: torch.Generator) -> Start:
        if options.init is None:
            return start_on_manifold(self.manifold, options, rng)
        return start_near(self.manifold, options.init)

    def init(self, position: Tensor) -> HamiltonianState:
        method = self.sampler.projection
        if method == "auto":  # Independent observations make a Jacobian cheap.
            method = NEWTON if isinstance(self.manifold.structure, Independent) else QUASI_NEWTON
        return self.state_at(self.manifold.point(position), 0.25, projection=method)

    def integrator(self, state: HamiltonianState) -> ConstrainedLeapfrog:
        whole = self.sampler.integrator(self.manifold, "gaussian", state.parameters["projection"])
        return whole if self.sites is None else whole.holding(self.sites.moving(self.manifold.size))


class ManifoldAdapter(HamiltonianAdapter):
    """Tunes the steps, and chooses the projection's solver that does less work on the same ones.

    Work is counted rather than timed, so that a seed gives the same draws on a busy machine.
    """

    # A quarter turn of the Gaussian splitting gives an independent draw.
    largest_step = math.pi / 2
    slow_length = 4.5  # Shorter than HMC's, because each step may fail to project.
    kernel: ManifoldKernel

    def __init__(self, kernel: ManifoldKernel, ranks: ProcessGroup) -> None:
        super().__init__(kernel, ranks)
        self.target_rate = kernel.sampler.target_rate
        if kernel.manifold.derivatives.kinked and kernel.sampler.steps != 1:
            # The log-determinant jumps at each kink, so a trajectory's error depends on its length
            # and no smaller step cures it. One step's error does shrink with the step.
            self.tunes_on_first_step = True
            self.slow_length, self.target_rate = 3.0, 0.85

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        if self.kernel.sampler.projection != "auto" or window != 2:
            return state
        sizes = self.kernel.step_sizes(state)
        random_state = rng.get_state()

        def work(trial: HamiltonianState) -> float:
            rng.set_state(random_state)
            integrator = self.kernel.integrator(trial)
            transition(integrator, trial.point, sizes, [TRIAL_STEPS] * len(sizes), rng)
            return _work(self.kernel.manifold, integrator.projector)

        # Quasi-Newton falls back on Newton, so both can take the same step size.
        return min((state.with_parameters(projection=k) for k in (QUASI_NEWTON, NEWTON)), key=work)


def _work(manifold: Manifold, projector: Projector) -> float:
    """What `projector` has done so far, in evaluations of one chain."""
    target, structure = manifold.posterior, manifold.structure
    overhead = max(SMALL_OVERHEAD if target.is_small else LARGE_OVERHEAD, target.free_rows)
    passes = min(manifold.input_dim, manifold.constraints)
    if structure is not None and structure.seeds is not None:
        passes = len(structure.seeds)
    jacobian = 1 + passes / 2  # Its passes share one evaluation and run as one large product.
    rounds = projector.rounds[QUASI_NEWTON] + NEWTON_OVERHEAD * projector.rounds[NEWTON]
    return overhead * rounds + (projector.work[QUASI_NEWTON] + jacobian * projector.work[NEWTON])
