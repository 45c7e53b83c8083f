"""The running chains of `HamiltonianABC`."""

import math

import torch
from torch import Tensor

from dgm_infer.adaptation.noisy_scale import NoisyScale
from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.adaptation.update import update_for
from dgm_infer.batch import select
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.randomness import make_rng, normal
from dgm_infer.run.black_box_plan import directions_for
from dgm_infer.run.simulation_chains import SimulationChains
from dgm_infer.samplers.gradient_free import RandomWalk
from dgm_infer.samplers.likelihood_free import HamiltonianABC
from dgm_infer.samplers.stochastic import (
    FRICTION,
    STEPS,
    Motion,
    Phase,
    adjusted_step,
    evaluated,
    neg_log_likelihood_gradient,
    stochastic_step,
    with_new_seeds,
)

TARGET_RATE, FEWEST_TUNED = 0.6, 50  # Of `HamiltonianABC`'s accept step; iterations.


class GradientChains(SimulationChains):
    """`HamiltonianABC`. Integers have no gradient, so they take Metropolis steps.

    Where `Remedies` are needed, it keeps its seeds and takes an accept step.
    """

    saved = (
        *SimulationChains.saved,
        "_scale",
        "_motion",
        "_gradient",
        "_adjusted",
        "_adjusted_step",
    )
    settings: HamiltonianABC

    @property
    def _holds_seeds(self) -> bool:
        return self.settings.persistent or self._adjusted > 0

    def _prepare(self) -> None:
        box, settings = self.posterior, self.settings
        whole = box.prior.is_whole.nonzero()[:, 0]
        self._walks = [update_for(RandomWalk(), whole, 1)] if len(whole) else []
        self._directions, self._step = directions_for(settings, box), STEPS[settings.dynamics]
        size = settings.step_size and settings.step_size / self._step
        is_noisy = self._directions is not None or not settings.persistent
        self._scale = NoisyScale(~box.prior.is_whole, size, settings.perturbation_size, is_noisy)
        self._adjusted, self._adjusted_step = 0, StepSize(self._step, self._step, TARGET_RATE)
        momentum = normal(self.inputs.shape, torch.float64, self.rng)
        self._motion = Motion(momentum, torch.full_like(momentum[:, :1], FRICTION))
        self._scale.fit_widths(self._history, self._directions)
        self._gradient = self._gradient_at(self.state.position).nan_to_num(0.0, 0.0, 0.0)
        self._scale.begin(self._gradient)

    def _cost(self, is_remedied: bool) -> int:
        return super()._cost(is_remedied) + (super()._cost(False) if is_remedied else 0)

    def _gradient_at(
        self, position: Tensor, centre: Tensor | None = None, rng: torch.Generator | None = None
    ) -> Tensor:
        box, widths = self.posterior, self._scale.widths
        slope = neg_log_likelihood_gradient(
            box, position, widths, self._directions, rng or self.rng, centre
        )
        return (slope + position[:, : box.input_dim]) * (widths > 0)

    def _move(self, is_remedied: bool) -> Tensor:
        return self._adjusted_move() if is_remedied else self._unadjusted_move()

    def _unadjusted_move(self) -> Tensor:
        box, scale, motion = self.posterior, self._scale, self._motion
        force = scale.whitened(self._gradient)
        move, onward = stochastic_step(
            self.settings.dynamics, motion, force, self._step, scale.noise, self.rng
        )
        inputs, seeds = self.inputs + scale.times(move), self.state.position[:, box.input_dim :]
        position = (
            torch.cat([inputs, seeds], 1)
            if self.settings.persistent
            else with_new_seeds(box, inputs, self.rng)
        )
        position = self._jumped(position)
        gradient = self._gradient_at(position)
        # A failure costs this step: the chain stays where it was, and turns round.
        self._failed = self._failed | ~(fine := gradient.isfinite().all(-1))
        stay = self.state.position, self._gradient, motion._replace(momentum=-motion.momentum)
        position, self._gradient, self._motion = select(fine, (position, gradient, onward), stay)
        # No simulation is made at the point itself, so its energy is not known.
        self.state = self.state._replace(
            position=position, neg_log_likelihood=self.state.neg_log_likelihood * math.nan
        )
        return fine.double()

    def _jumped(self, position: Tensor) -> Tensor:
        """Metropolis updates of the seeds and the integers, for the chains that have one due."""
        box, chosen = self.posterior, self._chosen() & self.settings.persistent
        due = (chosen.any(1) | bool(self._walks)).nonzero()[:, 0]
        if not len(due):
            return position
        state, failed = self._refreshed(evaluated(box, position[due]), chosen[due])
        self._failed = self._failed.index_copy(0, due, failed)
        return position.index_copy(0, due, self._with_integers_moved(state).position)

    def _with_integers_moved(self, state: ChainState) -> ChainState:
        for walk in self._walks:
            state, self._integer_rate = walk(BatchedLikelihood(self._watched, ()), state, self.rng)
        return state

    def _adjusted_move(self) -> Tensor:
        before = self.state.position
        is_known = bool(self.state.neg_log_likelihood.isfinite().all())
        state = self.state if is_known else evaluated(self.posterior, before)
        state = self._with_integers_moved(self._refreshed(state, self._chosen())[0])
        state = self._remedies.move(state, self.rng)
        stale = ((state.position != before).any(1) | (not is_known)).nonzero()[:, 0]
        gradient = self._gradient
        if len(stale):
            found = self._gradient_at(state.position[stale], state.neg_log_likelihood[stale])
            gradient = gradient.index_copy(0, stale, found)

        def evaluate(position: Tensor) -> tuple[ChainState, Tensor]:
            proposal = self._watched(position)
            return proposal, self._gradient_at(position, proposal.neg_log_likelihood)

        phase, step = Phase(state, gradient, self._motion.momentum), self._adjusted_step
        (self.state, self._gradient, momentum), rate = adjusted_step(
            self.settings.dynamics, phase, evaluate, self._scale, step.value, self.rng
        )
        self._motion = self._motion._replace(momentum=momentum)
        self._adjusted += 1
        if not self.settings.step_size and (self._warm_up_left or self._adjusted <= FEWEST_TUNED):
            step.update(float(rate.mean()))
        return rate

    def _check(self, rng: torch.Generator) -> None:
        super()._check(rng)
        if self._holds_seeds:
            return
        positions = [with_new_seeds(self.posterior, self.inputs, rng) for _ in range(2)]
        # Both get the same random directions, so that only the seeds set them apart.
        twins = [make_rng(rng.initial_seed() + 1, rng.device) for _ in range(2)]
        pair = [self._gradient_at(x, rng=twin) for x, twin in zip(positions, twins, strict=True)]
        self._checks.record_forces(*map(self._scale.whitened, pair))

    def _report(self) -> None:
        super()._report()
        if self._adjusted:
            cause = "simulations failed" if self._remedies.meets_failures else "the chains stuck"
            self.remark = f"; an accept step was added, as {cause}"

    def _observe(self, rate: Tensor) -> None:
        self._scale.observe(self._gradient)
        for walk in self._walks:
            walk.tune(self._integer_rate)

    def _retune(self) -> None:
        super()._retune()
        self._adjusted_step.restart()
        self._scale.fit_widths(self._history, self._directions)
        self._scale.fit()
        if self._warm_up_left and self.settings.persistent and self.posterior.is_kernel:
            self._remedies.has_stuck |= self._scale.has_collapsed
