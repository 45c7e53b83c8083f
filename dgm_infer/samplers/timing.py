"""Time a model at its example inputs, for the estimates that `check` prints."""

import time
from collections.abc import Callable

from torch import Tensor

from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.targets.base import Target
from dgm_infer.targets.problem import Capability

STAGES = (2, 60)  # Of annealing, on an easy and on a hard posterior.
TIMED_ROWS, TIMED_HEAVY_ROWS = 256, 8  # The most chains to time, for a usual and a heavy model.


def timed(function: Callable[[Tensor], Tensor], target: Target, rows: int, chunk: int) -> float:
    """Seconds for `rows` chains, from the quicker of two calls on one `chunk` of them."""
    count = min(rows, chunk)
    examples = target.example_inputs
    assert examples is not None
    inputs = examples.repeat(count // len(examples) + 1, 1)[:count]
    seconds = []
    for _ in range(2):
        begin = time.perf_counter()
        function(inputs).cpu()  # Waits for the device.
        seconds.append(time.perf_counter() - begin)
    return min(seconds) * rows / count


def evaluation_seconds(target: Target, needs: Capability, rows: int) -> float:
    """Seconds for the energy of `rows` chains, with its gradient if the sampler `needs` that."""
    chunk = min(target.chunk, TIMED_HEAVY_ROWS if target.cost.is_heavy else TIMED_ROWS)
    if needs & Capability.DERIVATIVES:
        point = differentiated(target.energy)
        return timed(lambda x: point(x).gradient, target, rows, chunk)
    return timed(lambda x: target.evaluate(type(target).neg_log_likelihood, x), target, rows, chunk)
