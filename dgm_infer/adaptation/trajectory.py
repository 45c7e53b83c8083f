"""The number of steps in a trajectory, from how far the chains travel along it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, take
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.mcmc.hamiltonian import MOST_WITHOUT_ROTATION
from dgm_infer.mcmc.kernel import Failure
from dgm_infer.mcmc.transition import MEAN_STEP, Observer, step_shares

MAX_STEPS = 512  # In a tuned trajectory.
# Jumps understate what long trajectories do for slow directions, so near ties go to the longer.
NEAR_BEST = 0.85
# A curved valley or a pass between modes shows in no single input's jumps, only in their falling
# short of a Gaussian's. Then longer trajectories do better than the jumps suggest.
SLOW, MAX_STRETCH = 0.6, 3
EARLY_STEPS = 4  # After so many, the error from a smooth energy's curvature has stopped growing.


@dataclass
class JumpProfile:
    """Expected squared jumps of each input and of its square, after each step of a trajectory.

    Attributes:
        most_steps: The longest trajectory of each problem.
        totals: Sums over the trajectories, `(step, problem, 2 d)`.
        variance: The sum of the inputs' variances at their beginnings, `(problem, d)`.
        steps_taken: For each trajectory, the steps that each problem took.
        first_acceptance: The acceptance `(problem, chain)` after the last trajectory's first step.
        early_acceptance: The same after `EARLY_STEPS`, or its last step if that is sooner.
        last_acceptance: The same after its last step.
        inside_acceptance: The same after its last step at which the energy was finite, or else 0.
    """

    most_steps: list[int]
    totals: Any = None
    variance: Any = None
    steps_taken: list[list[int]] = field(default_factory=list)

    def begin(self, position: Tensor, steps: list[int]) -> Observer:
        """Start trajectories of `steps` at `position`, whose first `d` entries alone are given."""
        self._size = position.shape[1]
        if self.totals is None:
            self.totals = position.new_zeros(max(self.most_steps), len(steps), 2 * self._size)
            self.variance = position.new_zeros(len(steps), self._size)
        self._centre = by_problem(position, len(steps)).mean(1, keepdim=True)
        self._origin = self._features(position, self._centre)
        self.variance += self._origin[..., self._size :].mean(1)
        self.steps_taken.append(steps)
        self.first_acceptance = torch.empty_like(self._origin[..., 0])
        self.early_acceptance = torch.empty_like(self.first_acceptance)
        self.last_acceptance = torch.empty_like(self.first_acceptance)
        self.inside_acceptance = torch.zeros_like(self.first_acceptance)
        return self._record

    def _record(
        self,
        step: int,
        problems: Tensor | None,
        position: Tensor,
        acceptance: Tensor,
        failure: Tensor,
    ) -> None:
        some = slice(None) if problems is None else problems
        centre, origin = take((self._centre, self._origin), some)
        jump = (self._features(position, centre) - origin).square().nan_to_num(0.0, 0.0)
        acceptance = by_problem(acceptance, len(jump))
        self.totals[step, some] += (acceptance[:, None] @ jump)[:, 0] / jump.shape[1]
        self.last_acceptance[some] = acceptance
        is_inside = by_problem(failure, len(jump)) != Failure.NON_FINITE
        self.inside_acceptance[some] = acceptance.where(is_inside, self.inside_acceptance[some])
        if step < EARLY_STEPS:
            self.early_acceptance[some] = acceptance
        if step == 0:
            self.first_acceptance[some] = acceptance

    def _features(self, position: Tensor, centre: Tensor) -> Tensor:
        centred = by_problem(position[:, : self._size], len(centre)) - centre
        return torch.cat([centred, centred.square()], dim=-1)

    def best_steps(
        self,
        step_sizes: Sequence[float],
        slow_length: float,
        may_grow: bool,
        ranks: ProcessGroup = ALONE,
        overhead: float = 0.0,
    ) -> list[int]:
        """For each problem, the count at which the slowest feature moves furthest for each step.

        `overhead` is what a trajectory costs beyond its steps, in steps.
        """
        totals = ranks.average(self.totals.cpu().double())
        variance = ranks.average(self.variance.cpu()) / len(self.steps_taken)
        step_sizes = ranks.averages(list(step_sizes))
        numbers = torch.arange(len(totals), device="cpu")[:, None, None]
        counts = (torch.tensor(self.steps_taken, device="cpu") > numbers).sum(1).clamp(min=1)
        jumps = totals / counts[..., None]
        return [
            _best_steps(
                jumps[:steps, k], variance[k], step_sizes[k], slow_length, may_grow, overhead
            )
            for k, steps in enumerate(self.most_steps)
        ]


def _best_steps(
    jumps: Tensor,
    variance: Tensor,
    step_size: float,
    slow_length: float,
    may_grow: bool,
    overhead: float,
) -> int:
    """Where some input is slow, the count is stretched towards a trajectory of `slow_length`."""
    steps = len(jumps)
    turn = min(MEAN_STEP * step_size * steps, math.pi)
    gaussian = 2 * (1 - math.cos(turn)) * variance
    if len(variance) > MOST_WITHOUT_ROTATION:
        # Among so many inputs, some would fall short of the rough estimate above by chance.
        gaussian = _longest_gaussian_jump(step_size, steps) * variance
    slow = (jumps[:, : len(variance)].amax(0) < SLOW * gaussian).any()
    # Against its own longest jump, not its variance, which separate modes would inflate.
    jumps = jumps[:, jumps.amax(0) > 0]
    if not jumps.numel():
        return steps
    running = torch.cat([torch.zeros_like(jumps[:1]), (jumps / jumps.amax(0)).cumsum(0)])
    longest = torch.arange(1, steps + 1, device="cpu")
    shortest = longest - longest // 2
    mean_jump = (running[longest] - running[shortest - 1]).amin(-1) / (longest - shortest + 1)
    rate = mean_jump / (longest + shortest + 2 * overhead)
    best = int(longest[rate >= NEAR_BEST * rate.max()][-1])
    if best == steps and may_grow:
        best += (steps + 1) // 2
    if slow:
        best = max(best, min(round(slow_length / step_size), MAX_STRETCH * best))
    return min(best, MAX_STEPS)


def _longest_gaussian_jump(step_size: float, steps: int) -> float:
    """A standard normal's greatest mean squared jump within `steps`, over the jittered sizes."""
    sizes = step_size * step_shares(torch.linspace(0.01, 0.99, 50, device="cpu"))
    turns = torch.arange(1, steps + 1, device="cpu")[:, None] * 2 * (sizes / 2).clamp(max=1).asin()
    return float((2 - 2 * turns.cos()).mean(1).max())
