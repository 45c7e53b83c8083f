"""The choice of HMC's force in warm-up, by counted work and measured acceptance."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from statistics import mean
from typing import Any

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Window
from dgm_infer.adaptation.thrifty import LEAST_GROWTH, ThriftyAdapter, ThriftyTuning
from dgm_infer.batch import by_problem, take
from dgm_infer.devices import call_bytes, has_fast_bfloat16
from dgm_infer.jit.state import current_jit_state
from dgm_infer.mcmc.force import BFLOAT16, EXACT, LEARNT, SMOOTHED
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, metric_of
from dgm_infer.mcmc.surrogate import fit_surrogate
from dgm_infer.mcmc.transition import draw_momentum

# The windows that must remain when each force is tried, so that it can be tuned and watched.
LEFT_AT_APPROXIMATING, LEFT_AT_LEARNING, NOTED_WINDOWS = 6, 4, 4
TRIALS = 3  # Trajectories on which a force is tried.
LEAST_GAIN = 1.15  # In accepted trajectories for the same work.
SMOOTHING_GAIN = 0.04  # In acceptance, which repays the extra passes of smoothed ReLUs.
SMOOTHED_RATE = 0.78  # The acceptance to aim at with them. Part of the error is not the step's.
MEASURED_CHAINS = 32  # On which their widths are found.
ROUNDING_LOSS = 0.1  # The acceptance that bfloat16 may cost, which no smaller step brings back.
# The least acceptance over a window at which a force is kept: of all chains, and of every problem.
LEAST_RATE, LEAST_OF_A_PROBLEM = 0.5, 0.3
LEAST_STEP = 0.5  # As a share of the step with which an approximate gradient was taken up.
MOST_LEARNT_INPUTS, MOST_POINTS, MOST_FEATURES = 32, 8192, 1024
SURROGATE_OPERATIONS = 24  # Calls to torch in a step on a learnt force.
LEAST_SAVING = 4  # A true gradient must cost this many learnt ones.


@dataclass
class ForceTuning(ThriftyTuning):
    """Adds what is gathered to choose the force.

    Attributes:
        points: From `noting_points`, along recent trajectories.
        rates: Each problem's true acceptance, in each iteration of this window.
        first_step: The mean step size when an approximate gradient was taken up.
    """

    points: list[list[Tensor]] = field(default_factory=list)
    rates: list[list[float]] = field(default_factory=list)
    first_step: float = 0.0


class ForceAdapter(ThriftyAdapter):
    """Tries smoothed ReLUs, bfloat16 and a learnt force, and keeps each while it does better."""

    tuning_type = ForceTuning

    def step(
        self, tuning: Any, state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> tuple[HamiltonianState, float]:
        force = state.parameters["force"]
        is_noted = LEFT_AT_LEARNING <= window.later < LEFT_AT_LEARNING + NOTED_WINDOWS
        is_noted = is_noted and force != LEARNT and self._may_learn(state)
        if force == EXACT and not is_noted:
            return super().step(tuning, state, window, rng)
        state, info, points = self.explore(tuning, state, rng, notes_all=is_noted)
        problems = len(state.steps)
        if is_noted:
            tuning.points += points
            del tuning.points[: -1 - MOST_POINTS * problems // len(info.accepted)]
        if force != EXACT:  # The error of an approximation is not that of the step.
            tuning.losses = []
        tuning.rates.append(by_problem(info.acceptance_rate, problems).mean(1).tolist())
        if force == LEARNT:  # The error of the fit does not shrink with the step.
            info = info._replace(acceptance_rate=tuning.jumps.last_acceptance.flatten())
        return self.tune_step(tuning, state, info)[0], mean(tuning.rates[-1])

    def end_window(
        self, tuning: Any, state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> HamiltonianState:
        state = super().end_window(tuning, state, window, rng)
        rates, tuning.rates = tuning.rates, []
        force = state.parameters["force"]
        if force != EXACT and rates and not self._holds_up(tuning, state, rates):
            metric = metric_of(state.parameters)
            state = self.kernel.on_fallback(state)
            if window.later:  # There is time to tune the step to the newer metric.
                state = state.with_parameters(**metric)
            state = _declining(state.with_parameters(surrogate=[], widths=[]), force)
            for step_size, value in zip(tuning.step_sizes, state.step_sizes, strict=True):
                step_size.value, step_size.target = value, self.rate_to_aim_at(tuning)
        elif window.later == LEFT_AT_APPROXIMATING and self._may_approximate(state):
            state = self._try_smoothing(tuning, state, rng)
            state = self._try_bfloat16(tuning, state, rng)
        elif window.later == LEFT_AT_LEARNING and tuning.points and self._may_approximate(state):
            state = self._try_learning(tuning, state, rng)
        if window.later <= LEFT_AT_LEARNING:
            tuning.points = []
        return state

    def overhead(self, state: HamiltonianState) -> float:
        if state.parameters["force"] != LEARNT:
            return super().overhead(state)
        return self._gradient_work(state) / (2 * self._learnt_work(state))

    def may_refine(self, state: HamiltonianState, window: Window) -> bool:
        return state.parameters["force"] == EXACT and super().may_refine(state, window)

    def _may_approximate(self, state: HamiltonianState) -> bool:
        """NUTS and refinements need the true energy, and `compile=False` the plain model."""
        if self.kernel.refinement(state):
            return False
        return self.kernel.trajectory.kind != "nuts" and current_jit_state().compiles is not False

    def _may_learn(self, state: HamiltonianState) -> bool:
        target = self.kernel.target
        is_suited = target.suits_a_learnt_force and target.input_dim <= MOST_LEARNT_INPUTS
        if not (is_suited and self._may_approximate(state)):
            return False
        return self._gradient_work(state) >= LEAST_SAVING * self._learnt_work(state)

    @cached_property
    def _call_bytes(self) -> float:
        """The mean over the ranks, whose GPUs may differ and whose choices must not."""
        return self.ranks.averages([call_bytes(self.kernel.target.placement.device)])[0]

    def _rows(self, state: HamiltonianState) -> float:
        """The chains of an average rank, so that all ranks make the same choices."""
        return round(len(state.point.position) / self.ranks.share) / self.ranks.size

    def _gradient_work(self, state: HamiltonianState) -> float:
        cost = self.kernel.target.cost
        (unfused,) = self.ranks.averages([float(self.kernel.is_unfused)])
        return self._rows(state) * cost.work + unfused * self._call_bytes * cost.operations

    def _learnt_work(self, state: HamiltonianState) -> float:
        each = MOST_FEATURES * (8 + self.kernel.target.input_dim // 8)
        return self._rows(state) * each + self._call_bytes * SURROGATE_OPERATIONS

    def _holds_up(
        self, tuning: ForceTuning, state: HamiltonianState, rates: list[list[float]]
    ) -> bool:
        each = self.ranks.averages([mean(column) for column in zip(*rates, strict=True)])
        has_shrunk = mean(state.step_sizes) < LEAST_STEP * tuning.first_step
        if state.parameters["force"] != LEARNT and has_shrunk:
            return False
        return mean(each) >= LEAST_RATE and min(each) >= LEAST_OF_A_PROBLEM

    def _rate(self, state: HamiltonianState, rng: torch.Generator) -> float:
        """The acceptance of a few trajectories from `state`. It leaves `rng` as it was."""
        stream, rates = rng.get_state(), []
        for _ in range(TRIALS):
            state, info = self.kernel.integrate(self.kernel.integrator(state), state, rng, None)
            rates.append(info.acceptance_rate.mean())
        rng.set_state(stream)
        return self.ranks.averages([float(torch.stack(rates).mean())])[0]

    def _try_smoothing(
        self, tuning: ForceTuning, state: HamiltonianState, rng: torch.Generator
    ) -> HamiltonianState:
        """Where kinks limit the step, smooth each ReLU over the distance that one step takes it."""
        if tuning.growth < LEAST_GROWTH or self._may_learn(state):
            return state
        stream, leapfrog = rng.get_state(), self.kernel.integrator(state)
        phase, size = draw_momentum(leapfrog, state.point, self.kernel.step_sizes(state), rng)
        rng.set_state(stream)
        ends = state.point.position, leapfrog.step(phase, size).point.position
        some = slice(None, None, math.ceil(len(size) / MEASURED_CHAINS))
        widths = self.kernel.target.travel_at_kinks(*take(ends, some))
        if not min(self.ranks.exchange(len(widths))):
            return state
        widths = self.ranks.averages(widths)
        trial = self.kernel.with_force(state, SMOOTHED, widths=widths, fallback=_tuned(state))
        if self._rate(trial, rng) < self._rate(state, rng) + SMOOTHING_GAIN:
            return _declining(state, SMOOTHED)
        tuning.first_step = mean(state.step_sizes)
        for step_size in tuning.step_sizes:
            step_size.target = SMOOTHED_RATE
        return trial

    def _try_bfloat16(
        self, tuning: ForceTuning, state: HamiltonianState, rng: torch.Generator
    ) -> HamiltonianState:
        target, steps = self.kernel.target, 0.75 * mean(state.steps)
        share = 1 - target.cost.flops / 32 / target.cost.work  # Products take half the time.
        gain = steps / (share * steps + 0.5)  # The accept step takes another forward pass.
        is_possible = gain > LEAST_GAIN and has_fast_bfloat16(target.placement.device)
        if not all(self.ranks.exchange(is_possible and bool(target.approximated((), True)))):
            return state
        trial = self.kernel.with_force(state, BFLOAT16, fallback=_tuned(state))
        rate, exact = self._rate(trial, rng), self._rate(state, rng)
        if rate * gain <= LEAST_GAIN * exact or rate < exact - ROUNDING_LOSS:
            return _declining(state, BFLOAT16)
        tuning.first_step = mean(state.step_sizes)
        for step_size in tuning.step_sizes:
            step_size.target -= ROUNDING_LOSS / 2
        return trial

    def _try_learning(
        self, tuning: ForceTuning, state: HamiltonianState, rng: torch.Generator
    ) -> HamiltonianState:
        columns = (torch.cat(each).cpu() for each in zip(*tuning.points, strict=True))
        positions, energies, gradients, places = columns
        size, problems = positions.shape[1], len(state.steps)
        # Fitting may cost as much as its points did, which the draws would cost several times over.
        work = self._gradient_work(state) / self._rows(state)
        count = len(positions) // problems
        features = min(MOST_FEATURES, count * size // 8, int((8 * work) ** 0.5))
        tables = []
        for place in range(problems):
            is_finite = (places == place) & gradients.isfinite().all(1) & energies.isfinite()
            # A trajectory that diverged went where no draw will.
            is_kept = is_finite & (energies < energies[is_finite].nanmedian() + 10 + size)
            if int(is_kept.sum()) < 8 * size:
                break
            points = positions[is_kept].double(), gradients[is_kept].double()
            try:
                tables.append(fit_surrogate(*points, features, rng))
            except torch.linalg.LinAlgError:  # The chains have not moved.
                break
        if not all(self.ranks.exchange(len(tables) == problems)):
            return _declining(state, LEARNT)
        like = state.point.position
        surrogate = [
            torch.stack(each).to(like.dtype).to(like.device) for each in zip(*tables, strict=True)
        ]
        trial = self.kernel.with_force(state, LEARNT, surrogate=surrogate, fallback=_tuned(state))
        if self._rate(trial, rng) < LEAST_RATE:
            return _declining(state, LEARNT)
        for step_size in tuning.step_sizes:
            step_size.target = self.target_rate
        return trial


def _tuned(state: HamiltonianState) -> dict[str, object]:
    return {"step_sizes": state.step_sizes, "steps": state.steps, **metric_of(state.parameters)}


def _declining(state: HamiltonianState, force: str) -> HamiltonianState:
    return state.with_parameters(declined=[*state.parameters["declined"], force])
