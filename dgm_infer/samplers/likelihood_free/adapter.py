"""The warm-up of a black box's chains."""

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.distributed import ALONE, ProcessGroup
from dgm_infer.samplers.likelihood_free.kernel import SimulationKernel, SimulationState
from dgm_infer.targets.base import Start


class SimulationAdapter(Adapter[SimulationState, list[Tensor]]):
    """Tunes the random walk, and decides on remedies. Its tuning is recent inputs `(n, d)`."""

    most_windows, shortest_window = 8, 10
    kernel: SimulationKernel

    def init(self, state: SimulationState) -> list[Tensor]:
        return [] if state.remedies.particles is None else [state.remedies.particles]

    def first_guess(
        self, tuning: list[Tensor], state: SimulationState, start: Start, rng: torch.Generator
    ) -> SimulationState:
        self.retune(tuning, state, ALONE)
        return state

    def advance(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> tuple[SimulationState, float]:
        state.warm_up_left = window.iterations_left
        state, rate = super().advance(tuning, state, window, rng)
        state.warm_up_left -= 1
        return state, rate

    def step(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> tuple[SimulationState, float]:
        state, info = self.kernel.iterate(state, rng)
        tuning.append(self.kernel.inputs(state))
        if state.walk is not None:
            state.walk.tune(state.walk_rate, self.ranks)
        return state, float(info.acceptance_rate.mean())

    def end_window(
        self, tuning: list[Tensor], state: SimulationState, window: Window, rng: torch.Generator
    ) -> SimulationState:
        may_fit = bool(window.later) and self.kernel.affords(state, state.remedies.fitting_cost)
        state.remedies.review(state.chains.position, tuning, may_fit, rng)
        if window.later:
            self.retune(tuning, state, self.ranks)
            del tuning[: len(tuning) // 3]
        return state

    def retune(self, history: list[Tensor], state: SimulationState, ranks: ProcessGroup) -> None:
        """Fit the parameters in `state` to the inputs in `history`."""
        if history and state.walk is not None:
            state.walk.fit(torch.cat(history)[None], ranks)
