"""Fresh draws from the prior, where the data say little and yet trajectories are slow.

A diffusion model turns a few noisy values into many thin modes with steep walls, which no
trajectory crosses. But a fair share of prior draws then fit the data. So each chain chooses among
its own position and some prior draws, by their likelihoods, which leaves the posterior exact
(iterated importance resampling; Andrieu, Lee & Vihola 2018).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, stacked
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.generators.base import probe_inputs
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.mcmc.refinement import NamedTables, Refinement
from dgm_infer.randomness import categorical, normal
from dgm_infer.targets.base import Target, half_square

SLOW = 100  # The gradients for an effective sample from which redraws are considered.
MOST_REDRAWS, MOST_ENTRIES = 2048, 2**25  # For each chain in an iteration; and of them all.
TRIALS = 8192  # Prior draws from which the efficiency of importance sampling is estimated.
MOST_BEGINNINGS = 8  # Of trajectories, that are kept to judge how fast the chains mix.
STEPS = 4  # The most in a trajectory, once redraws do the mixing.


class PriorRedraws(Refinement):
    """Its one table, on the CPU, is the `count` of prior draws that each chain sees at a time."""

    name, supersedes = "redraws", True

    def __init__(self, target: Target) -> None:
        self._target = target
        self._may_serve = target.has_prior and not target.cost.is_heavy

    def step(
        self,
        kernel: HamiltonianKernel,
        state: HamiltonianState,
        rng: torch.Generator,
        recorder: Recorder | None,
    ) -> tuple[HamiltonianState, Info]:
        point, integrator = state.point, kernel.integrator(state)
        chains, size = point.position.shape
        count = int(state.parameters[self.name]["count"][0])
        fresh = normal((chains, count, size), point.position.dtype, rng)
        own = half_square(point.position) - point.energy
        values = self._neg_log_likelihood(fresh.flatten(0, 1), self._target.data)
        log_weights = _finite(-values).view(chains, count)
        chosen = categorical(torch.cat([own[:, None], log_weights], dim=1), rng)
        candidates = torch.cat([point.position[:, None], fresh], dim=1)
        position = candidates[torch.arange(chains, device=chosen.device), chosen]
        steps = state.steps if kernel.trajectory.steps else [min(x, STEPS) for x in state.steps]
        state = state._replace(point=integrator.point(position), steps=steps)
        return kernel.integrate(integrator, state, rng, recorder)

    def before_iteration(self, state: HamiltonianState, gathered: dict[str, list[Tensor]]) -> None:
        """Keep positions that are an iteration apart. The metric's may lie along trajectories."""
        if self._may_serve:
            earlier = gathered.get("beginnings", [])
            gathered["beginnings"] = [*earlier, state.point.position][-MOST_BEGINNINGS:]

    def after_window(
        self,
        kernel: HamiltonianKernel,
        state: HamiltonianState,
        gathered: dict[str, list[Tensor]],
        ranks: ProcessGroup,
    ) -> NamedTables:
        """Take redraws up if they would give each problem its effective samples for less."""
        problems, like = len(state.steps), state.point.position
        tables = state.parameters[self.name]
        if tables or not self._may_serve:
            return tables
        costs = _gradients_for_a_sample(gathered["beginnings"], state.steps)
        (cost,) = ranks.averages([max(costs)])
        if cost < SLOW or TRIALS * like.shape[1] * problems > MOST_ENTRIES:
            return tables
        (count,) = ranks.averages([min(self._draws_for_a_sample(state), 1e6)])
        entries = count * max(ranks.exchange(like.numel()))
        if count > min(cost, MOST_REDRAWS) or entries > MOST_ENTRIES:
            return tables
        return {"count": torch.full((problems,), math.ceil(count), device="cpu")}

    def _draws_for_a_sample(self, state: HamiltonianState) -> float:
        """Prior draws for one effective sample, in the problem that needs the most.

        It is the mean likelihood at the chains' positions, divided by its mean under the prior.
        """
        posterior = half_square(state.point.position) - state.point.energy
        gaps = _log_mean(posterior, len(state.steps)) - self._log_evidence
        return float(gaps.max().exp().nan_to_num(math.inf).clamp(min=1))

    @cached_property
    def _log_evidence(self) -> Tensor:
        """The log of each problem's mean likelihood, over some fixed prior draws."""
        target, problems = self._target, len(self._target.indices)
        trials = probe_inputs(TRIALS, target.input_dim, target.placement).repeat(problems, 1)
        return _log_mean(-target.evaluate(type(target).neg_log_likelihood, trials), problems)

    @cached_property
    def _neg_log_likelihood(self) -> Callable[..., Tensor]:
        @torch.no_grad()
        def evaluate(position: Tensor, *tables: Any) -> Tensor:
            return self._target.given(*tables).neg_log_likelihood(position)

        return self._target.jit(evaluate, "hmc redraws")

    def report(self, tables: NamedTables) -> Report:
        return Report("; the data say little, so chains also move to fresh draws of the prior")


def _finite(log_likelihoods: Tensor) -> Tensor:
    return log_likelihoods.nan_to_num(-math.inf, -math.inf, -math.inf)


def _log_mean(log_likelihoods: Tensor, problems: int) -> Tensor:
    blocks = by_problem(_finite(log_likelihoods), problems)
    return blocks.logsumexp(1) - math.log(blocks.shape[1])


def _gradients_for_a_sample(history: list[Tensor], steps: list[int]) -> list[float]:
    """Gradients for one effective sample of each problem's slowest input, if it is AR(1)."""
    positions = stacked(history, len(steps))
    variance = positions.flatten(1, 2).var(1)
    jumps = (positions.diff(dim=1).square().mean((1, 2)) / variance).nan_to_num(4.0).amin(1)
    return [
        each * (4 / max(jump, 1e-4) - 1) for each, jump in zip(steps, jumps.tolist(), strict=True)
    ]
