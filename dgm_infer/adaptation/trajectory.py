"""The number of steps in a trajectory, from how far the chains travel along it."""

import math

import torch
from torch import Tensor

from dgm_infer.samplers.transition import MEAN_STEP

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
    """Expected squared jumps of each input and its square, after each step of a trajectory."""

    def __init__(self, steps: int, inputs: Tensor) -> None:
        self._size = inputs.shape[1]
        self._totals = inputs.new_zeros(steps, 2 * self._size)
        self._counts = [0] * steps
        self._variance = inputs.new_zeros(self._size)

    def begin(self, position: Tensor) -> None:
        """Start a trajectory at `position`."""
        self._centre = position[:, : self._size].mean(0)
        self._origin, self._step = self._features(position), 0
        self._variance += self._origin[:, self._size :].mean(0)

    def record(self, position: Tensor, acceptance: Tensor) -> None:
        """Add the next step."""
        jump = (self._features(position) - self._origin).square().nan_to_num(0.0, 0.0)
        self._totals[self._step] += acceptance @ jump / len(jump)
        self._counts[self._step] += 1
        self._step += 1

    def _features(self, position: Tensor) -> Tensor:
        centred = position[:, : self._size] - self._centre
        return torch.cat([centred, centred.square()], dim=-1)

    def best_steps(self, step_size: float, slow_length: float, may_grow: bool) -> int:
        """The count at which the slowest feature moves furthest for each step taken.

        Where some input is slow, it is stretched towards a trajectory of `slow_length`.
        """
        steps = len(self._counts)
        counts = torch.tensor(self._counts, device="cpu").clamp(min=1)
        jumps = self._totals.cpu().double() / counts[:, None]
        turn = min(MEAN_STEP * step_size * steps, math.pi)
        gaussian = 2 * (1 - math.cos(turn)) * self._variance.cpu() / self._counts[0]
        slow = (jumps[:, : self._size].amax(0) < SLOW * gaussian).any()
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
