"""The running chains of `HMC` and `ConstrainedHMC`, each problem with its own tuning."""

import math
from functools import cached_property
from statistics import median
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.solver import cheaper_solver
from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.adaptation.trajectory import JumpProfile, jittered
from dgm_infer.adaptation.windows import moment
from dgm_infer.batch import by_problem
from dgm_infer.geometry.independent import Independent
from dgm_infer.manifolds.projection import NEWTON, QUASI_NEWTON, Projector
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog
from dgm_infer.mcmc.nuts import MOST_STEPS, no_u_turn
from dgm_infer.mcmc.transition import Info, Integrator, transition
from dgm_infer.run.chains import Chains
from dgm_infer.samplers.settings import (
    HMC,
    ConstrainedHMC,
    Hamiltonian,
    acceptance_for,
    splitting_for,
)
from dgm_infer.sde.blocks.conditioned import is_diffusion
from dgm_infer.sde.blocks.initial_paths import inputs_on_paths
from dgm_infer.smc.start import land_near, start_at, start_in_input_space, start_on_manifold
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.conditioned.posterior import Posterior

WINDOWS = 10
SHORTEST_WINDOW = 5


class HamiltonianChains(Chains):
    """A subclass supplies `start`, `dynamics` and `point`."""

    saved: tuple[str, ...] = ("point", "dynamics", "steps", "step_sizes")
    saved_in_warm_up: tuple[str, ...] = ("_profile",)
    slow_length: float
    tunes_on_first_step = False
    settings: Hamiltonian
    dynamics: Integrator[Any]
    point: Any
    step_sizes: list[StepSize]

    @property
    def inputs(self) -> Tensor:
        return self.point.position[:, : self.posterior.input_dim]

    @property
    def largest_steps(self) -> list[float]:
        return [self.settings.step_size or each.value for each in self.step_sizes]

    @property
    def status(self) -> str:
        count = f"×{median(self.steps):.0f}" * (self.settings.trajectory == "jittered")
        return f", step={median(self.largest_steps):.2g}{count}"

    @property
    def watched(self) -> Tensor:
        """The first entries of the positions, on whose jumps the trajectories are tuned."""
        return self.inputs

    @cached_property
    def _profile(self) -> JumpProfile:
        return JumpProfile(self.steps, self.watched)

    def _drop(self, refused: dict[int, str]) -> Tensor:
        kept = super()._drop(refused)
        self.steps = [self.settings.steps or 8] * len(kept)
        return kept

    @property
    def natural_steps(self) -> list[float]:
        """The largest steps, in units of the posterior's width."""
        return self.largest_steps

    def advance(self, iteration: int, profile: JumpProfile | None = None) -> Info:
        moving = self.dynamics, self.point, self.largest_steps
        if self.settings.trajectory == "nuts":
            self.point, info = no_u_turn(*moving, self.settings.steps or MOST_STEPS, self.rng)
            return info
        steps = [jittered(most, iteration) for most in self.steps]
        if profile is not None:
            profile.begin(self.watched, steps)
        watch = None if profile is None else profile.record
        self.point, info = transition(*moving, steps, self.rng, watch)
        return info

    def tune(self, iteration: int) -> float:
        """The last window tunes only the step."""
        now = moment(iteration, self.plan.warmup, WINDOWS, SHORTEST_WINDOW)
        if not now.place:
            self._profile = JumpProfile(self.steps, self.watched)
        acceptance = self.advance(now.place, self._profile).acceptance_rate
        self._observe()
        is_jittered = self.settings.trajectory == "jittered"
        if self.tunes_on_first_step and is_jittered:
            acceptance = self._profile.first_acceptance.flatten()
        rate = update_all(self.step_sizes, acceptance, self.steps)
        for step_size in self.step_sizes if now.ends else ():
            step_size.settle()
        if now.ends and now.later:
            if self.settings.steps is None and is_jittered:
                lengths = self.natural_steps, self.slow_length
                self.steps = self._profile.best_steps(*lengths, now.later > 1)
            self._retune(now.window)
            for step_size in self.step_sizes:
                step_size.restart()
        return rate

    def _observe(self) -> None:
        """Note the state after a warm-up iteration."""

    def _retune(self, window: int) -> None:
        """Change the dynamics at the end of a window."""


class InputChains(HamiltonianChains):
    """`HMC`, which also tunes its metric."""

    saved_in_warm_up = ("_profile", "_history")
    slow_length = 7.5
    settings: HMC
    dynamics: Leapfrog
    point: InputPoint
    MAX_HISTORY = 2**22  # Numbers kept for the metric.

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        posterior = self.posterior
        if init is None and isinstance(posterior, Posterior) and is_diffusion(posterior.problem):
            start = inputs_on_paths(posterior, self.plan.chains, self.rng, bar)
            sizes = [0.01] * len(self.indices)
            scale = start.position.new_ones(len(sizes), posterior.input_dim)
        elif init is None:
            start, mover = start_in_input_space(
                posterior, self.plan.probes, self.plan.chains, self.rng, bar
            )
            scale, sizes = mover.dynamics.scale, [each.value for each in mover.step_sizes]
        else:
            start, sizes = start_at(posterior, init), [0.1] * len(self.indices)
            scale = init.new_ones(len(sizes), init.shape[1])
        kept, position = self._survivors(start)
        if not self.indices:
            return

        dynamics = Leapfrog.of(posterior.energy_given, posterior.data, scale, posterior.chunk)
        self.dynamics = dynamics.for_problems(kept)
        self.point = self.dynamics.point(position)
        # A high target, because the chains that fall behind are those in the stiffest regions.
        self.step_sizes = [StepSize(sizes[k], largest=2.0, target=0.87) for k in kept.tolist()]
        self._history: list[InputPoint] = []

    def _observe(self) -> None:
        self._history.append(self.point)
        size, count = self.posterior.input_dim, self.plan.chains
        enough = min(8 * size // count, self.MAX_HISTORY // (size * count))
        del self._history[: -max(1, enough, self.MAX_HISTORY // self.point.position.numel())]

    def _retune(self, window: int) -> None:
        positions, _, gradients = (
            torch.cat([by_problem(each, len(self.indices)) for each in field], dim=1)
            for field in zip(*self._history, strict=True)
        )
        scale = fit_scale(positions, gradients, self.dynamics.scale)
        self.dynamics = self.dynamics._replace(scale=scale)
        # Earlier draws fade, in case the chains were still on their way in.
        del self._history[: len(self._history) // (2 if window < 3 else 4)]


class ManifoldChains(HamiltonianChains):
    """`ConstrainedHMC`, which also chooses its projection."""

    slow_length = 4.5  # Shorter, because each step may fail to project.
    settings: ConstrainedHMC
    posterior: Posterior
    dynamics: ConstrainedLeapfrog

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        plan, settings = self.plan, self.settings
        assert plan.derivatives is not None
        assert plan.probes is not None
        manifold = Manifold(self.posterior, plan.probes, plan.derivatives)
        kept, position = self._survivors(
            start_on_manifold(manifold, plan.probes, plan.chains, self.rng, bar)
            if init is None
            else land_near(manifold, plan.probes, init)
        )
        if not self.indices:
            return
        method = settings.projection
        if method == "auto":  # Independent observations make a Jacobian cheap.
            method = NEWTON if isinstance(manifold.structure, Independent) else QUASI_NEWTON
        self.dynamics = ConstrainedLeapfrog(
            manifold.for_problems(kept),
            splitting_for(settings, "gaussian"),
            Projector(method),
            settings.inner_steps,
        )
        self.point = self.dynamics.manifold.point(position)
        target = acceptance_for(settings)
        if plan.derivatives.kinked and settings.steps != 1:
            # The log-determinant jumps at each kink, so a trajectory's error depends on its length
            # and no smaller step cures it. One step's error does shrink with the step.
            self.tunes_on_first_step, self.slow_length, target = True, 3.0, 0.85
        # A quarter turn of the Gaussian splitting already gives an independent draw.
        self.step_sizes = [StepSize(0.25, math.pi / 2, target) for _ in self.indices]

    def _retune(self, window: int) -> None:
        if self.settings.projection == "auto" and window == 2:
            self.dynamics = cheaper_solver(self.dynamics, self.point, self.largest_steps, self.rng)
