"""HMC whose trajectories may follow a cheaper force than the true gradient.

Leapfrog steps under any fixed function of position are reversible and keep volume. So the draws
stay exact as long as the accept step uses the true energy (Neal 2011, section 5.5).
"""

import itertools
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from dgm_infer.mcmc.hamiltonian import EuclideanKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder, metric_of
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog
from dgm_infer.mcmc.surrogate import surrogate_point
from dgm_infer.mcmc.transition import accept, draw_momentum, integrated
from dgm_infer.targets.base import Tables

EXACT, SMOOTHED, BFLOAT16, LEARNT = "exact", "smoothed", "bfloat16", "learnt"
NAMES = {
    EXACT: "the true gradient",
    SMOOTHED: "a gradient with smoothed ReLUs",
    BFLOAT16: "a gradient in bfloat16",
    LEARNT: "a learnt force",
}
# Under a learnt force, the least period of the trajectories on the true gradient: in iterations,
# and in iterations for each step that such a trajectory takes.
FEWEST_BETWEEN, BETWEEN_FOR_A_STEP = 8, 3


class ForceKernel(EuclideanKernel):
    """A state's point has the true energy, and the gradient of its force.

    A learnt force is poor where no chain went in warm-up, and could trap one that gets there. So at
    fixed intervals the chains take a trajectory on the true gradient.

    Its parameters are those of the metric, and these:

    - `force`: `EXACT`, `SMOOTHED`, `BFLOAT16` or `LEARNT`.
    - `widths`: over which each ReLU is smoothed, if any is, also in bfloat16.
    - `surrogate`: the tables of a learnt force.
    - `fallback`: the `step_sizes`, `steps` and metric that were tuned on the true gradient.
    - `declined`: the forces that warm-up tried and dropped.
    """

    def init(self, position: Tensor) -> HamiltonianState:
        state = super().init(position)
        return state.with_parameters(force=EXACT, widths=[], surrogate=[], fallback={}, declined=[])

    @cached_property
    def _approximate(self) -> Callable[[str, tuple[float, ...]], Leapfrog]:
        @cache
        def integrator(force: str, widths: tuple[float, ...]) -> Leapfrog:
            # A run that is resumed where the model cannot be rewritten takes the true gradient.
            target = self.target.approximated(widths, force == BFLOAT16) or self.target
            energy, name = target.energy_given, target.qualified(f"hmc in {force}")
            return Leapfrog.of(energy, target.data, self.leapfrog.scale, target.chunk, name)

        return integrator

    @cached_property
    def _energy(self) -> Any:
        return self.target.jit(torch.no_grad()(self.target.energy_given), "hmc energy")

    def integrator(self, state: HamiltonianState) -> Leapfrog:
        force, leapfrog = state.parameters["force"], self.leapfrog
        if force == LEARNT:
            leapfrog = Leapfrog(
                surrogate_point, tuple(state.parameters["surrogate"]), leapfrog.scale
            )
        elif force != EXACT:
            leapfrog = self._approximate(force, tuple(state.parameters["widths"]))
        return self.under_metric(leapfrog, state)

    def with_force(self, state: HamiltonianState, force: str, **more: Any) -> HamiltonianState:
        """`state` under another `force`, with any `more` parameters that it needs."""
        state = state.with_parameters(force=force, **more)
        gradient = self.integrator(state).point(state.point.position).gradient
        return state._replace(point=state.point._replace(gradient=gradient))

    def on_fallback(self, state: HamiltonianState) -> HamiltonianState:
        """`state` on the true gradient, tuned as it was before it took another force."""
        tuned = state.parameters["fallback"]
        state = state._replace(step_sizes=tuned["step_sizes"], steps=tuned["steps"])
        return self.with_force(state, EXACT, **metric_of(tuned))

    def step(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None = None
    ) -> tuple[HamiltonianState, Info]:
        if state.parameters["force"] == LEARNT and recorder is None:
            steps = max(state.parameters["fallback"]["steps"])
            period = max(FEWEST_BETWEEN, BETWEEN_FOR_A_STEP * steps)
            if state.iteration % period == period - 1:
                exact = self.on_fallback(state)._replace(iteration=state.iteration // period)
                exact, info = self.step(exact, rng)
                state = state._replace(point=exact.point, iteration=state.iteration + 1)
                return self.with_force(state, LEARNT), info
        return super().step(state, rng, recorder)

    def integrate(
        self, integrator: Any, state: HamiltonianState, rng: torch.Generator, recorder: Any
    ) -> tuple[HamiltonianState, Info]:
        if state.parameters["force"] == EXACT:
            return super().integrate(integrator, state, rng, recorder)
        steps, position = self.steps(state), state.point.position
        sizes, creeps = self.step_sizes(state), self.may_creep(recorder)
        start, size = draw_momentum(integrator, state.point, sizes, rng, creeps)
        if recorder is None:
            end = integrated(integrator, start, size, steps, None)
        else:  # Along the way, the observer is told of the error in the force's own energy.
            first = start._replace(point=integrator.point(position))
            end = integrated(integrator, first, size, steps, recorder(position, steps))
        energy = self._energy(end.point.position, self.target.data)
        end = end._replace(point=end.point._replace(energy=energy))
        point, info = accept(start, end, size, steps, rng)
        return state._replace(point=point, iteration=state.iteration + 1), info

    def report(self, state: HamiltonianState) -> Report:
        force, declined = state.parameters["force"], state.parameters["declined"]
        if self.refinement(state) or (force == EXACT and not declined):
            return super().report(state)
        remark = f"; trajectories follow {NAMES[force]}"
        if force == BFLOAT16 and state.parameters["widths"]:
            remark += " with smoothed ReLUs"
        if force != EXACT:
            remark += ", and the model itself accepts them"
        if declined:
            remark += f" (warm-up tried and dropped {' and '.join(NAMES[k] for k in declined)})"
        return Report(remark)


def noting_points(integrator: Leapfrog, notes: list[list[Tensor]], every: int) -> Leapfrog:
    """`integrator`, which adds one in `every` of its points to `notes`, with each row's problem."""
    calls = itertools.count(1)

    def evaluate(position: Tensor, tables: Tables) -> InputPoint:
        point = integrator.evaluate(position, tables[:-1])
        if next(calls) % every == 0:
            notes.append([*point, tables[-1].repeat_interleave(len(position) // len(tables[-1]))])
        return point

    places = torch.arange(len(integrator.scale), device=integrator.scale.device)
    tables = *integrator.tables, places
    return integrator._replace(evaluate=evaluate, tables=tables, fused_steps=None)
