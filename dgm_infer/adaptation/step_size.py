"""The step size, from the acceptance rate across chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.distributed.group import ALONE, ProcessGroup

SMALLEST = 1e-12  # The lower limit of a step size.


@dataclass
class StepSize:
    """A Robbins–Monro iteration on the log of a step size, towards a `target` rate of acceptance.

    The mean over many chains has little noise, so this converges in tens of iterations, where dual
    averaging on one chain takes hundreds.

    Attributes:
        error: The last difference from the target, scaled.
        crossings: How often the error has changed its sign.
        log_values: The log step sizes since the last restart.
    """

    value: float
    largest: float
    target: float
    error: float = 0.0
    crossings: int = 0
    log_values: list[float] = field(default_factory=list)

    def update(self, acceptance: float) -> None:
        """Move towards the target. The gain falls only as the target is crossed (Kesten 1958)."""
        # Scaled so that a step that is far too small grows equally fast at any target.
        error = max((acceptance - self.target) / min(self.target, 1 - self.target), -3.0)
        if error * self.error < 0:
            self.crossings += 1
        self.error = error
        change = math.exp(0.375 * error / math.sqrt(1 + self.crossings))
        self.value = min(max(self.value * change, SMALLEST), self.largest)
        self.log_values.append(math.log(self.value))

    def restart(self) -> None:
        """Forget the past, because the kernel or its target has changed."""
        self.crossings = min(self.crossings, 2)
        self.log_values = []

    def average(self) -> None:
        """Take the geometric mean over the last three quarters of the values since the restart."""
        if recent := self.log_values[len(self.log_values) // 4 :]:
            self.value = math.exp(sum(recent) / len(recent))


def values_of(step_sizes: Sequence[StepSize]) -> list[float]:
    """The present value of each step size."""
    return [each.value for each in step_sizes]


def update_all(
    step_sizes: Sequence[StepSize],
    acceptance: Tensor,
    steps: Sequence[int],
    ranks: ProcessGroup = ALONE,
) -> float:
    """Update each problem that took `steps`, from its own chains. Returns the mean acceptance."""
    rates = by_problem(acceptance, len(step_sizes)).mean(1).tolist()
    averages = ranks.averages(rates + values_of(step_sizes))
    rates, values = averages[: len(rates)], averages[len(rates) :]
    for step_size, rate, value, taken in zip(step_sizes, rates, values, steps, strict=True):
        step_size.value = value
        if taken:
            step_size.update(rate)
    return sum(rates) / len(rates)
