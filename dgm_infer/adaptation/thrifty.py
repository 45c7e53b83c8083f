"""Tuning that saves gradients where they are costly, and chains are therefore few."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Window
from dgm_infer.adaptation.hamiltonian import HamiltonianTuning, MetricAdapter
from dgm_infer.adaptation.trajectory import EARLY_STEPS
from dgm_infer.batch import select, take
from dgm_infer.mcmc.force import ForceKernel, noting_points
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState
from dgm_infer.mcmc.kernel import Info
from dgm_infer.mcmc.leapfrog import InputPoint

LOWEST_RATE = 0.65
LEAST_GROWTH = 1.4  # Of the error along a trajectory. A smooth energy's can seem to grow this much.
UNSTABLE = 0.02  # A trajectory whose acceptance ends below this met a stiff region, and not kinks.
MOST_POINTS = 4  # Along a trajectory, to which the metric is fitted beside its end.


@dataclass
class ThriftyTuning(HamiltonianTuning):
    """Adds how the error grows along trajectories.

    Attributes:
        losses: For each iteration of this window, the mean chance of rejection after a few steps
            and after all of them.
        growth: The ratio of the second to the first, in the last window that had them.
    """

    losses: list[list[float]] = field(default_factory=list)
    growth: float = 1.0


class ThriftyAdapter(MetricAdapter):
    """For a costly model, takes longer steps over kinks, and fits the metric along trajectories.

    Curvature gives an error in the Hamiltonian that stays bounded along a trajectory. Each kink
    that is crossed, as of a ReLU, adds to it, and only in proportion to the step (Dinh et al.
    2017). A high acceptance would then need very small steps. So the usual rate is demanded of a
    trajectory's first few steps, which shows that they are stable, and `LOWEST_RATE` of the whole.
    """

    tuning_type: type[ThriftyTuning] = ThriftyTuning
    kernel: ForceKernel

    def step(
        self, tuning: Any, state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> tuple[HamiltonianState, float]:
        if not self._saves or self.kernel.refinement(state):
            return super().step(tuning, state, window, rng)
        state, info, _ = self.explore(tuning, state, rng, notes_all=False)
        return self.tune_step(tuning, state, info)

    def explore(
        self, tuning: ThriftyTuning, state: HamiltonianState, rng: torch.Generator, notes_all: bool
    ) -> tuple[HamiltonianState, Info, list[list[Tensor]]]:
        """Take a trajectory and gather from it. Also returns some or all of its points."""
        state, recorder = self.kernel.before_trajectory(state, rng, tuning.jumps.begin)
        points: list[list[Tensor]] = []
        stride = max(EARLY_STEPS, min(self.kernel.steps(state)) // (MOST_POINTS + 1))
        integrator = noting_points(
            self.kernel.integrator(state), points, 1 if notes_all else stride
        )
        state, info = self.kernel.integrate(integrator, state, rng, recorder)
        if self._saves:
            rates = torch.stack([tuning.jumps.early_acceptance, tuning.jumps.last_acceptance])
            tuning.losses.append(((1 - rates) * (rates[1] > UNSTABLE)).mean((1, 2)).tolist())
            spaced = points[stride - 1 :: stride] if notes_all else points
            self._gather_along(tuning, state, info, spaced[:MOST_POINTS])
        self.gather(tuning.gathered, state)
        return state, info, points

    @property
    def _saves(self) -> bool:
        return self.kernel.target.cost.is_costly and self.kernel.trajectory.kind == "jittered"

    def _gather_along(
        self, tuning: ThriftyTuning, state: HamiltonianState, info: Info, points: list[list[Tensor]]
    ) -> None:
        """Gather `points` of a trajectory, but not those of a chain that was unstable."""
        is_stable = info.acceptance_rate > UNSTABLE
        for *fields, places in (each for each in points if len(each[0]) == len(is_stable)):
            point = take(InputPoint(*fields), places.argsort(stable=True))
            self.gather(
                tuning.gathered, state._replace(point=select(is_stable, point, state.point))
            )

    def end_window(
        self, tuning: Any, state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> HamiltonianState:
        if tuning.losses:
            early, whole = self.ranks.averages([*map(sum, zip(*tuning.losses, strict=True))])
            tuning.growth = whole / early if early else 1.0
            tuning.losses = []
            for step_size in tuning.step_sizes:
                step_size.target = self.rate_to_aim_at(tuning)
        return super().end_window(tuning, state, window, rng)

    def rate_to_aim_at(self, tuning: ThriftyTuning) -> float:
        """The acceptance of whole trajectories on the true gradient."""
        if tuning.growth < LEAST_GROWTH:
            return self.target_rate
        return max(LOWEST_RATE, 1 - tuning.growth * (1 - self.target_rate))
