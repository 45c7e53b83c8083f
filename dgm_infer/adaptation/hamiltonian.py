"""The tuning of Hamiltonian kernels: the step size, the number of steps, and a metric."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.adaptation.low_rank import fit_low_rank
from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.step_size import StepSize, update_all, values_of
from dgm_infer.adaptation.sticking import MOST_ITERATIONS, rejection_weights
from dgm_infer.adaptation.trajectory import JumpProfile
from dgm_infer.batch import by_problem, for_each_chain, stacked
from dgm_infer.mcmc.hamiltonian import EuclideanKernel, HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState
from dgm_infer.mcmc.kernel import Failure, Info

MOST_KEPT = 2**22  # Entries of past positions that are kept to fit the metric.
# The share of trajectories that may end outside the support. More would let their length near half
# a period, at which a chain in the far tail meets the wall every time.
MOST_AT_WALLS = 0.12
# A trajectory of no more steps that ends there counts wholly against the step size. That suits a
# density that falls steeply to zero, where smaller steps turn back in time.
BLAMED_STEPS = 16


@dataclass
class HamiltonianTuning:
    """Each problem's step size, the jumps of this window, and what a subclass has `gathered`."""

    step_sizes: list[StepSize]
    jumps: JumpProfile
    gathered: dict[str, list[Tensor]] = field(default_factory=dict)


class HamiltonianAdapter(Adapter[HamiltonianState, HamiltonianTuning]):
    """Tunes the step size at every iteration, and all else at the end of each window but the last.

    Attributes:
        target_rate, largest_step: The acceptance that the step size aims at, and its limit.
        tunes_on_first_step: Whether the rate is that of one step, for a kernel whose error depends
            on a trajectory's length and does not shrink with the step.
        slow_length: The length towards which trajectories are stretched if some input mixes slowly.
        tuning_type: The dataclass of its tuning. Fields that a subclass adds must have defaults.
    """

    most_windows, shortest_window = 10, 5
    target_rate, largest_step = 0.8, 1.5
    tunes_on_first_step = False
    slow_length = 3.0
    tuning_type: type[HamiltonianTuning] = HamiltonianTuning
    kernel: HamiltonianKernel

    def init(self, state: HamiltonianState) -> HamiltonianTuning:
        sizes = [StepSize(each, self.largest_step, self.target_rate) for each in state.step_sizes]
        return self.tuning_type(sizes, JumpProfile(state.steps))

    def advance(
        self,
        tuning: HamiltonianTuning,
        state: HamiltonianState,
        window: Window,
        rng: torch.Generator,
    ) -> tuple[HamiltonianState, float]:
        for refinement in self.kernel.refinements:
            if not window.number and not window.place:
                state = refinement.agreed(self.kernel, state, self.ranks)
            refinement.before_iteration(state, tuning.gathered)
        return super().advance(tuning, state, window, rng)

    def begin_window(self, tuning: HamiltonianTuning, state: HamiltonianState) -> HamiltonianState:
        tuning.jumps = JumpProfile(state.steps)
        return state

    def step(
        self,
        tuning: HamiltonianTuning,
        state: HamiltonianState,
        window: Window,
        rng: torch.Generator,
    ) -> tuple[HamiltonianState, float]:
        state, info = self.kernel.step(state, rng, tuning.jumps.begin)
        self.gather(tuning.gathered, state)
        if refinement := self.kernel.refinement(state):
            tables = refinement.after_iteration(state, info, window.number)
            state = state.with_parameters(**{refinement.name: tables})
        if self.tunes_on_first_step and self.kernel.trajectory.kind == "jittered":
            info = info._replace(acceptance_rate=tuning.jumps.first_acceptance.flatten())
        return self.tune_step(tuning, state, info)

    def tune_step(
        self, tuning: HamiltonianTuning, state: HamiltonianState, info: Info
    ) -> tuple[HamiltonianState, float]:
        """Update the step sizes from the chains' acceptance. Also returns its mean."""
        rate = update_all(tuning.step_sizes, info.acceptance_rate, state.steps, self.ranks)
        return state._replace(step_sizes=values_of(tuning.step_sizes)), rate

    def end_window(
        self,
        tuning: HamiltonianTuning,
        state: HamiltonianState,
        window: Window,
        rng: torch.Generator,
    ) -> HamiltonianState:
        for step_size in tuning.step_sizes:
            step_size.average()
        state = state._replace(step_sizes=values_of(tuning.step_sizes), iteration=0)
        if not window.later:
            return state
        trajectory = self.kernel.trajectory
        if trajectory.steps is None and trajectory.kind == "jittered":
            sizes, length = self.time_scales(state)
            steps = tuning.jumps.best_steps(
                sizes, length, window.later > 1, self.ranks, self.overhead(state)
            )
            if refinement := self.kernel.refinement(state):
                limits = (refinement.longest / size for size in self.ranks.averages(sizes))
                steps = [math.ceil(min(pair)) for pair in zip(steps, limits, strict=True)]
            state = state._replace(steps=self.shortened(tuning, state, steps))
        for each in self.kernel.refinements if self.may_refine(state, window) else ():
            if each.supersedes or self.kernel.refinement(state) in (None, each):
                tables = each.after_window(self.kernel, state, tuning.gathered, self.ranks)
                state = state.with_parameters(**{each.name: tables})
        state = self.retune(tuning, state, window.number, rng)
        for step_size in tuning.step_sizes:
            step_size.restart()
        return state

    def shortened(
        self, tuning: HamiltonianTuning, state: HamiltonianState, steps: list[int]
    ) -> list[int]:
        """The `steps` that would move each problem's chains furthest, after any other limit."""
        return steps

    def may_refine(self, state: HamiltonianState, window: Window) -> bool:
        """Whether refinements may be fitted now: with the chains settled, and time to tune them."""
        return window.number > 0 and window.later > 1

    def time_scales(self, state: HamiltonianState) -> tuple[list[float], float]:
        """Each problem's step size, and `slow_length`, in units of the posterior's width."""
        return self.kernel.step_sizes(state), self.slow_length

    def overhead(self, state: HamiltonianState) -> float:
        """What a trajectory costs beyond its steps, in steps."""
        return self.kernel.target.steps_to_keep

    def gather(self, gathered: dict[str, list[Tensor]], state: HamiltonianState) -> None:
        """Note what `retune` will need of the `state` after an iteration."""

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        """Change the integrator's parameters at the end of the `window` of this number."""
        return state


class MetricAdapter(HamiltonianAdapter):
    """Tunes a `EuclideanKernel`, and fits its metric to recent positions and gradients."""

    # A high rate, because the chains that fall behind are those in the stiffest regions.
    target_rate, largest_step = 0.87, 2.0
    slow_length = 7.5
    kernel: EuclideanKernel

    def tune_step(
        self, tuning: HamiltonianTuning, state: HamiltonianState, info: Info
    ) -> tuple[HamiltonianState, float]:
        """Rejections count for more where the same chains suffer them again and again.

        Those at a wall, the edge of the support, count for less the more steps a trajectory has,
        since smaller steps over the same length would mostly meet the wall too.
        """
        acceptance, problems = info.acceptance_rate, len(state.steps)
        is_outside = info.failure == Failure.NON_FINITE
        inside = acceptance.masked_fill(is_outside, 1.0)
        history = [*tuning.gathered.get("acceptances", []), inside][-MOST_ITERATIONS:]
        tuning.gathered["acceptances"] = history
        weights = rejection_weights(history, problems)
        rates = acceptance - ((weights - 1) * (1 - by_problem(inside, problems))).flatten()
        if self._shortens_at_walls:
            credits = [1 - BLAMED_STEPS / max(steps, BLAMED_STEPS) for steps in state.steps]
            excused = tuning.jumps.inside_acceptance.flatten() * for_each_chain(credits, rates)
            rates = excused.where(is_outside, rates)
            shares = by_problem(is_outside.to(rates.dtype), problems).mean(1)
            tuning.gathered["walls"] = [*tuning.gathered.get("walls", []), shares]
        weighted = info._replace(acceptance_rate=rates)
        return super().tune_step(tuning, state, weighted)[0], float(acceptance.mean())

    def shortened(
        self, tuning: HamiltonianTuning, state: HamiltonianState, steps: list[int]
    ) -> list[int]:
        """Keep to `MOST_AT_WALLS`, taking the share to grow in proportion to the steps."""
        if not (walls := tuning.gathered.pop("walls", [])):
            return steps
        shares = self.ranks.averages(torch.stack(walls[len(walls) // 2 :]).mean(0).tolist())
        return [
            min(wanted, max(BLAMED_STEPS, int(taken * MOST_AT_WALLS / share))) if share else wanted
            for wanted, taken, share in zip(steps, state.steps, shares, strict=True)
        ]

    @property
    def _shortens_at_walls(self) -> bool:
        """Whether warm-up chooses both the step size and the number of steps."""
        kind, step_size, steps = self.kernel.trajectory
        return kind == "jittered" and step_size is None and steps is None

    def gather(self, gathered: dict[str, list[Tensor]], state: HamiltonianState) -> None:
        position = state.point.position
        size = position.shape[1]
        chains = len(position) // len(state.steps)
        enough = min(8 * size // chains, MOST_KEPT // (size * chains))
        kept = max(1, enough, MOST_KEPT // position.numel())
        for name, values in (("positions", position), ("gradients", state.point.gradient)):
            gathered[name] = [*gathered.get(name, []), values][-kept:]

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        positions, gradients = (
            stacked(tuning.gathered[name], len(state.steps)) for name in ("positions", "gradients")
        )
        # Drop the oldest draws, in case the chains had not yet converged.
        for name in ("positions", "gradients"):
            history = tuning.gathered[name]
            del history[: len(history) // (2 if window < 3 else 4)]
        if self.kernel.is_low_rank:
            metric = fit_low_rank(positions, gradients, state.parameters["scale"], self.ranks)
            return state.with_parameters(**metric)
        positions, gradients = positions.flatten(1, 2), gradients.flatten(1, 2)
        if refinement := self.kernel.refinement(state):
            positions, gradients = refinement.for_the_metric(state, positions, gradients)
        widens = refinement is None and self.kernel.trajectory.kind == "jittered"
        scale = fit_scale(positions, gradients, state.parameters["scale"], self.ranks, widens)
        return state.with_parameters(scale=scale)
