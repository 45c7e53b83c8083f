"""The kernel and the adapter of `HamiltonianABC`."""

import copy
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Window
from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.batch import select
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.mcmc.gradient_free.sweep import ChainState, tuned_random_walk
from dgm_infer.mcmc.kernel import Report
from dgm_infer.randomness import make_rng, normal, uniform
from dgm_infer.samplers.likelihood_free.kernel import (
    SimulationAdapter,
    SimulationKernel,
    SimulationState,
)
from dgm_infer.samplers.likelihood_free.noisy_scale import NoisyScale
from dgm_infer.samplers.likelihood_free.stochastic import (
    FRICTION,
    STEPS,
    Motion,
    evaluated,
    neg_log_likelihood_gradient,
    stochastic_step,
    with_new_seeds,
)
from dgm_infer.targets.base import Start, half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

if TYPE_CHECKING:
    from dgm_infer.samplers.likelihood_free.samplers import HamiltonianABC

TARGET_RATE = 0.6  # The acceptance towards which the accept step's size is tuned.
MOMENTUM_KEPT = 0.95  # The correlation of the momentum across its refresh before an accept step.
FEWEST_TUNED = 50  # Iterations with an accept step that tune its size, even after the warm-up.


@dataclass
class GradientDynamics:
    """The state of stochastic-gradient dynamics, and of the accept step that a remedy adds."""

    scale: NoisyScale
    motion: Motion
    gradient: Tensor
    adjusted_step: StepSize
    adjusted_iterations: int = 0


class StochasticGradientKernel(SimulationKernel):
    """Stochastic-gradient steps of the real parameters, and Metropolis steps of the integers.

    Where `Remedies` are needed, it keeps its seeds and takes an accept step.
    """

    sampler: "HamiltonianABC"

    def __init__(self, sampler: "HamiltonianABC", target: BlackBoxTarget) -> None:
        integers = target.prior.is_whole.nonzero()[:, 0]
        walk = tuned_random_walk(integers) if len(integers) else None
        super().__init__(sampler, target, walk)
        self.directions = sampler.directions(target)
        self._step = STEPS[sampler.dynamics]

    def state_at(self, chains: ChainState, particles: Tensor | None) -> SimulationState:
        state = super().state_at(chains, particles)
        sampler = self.sampler
        size = sampler.step_size and sampler.step_size / self._step
        is_noisy = self.directions is not None or not sampler.persistent
        scale = NoisyScale(~self.target.prior.is_whole, size, sampler.perturbation_size, is_noisy)
        zeros = torch.zeros_like(self.inputs(state))
        motion = Motion(zeros, torch.full_like(zeros[:, :1], FRICTION))
        adjusted = StepSize(self._step, self._step, TARGET_RATE)
        state.dynamics = GradientDynamics(scale, motion, zeros, adjusted)
        return state

    def holds_seeds(self, state: SimulationState) -> bool:
        return self.sampler.persistent or state.dynamics.adjusted_iterations > 0

    def cost(self, state: SimulationState, is_remedied: bool) -> int:
        second_gradient = super().cost(state, False) if is_remedied else 0
        return super().cost(state, is_remedied) + second_gradient

    def gradient_at(
        self,
        scale: NoisyScale,
        position: Tensor,
        rng: torch.Generator,
        centre: Tensor | None = None,
    ) -> Tensor:
        """The energy's gradient by differences. See `neg_log_likelihood_gradient` for `centre`."""
        target, widths = self.target, scale.widths
        slope = neg_log_likelihood_gradient(target, position, widths, self.directions, rng, centre)
        return (slope + position[:, : target.input_dim]) * (widths > 0)

    def move(self, state: SimulationState, is_remedied: bool, rng: torch.Generator) -> Tensor:
        return self._adjusted_move(state, rng) if is_remedied else self._unadjusted_move(state, rng)

    def _unadjusted_move(self, state: SimulationState, rng: torch.Generator) -> Tensor:
        dynamics = state.dynamics
        before = state.chains.position
        scale, motion = dynamics.scale, dynamics.motion
        force = scale.whitened(dynamics.gradient)
        move, onward = stochastic_step(
            self.sampler.dynamics, motion, force, self._step, scale.noise, rng
        )
        inputs = self.inputs(state) + scale.times(move)
        if self.sampler.persistent:
            position = torch.cat([inputs, before[:, self.target.input_dim :]], 1)
        else:
            position = with_new_seeds(self.target, inputs, rng)
        position = self._with_metropolis_updates(state, position, rng)
        gradient = self.gradient_at(scale, position, rng)
        # A failure costs this step: the chain stays where it was, and turns round.
        works = gradient.isfinite().all(-1)
        state.failed = state.failed | ~works
        stay = before, dynamics.gradient, motion._replace(momentum=-motion.momentum)
        moved = position, gradient, onward
        position, dynamics.gradient, dynamics.motion = select(works, moved, stay)
        # No simulation is made at the point itself, so its energy is not known.
        unknown = state.chains.neg_log_likelihood * math.nan
        state.chains = ChainState(position, unknown, state.chains.terms)
        return works.double()

    def _with_metropolis_updates(
        self, state: SimulationState, position: Tensor, rng: torch.Generator
    ) -> Tensor:
        """`position` after updates of the seeds and the integers, where any are due."""
        chosen = self.seeds_to_refresh(state, rng) & self.sampler.persistent
        due = (chosen.any(1) | (self.walk is not None)).nonzero()[:, 0]
        if not len(due):
            return position
        chains = evaluated(self.target, position[due])
        chains, failed = self.refreshed(state, chains, chosen[due], rng)
        state.failed = state.failed.index_copy(0, due, failed)
        return position.index_copy(0, due, self.walked(state, chains, rng).position)

    def _adjusted_move(self, state: SimulationState, rng: torch.Generator) -> Tensor:
        dynamics = state.dynamics
        before, gradient = state.chains.position, dynamics.gradient
        is_known = bool(state.chains.neg_log_likelihood.isfinite().all())
        chains = state.chains if is_known else evaluated(self.target, before)
        chains = self.refreshed(state, chains, self.seeds_to_refresh(state, rng), rng)[0]
        chains = state.remedies.move(self.walked(state, chains, rng), rng)
        stale = ((chains.position != before).any(1) | (not is_known)).nonzero()[:, 0]
        if len(stale):
            centre = chains.neg_log_likelihood[stale]
            found = self.gradient_at(dynamics.scale, chains.position[stale], rng, centre)
            gradient = gradient.index_copy(0, stale, found)
        rate = self._adjusted_step(state, chains, gradient, rng)
        dynamics.adjusted_iterations += 1
        is_tuning = state.warm_up_left or dynamics.adjusted_iterations <= FEWEST_TUNED
        if is_tuning and not self.sampler.step_size:
            dynamics.adjusted_step = copy.deepcopy(dynamics.adjusted_step)
            dynamics.adjusted_step.update(float(rate.mean()))
        return rate

    def _adjusted_step(
        self, state: SimulationState, chains: ChainState, gradient: Tensor, rng: torch.Generator
    ) -> Tensor:
        """A `stochastic_step` between half kicks, with the seeds held, and then an accept step.

        It is exact whatever the gradient, so the thermostat has nothing to correct and is left out.
        It starts from `chains`, ends in `state`, and returns the chance of acceptance `(chain,)`.
        """
        dynamics = state.dynamics
        scale, step = dynamics.scale, dynamics.adjusted_step.value
        force = scale.whitened(gradient) / 2
        # Without this, a chain that fails both ways would try the same two moves again and again.
        fresh = normal(force.shape, torch.float64, rng)
        momentum = (
            MOMENTUM_KEPT * dynamics.motion.momentum + math.sqrt(1 - MOMENTUM_KEPT**2) * fresh
        )
        kind = "sgld" if self.sampler.dynamics == "sgld" else "sghmc"
        motion = dynamics.motion._replace(momentum=momentum)
        move, onward = stochastic_step(kind, motion, force, step, 0.0, rng)
        inputs, seeds = chains.position.tensor_split([self.target.input_dim], dim=1)
        proposal = self.evaluated(state, torch.cat([inputs + scale.times(move), seeds], dim=1))
        slope = self.gradient_at(scale, proposal.position, rng, proposal.neg_log_likelihood)
        last = onward.momentum - step * scale.whitened(slope) / 2
        # The friction leaves the momentum's distribution as it is, so only the kicks count.
        log_ratio = (
            (chains.neg_log_likelihood - proposal.neg_log_likelihood)
            + (half_square(inputs) - half_square(proposal.position[:, : inputs.shape[1]]))
            + (half_square(momentum) - half_square(momentum - step * force))
            + (half_square(onward.momentum) - half_square(last))
        )
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
        accepted = uniform(chance.shape, chance.dtype, rng) < chance
        # A chain that had no accept step until now may lie where simulations fail. It walks out.
        accepted |= ~chains.neg_log_likelihood.isfinite()
        moved, stay = (proposal, slope, last), (chains, gradient, -momentum)
        state.chains, dynamics.gradient, momentum = select(accepted, moved, stay)
        dynamics.motion = motion._replace(momentum=momentum)
        return chance

    def check(self, state: SimulationState, rng: torch.Generator) -> None:
        super().check(state, rng)
        if self.holds_seeds(state):
            return
        scale = state.dynamics.scale
        forces = []
        for _ in range(2):
            position = with_new_seeds(self.target, self.inputs(state), rng)
            # Both get the same random directions, so that only the seeds set them apart.
            twin = make_rng(rng.initial_seed() + 1, rng.device)
            forces.append(scale.whitened(self.gradient_at(scale, position, twin)))
        state.checks.record_forces(*forces)

    def report(self, state: SimulationState) -> Report:
        report = super().report(state)
        if not state.dynamics.adjusted_iterations:
            return report
        cause = "simulations failed" if state.remedies.meets_failures else "the chains stuck"
        return report._replace(remark=f"; an accept step was added, as {cause}")


class StochasticGradientAdapter(SimulationAdapter):
    """The warm-up of `HamiltonianABC`, which fits its `NoisyScale` as well as the random walk."""

    kernel: StochasticGradientKernel

    def first_guess(
        self, tuning: list[Tensor], state: SimulationState, start: Start, rng: torch.Generator
    ) -> SimulationState:
        dynamics = state.dynamics
        momentum = normal(dynamics.gradient.shape, torch.float64, rng)
        dynamics.motion = dynamics.motion._replace(momentum=momentum)
        dynamics.scale.fit_widths(tuning, self.kernel.directions)
        gradient = self.kernel.gradient_at(dynamics.scale, state.chains.position, rng)
        dynamics.gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        dynamics.scale.begin(dynamics.gradient)
        return super().first_guess(tuning, state, start, rng)

    def step(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> tuple[SimulationState, float]:
        state, rate = super().step(tuning, state, window, rng)
        state.dynamics.scale.observe(state.dynamics.gradient)
        return state, rate

    def retune(self, history: list[Tensor], state: SimulationState, ranks: ProcessGroup) -> None:
        super().retune(history, state, ranks)
        scale = state.dynamics.scale
        state.dynamics.adjusted_step.restart()
        scale.fit_widths(history, self.kernel.directions)
        scale.fit()
        if state.warm_up_left and self.kernel.sampler.persistent and self.kernel.target.is_kernel:
            state.remedies.has_stuck |= scale.has_collapsed
