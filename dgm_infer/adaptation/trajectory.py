"""The number of steps in a trajectory, from how far the chains travel along it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, take
from dgm_infer.distributed import average, averages
from dgm_infer.mcmc.transition import MEAN_STEP

MAX_STEPS = 512
GOLDEN = (math.sqrt(5) - 1) / 2
# Jumps understate what long trajectories do for slow directions, so near ties go to the longer.
NEAR_BEST = 0.85
# A curved valley or a pass between modes shows in no single input's jumps, only in their falling
# short of a Gaussian's. Then longer trajectories do better than the jumps suggest.
SLOW, MAX_STRETCH = 0.6, 3


def jittered(steps: int, iteration: int) -> int:
    """A count from half of `steps` to all of them, evenly spread over the iterations.

    It is shared by the chains and does not depend on them, so they stay independent and in step.
    """
    return steps - int((iteration * GOLDEN % 1) * (steps // 2 + 1))


class JumpProfile:
    """Expected squared jumps of each input and its square, after each step of a trajectory.

    Args:
        steps: The most steps that each problem takes.
        inputs: Like those of the chains, `(problem × chain, d)`.

    Attributes:
        first_acceptance: What each chain's would have been, had its last trajectory been one step.
    """

    saved = ("_steps", "_totals", "_variance", "_taken")

    def __init__(self, steps: Sequence[int], inputs: Tensor) -> None:
        self._steps, self._size = list(steps), inputs.shape[1]
        self._totals = inputs.new_zeros(max(steps), len(steps), 2 * self._size)
        self._variance = inputs.new_zeros(len(steps), self._size)
        self._taken: list[Sequence[int]] = []

    def begin(self, position: Tensor, steps: Sequence[int]) -> None:
        """Start trajectories of `steps` at `position`."""
        self._centre = by_problem(position[:, : self._size], len(steps)).mean(1, keepdim=True)
        self._origin = self._features(position, self._centre)
        self._variance += self._origin[..., self._size :].mean(1)
        self._taken.append(steps)
        self.first_acceptance = torch.empty_like(self._origin[..., 0])

    def record(
        self, step: int, problems: Tensor | None, position: Tensor, acceptance: Tensor
    ) -> None:
        """Add a step. See `Watch`."""
        some = slice(None) if problems is None else problems
        centre, origin = take((self._centre, self._origin), some)
        jump = (self._features(position, centre) - origin).square().nan_to_num(0.0, 0.0)
        acceptance = by_problem(acceptance, len(jump))
        self._totals[step, some] += (acceptance[:, None] @ jump)[:, 0] / jump.shape[1]
        if step == 0:
            self.first_acceptance[some] = acceptance

    def _features(self, position: Tensor, centre: Tensor) -> Tensor:
        centred = by_problem(position[:, : self._size], len(centre)) - centre
        return torch.cat([centred, centred.square()], dim=-1)

    def best_steps(
        self, step_sizes: Sequence[float], slow_length: float, may_grow: bool
    ) -> list[int]:
        """For each problem, the count at which the slowest feature moves furthest for each step."""
        totals = average(self._totals.cpu().double())
        variance = average(self._variance.cpu()) / len(self._taken)
        step_sizes = averages(list(step_sizes))
        numbers = torch.arange(len(totals), device="cpu")[:, None, None]
        counts = (torch.tensor(self._taken, device="cpu") > numbers).sum(1).clamp(min=1)
        jumps = totals / counts[..., None]
        return [
            _best_steps(jumps[:steps, k], variance[k], step_sizes[k], slow_length, may_grow)
            for k, steps in enumerate(self._steps)
        ]


def _best_steps(
    jumps: Tensor, variance: Tensor, step_size: float, slow_length: float, may_grow: bool
) -> int:
    """Where some input is slow, the count is stretched towards a trajectory of `slow_length`."""
    steps = len(jumps)
    turn = min(MEAN_STEP * step_size * steps, math.pi)
    gaussian = 2 * (1 - math.cos(turn)) * variance
    slow = (jumps[:, : len(variance)].amax(0) < SLOW * gaussian).any()
    # Against its own longest jump, not its variance, which separate modes would inflate.
    jumps = jumps[:, jumps.amax(0) > 0]
    if not jumps.numel():
        return steps
    running = torch.cat([torch.zeros_like(jumps[:1]), (jumps / jumps.amax(0)).cumsum(0)])
    longest = torch.arange(1, steps + 1, device="cpu")
    shortest = longest - longest // 2
    mean_jump = (running[longest] - running[shortest - 1]).amin(-1) / (longest - shortest + 1)
    rate = mean_jump / (longest + shortest)
    best = int(longest[rate >= NEAR_BEST * rate.max()][-1])
    if best == steps and may_grow:
        best += (steps + 1) // 2
    if slow:
        best = max(best, min(round(slow_length / step_size), MAX_STRETCH * best))
    return min(best, MAX_STEPS)
