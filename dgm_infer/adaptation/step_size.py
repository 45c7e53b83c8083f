"""The step size, from the acceptance rate across chains."""

import math
from collections.abc import Sequence

from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.distributed import averages

SMALLEST = 1e-12


class StepSize:
    """A Robbins–Monro iteration on the log step size.

    The mean over many chains has little noise, so this settles in tens of iterations, where dual
    averaging on one chain takes hundreds.
    """

    saved = ("value", "_error", "_crossings", "_history")

    def __init__(self, initial: float, largest: float, target: float) -> None:
        self.value, self._largest, self._target = min(initial, largest), largest, target
        self._error, self._crossings = 0.0, 0
        self._history: list[float] = []

    def update(self, acceptance: float) -> None:
        """Move towards the target. The gain falls only as the target is crossed (Kesten 1958)."""
        # Scaled so that a step that is far too small grows equally fast at any target.
        error = max((acceptance - self._target) / min(self._target, 1 - self._target), -3.0)
        self._crossings += error * self._error < 0
        self._error = error
        change = math.exp(0.375 * error / math.sqrt(1 + self._crossings))
        self.value = min(max(self.value * change, SMALLEST), self._largest)
        self._history.append(math.log(self.value))

    def restart(self) -> None:
        """Forget the past, because the dynamics have changed."""
        self._crossings, self._history = min(self._crossings, 2), []

    def settle(self) -> None:
        """Take the average over the later part of the run since the last restart."""
        if recent := self._history[len(self._history) // 4 :]:
            self.value = math.exp(sum(recent) / len(recent))


def update_all(step_sizes: Sequence[StepSize], acceptance: Tensor, steps: Sequence[int]) -> float:
    """Update each problem that took `steps`, from its own chains. Returns the mean acceptance."""
    rates = by_problem(acceptance, len(step_sizes)).mean(1).tolist()
    pooled = averages(rates + [each.value for each in step_sizes])
    rates, values = pooled[: len(rates)], pooled[len(rates) :]
    for step_size, rate, value, taken in zip(step_sizes, rates, values, steps, strict=True):
        step_size.value = value
        if taken:
            step_size.update(rate)
    return sum(rates) / len(rates)
