"""Constrained HMC on the inputs of a generator that reproduce the data."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter, HamiltonianTuning
from dgm_infer.adaptation.step_size import values_of
from dgm_infer.batch import by_problem
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.geometry.independent import Independent
from dgm_infer.manifolds.projection import NEWTON, QUASI_NEWTON, Projector
from dgm_infer.mcmc.constrained.fused import ConstrainedSteps, FusedConstrainedLeapfrog
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState
from dgm_infer.mcmc.single_site import SingleSiteOnManifold
from dgm_infer.mcmc.transition import transition
from dgm_infer.modes.charts import ManifoldJumps
from dgm_infer.samplers.base import Defaults
from dgm_infer.samplers.constrained.start import project, start_near, start_on_manifold
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, half_square
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.conditioned.posterior import Posterior

if TYPE_CHECKING:
    from dgm_infer.samplers.constrained.samplers import ConstrainedHMC

# The fixed cost of a solver's iteration, in evaluations of one chain, by the model's size.
SMALL_OVERHEAD, LARGE_OVERHEAD = 1000.0, 64.0
NEWTON_OVERHEAD = 2.0  # The fixed cost of a Newton iteration, over that of a quasi-Newton one.
TRIAL_STEPS = 3  # Of the trajectory on which the two solvers are compared.
LEAST_DEAR_WORK = 2**17  # The `Cost.work` of a Jacobian whose gradient is worth saving.
# For a force to be weak: the spread of its energy over the chains, and a step that it then allows.
MOST_SPREAD, LONGEST_BETWEEN_KICKS = 1.5, 1.2


class ManifoldKernel(HamiltonianKernel):
    """Constrained HMC on a generator's manifold.

    The parameters are the method of `projection`, and the `inner_steps` between two kicks.
    """

    def __init__(self, sampler: "ConstrainedHMC", target: Posterior) -> None:
        super().__init__(target, sampler.trajectory_settings)
        self.sampler = sampler
        self.manifold = Manifold(target)
        self.manifold.fused_steps = ConstrainedSteps(self.manifold)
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
        point, inner_steps = self.manifold.point(position), self.sampler.inner_steps
        return self.state_at(point, 0.25, projection=method, inner_steps=inner_steps)

    def integrator(self, state: HamiltonianState) -> ConstrainedLeapfrog:
        plain = self.sampler.integrator(self.manifold, "gaussian", state.parameters["projection"])
        whole = FusedConstrainedLeapfrog(
            *plain._replace(inner_steps=state.parameters["inner_steps"])
        )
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
        if window == 1 and self._may_kick_less_often(state):
            for each in tuning.step_sizes:
                each.value *= 2
            sizes, steps = values_of(tuning.step_sizes), [-(-each // 2) for each in state.steps]
            return state._replace(step_sizes=sizes, steps=steps).with_parameters(inner_steps=2)
        if window == 2 and self.kernel.sampler.projection == "auto":
            return self._with_cheaper_solver(state, rng)
        return state

    def _may_kick_less_often(self, state: HamiltonianState) -> bool:
        """Whether the force is dear and yet weak, so that the projection alone limits the step.

        Under the Gaussian splitting it is the determinant's gradient, which takes two or three
        times the products of the Jacobian.
        """
        sampler, manifold = self.kernel.sampler, self.kernel.manifold
        target = manifold.posterior
        is_left_open = not sampler.steps and sampler == type(sampler)(projection=sampler.projection)
        is_dear = target.passes * target.cost.work >= LEAST_DEAR_WORK
        if not (is_left_open and is_dear) or manifold.derivatives.kinked or manifold.structure:
            return False
        extra = state.point.energy - half_square(state.point.position)
        spread = float(by_problem(extra, len(state.steps)).std(1).max())
        spread, size = self.ranks.averages([spread, max(state.step_sizes)])
        return spread < MOST_SPREAD and 2 * size < LONGEST_BETWEEN_KICKS

    def _with_cheaper_solver(
        self, state: HamiltonianState, rng: torch.Generator
    ) -> HamiltonianState:
        sizes = self.kernel.step_sizes(state)
        random_state = rng.get_state()

        def work(trial: HamiltonianState) -> float:
            rng.set_state(random_state)
            # The unfused integrator, because steps in C do not count their work.
            integrator = ConstrainedLeapfrog(*self.kernel.integrator(trial))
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
