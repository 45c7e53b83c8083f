"""HMC in a funnel: Metropolis moves along it, and then a trajectory with a local step.

A smaller step alone would reach the neck, but a trajectory changes the scale so little that the
chains would take hundreds of iterations to get there and back.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, scaled, select, stacked
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.funnels.flows import MOVES, fit_flow, scale_inputs, tabulated
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.mcmc.local_tuning import locally_tuned_step
from dgm_infer.mcmc.refinement import NamedTables, Refinement
from dgm_infer.order_statistics import median
from dgm_infer.randomness import normal, passes_metropolis_test, uniform
from dgm_infer.targets.base import Target

MOVES_AT_A_TIME = 2
SPREAD = 0.6  # The sd of the log step about the one that the gradient's size suggests.
MOST_POINTS, POINTS_FOR_AN_INPUT = 4096, 12  # To which a flow is fitted.
TYPICAL = 1.5  # For the metric, a point counts as at most so many times as far out as the median.


class FunnelMoves(Refinement):
    """Its tables are `maps` from `tabulated`, their `log_jacobians`, and whether it `is_funnel`.

    Args:
        is_affordable: Whether a target is cheap and small enough to look for its funnels.
    """

    name = "funnel"
    longest = 4.5  # Only chains in the mouth would gain by more, and the flows serve those.

    def __init__(self, is_affordable: Callable[[Target], bool]) -> None:
        self._is_affordable = is_affordable

    def step(
        self,
        kernel: HamiltonianKernel,
        state: HamiltonianState,
        rng: torch.Generator,
        recorder: Recorder | None,
    ) -> tuple[HamiltonianState, Info]:
        tables, integrator = state.parameters[self.name], kernel.integrator(state)
        point = state.point
        for count in range(MOVES_AT_A_TIME):
            number = (MOVES_AT_A_TIME * state.iteration + count) % MOVES
            point = _moved(integrator, point, tables, number, rng)
        state = state._replace(point=point)
        if not kernel.trajectory.is_tuned_locally:
            return kernel.integrate(integrator, state, rng, recorder)
        is_funnel = tables["is_funnel"].repeat_interleave(len(point.energy) // len(state.steps))

        def suggested(point: Any) -> Tensor:
            return -_stiffness(point.gradient, state.parameters["scale"]).relu() * is_funnel

        noise = normal(point.energy.shape, point.energy.dtype, rng)
        log_factors = suggested(point) + SPREAD * noise

        def log_ratio(end: Any) -> Tensor:
            return (noise.square() - ((log_factors - suggested(end)) / SPREAD).square()) / 2

        factors = (log_factors.clamp(max=0) * is_funnel).exp()
        return locally_tuned_step(kernel, integrator, state, factors, log_ratio, rng, recorder)

    def after_window(
        self,
        kernel: HamiltonianKernel,
        state: HamiltonianState,
        gathered: dict[str, list[Tensor]],
        ranks: ProcessGroup,
    ) -> NamedTables:
        """Fit flows to the recent points. A problem keeps its old ones if it has no new ones."""
        tables, problems, like = state.parameters[self.name], len(state.steps), state.point.position
        size = like.shape[1]
        if size == 1 or not self._is_affordable(kernel.target):
            return tables
        recent = slice(-max(3, MOST_POINTS * problems // len(like)), None)
        scale = state.parameters["scale"]
        history = gathered["positions"][recent], gathered["gradients"][recent]
        columns = *history, [_stiffness(each, scale) for each in history[1]]
        positions, gradients, stiffness = (
            stacked(each, problems).cpu().double() for each in columns
        )
        maps: dict[int, Tensor] = {}
        if stiffness[0].numel() >= POINTS_FOR_AN_INPUT * max(size, 8):
            for place, scales in enumerate(scale_inputs(positions, stiffness, not tables)):
                points = [each[place].flatten(0, 1) for each in (positions, gradients, stiffness)]
                flows = (fit_flow(points[0], points[1], points[2], each) for each in scales)
                if generators := [each for each in flows if each is not None]:
                    maps[place] = tabulated(generators)
        if not (maps := max(ranks.exchange(maps), key=len)):
            return tables
        tables = {name: table.clone() for name, table in tables.items()} or _no_flows(
            problems, like
        )
        for place, each in maps.items():
            new = {
                "maps": each,
                "log_jacobians": each[:, 0].slogdet()[1],
                "is_funnel": each.new_ones(()),
            }
            for name, table in tables.items():
                table[place] = new[name].to(like.dtype).to(like.device)
        return tables

    def for_the_metric(
        self, state: HamiltonianState, positions: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Without this, a few points in the mouth and a few in the neck would set the metric."""
        is_funnel = state.parameters[self.name]["is_funnel"] > 0
        return select(
            is_funnel, (_drawn_in(positions), _drawn_in(gradients)), (positions, gradients)
        )

    def report(self, tables: NamedTables) -> Report:
        remark = "; warm-up found a funnel, so chains also move along it and vary their steps"
        return Report(remark)


def _stiffness(gradient: Tensor, scale: Tensor) -> Tensor:
    """The log of the gradient's typical entry under the metric, which is near 0 for a Gaussian."""
    return scaled(gradient, scale).square().mean(-1).clamp(1e-4, 1e30).log() / 2


def _moved(
    integrator: Any, point: Any, tables: NamedTables, number: int, rng: torch.Generator
) -> Any:
    """`point` after a Metropolis move by the map of this `number`, forwards or backwards."""
    maps, problems = tables["maps"][:, number], len(tables["maps"])
    both = by_problem(point.position, problems)[:, None] @ maps[..., :-1, :-1] + maps[..., -1:, :-1]
    is_forwards = uniform(point.energy.shape, point.energy.dtype, rng) < 0.5
    end = integrator.point(select(is_forwards, both[:, 0].flatten(0, 1), both[:, 1].flatten(0, 1)))
    volume = tables["log_jacobians"][:, number].repeat_interleave(len(is_forwards) // problems)
    log_ratio = point.energy - end.energy + volume.where(is_forwards, -volume)
    return select(passes_metropolis_test(log_ratio, rng), end, point)


def _no_flows(problems: int, like: Tensor) -> dict[str, Tensor]:
    identity = torch.eye(like.shape[1] + 1, dtype=like.dtype, device=like.device)
    return {
        "maps": identity.repeat(problems, MOVES, 2, 1, 1),
        "log_jacobians": like.new_zeros(problems, MOVES),
        "is_funnel": like.new_zeros(problems),
    }


def _drawn_in(points: Tensor) -> Tensor:
    """`points` `(problem, n, d)` less their median, with those far from it brought nearer."""
    offsets = points - median(points, 1, keepdim=True)
    distances = (offsets / median(offsets.abs(), 1, keepdim=True)).norm(dim=-1, keepdim=True)
    shares = TYPICAL * median(distances, 1, keepdim=True) / distances
    return offsets * shares.clamp(max=1).nan_to_num(1.0)
