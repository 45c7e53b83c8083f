"""Find randomness that does not come from a model's inputs."""

import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError

ROUNDINGS = 256  # What sums in another order may differ by.
REPEATS, REPEATS_WHEN_SUSPECT = 2, 32
NEAR_CENTRE = 1e-3
RANDOM = (
    "{} draws its own random numbers: the same inputs gave different outputs. It is run in eval "
    "mode, so look for `randn`, a `sample()`, NumPy's or Python's `random`, or dropout that is "
    "always on or was traced. Return the mean instead, or make those numbers part of the inputs."
)


def refuse_randomness(name: str, function: Callable[[Tensor], Tensor], inputs: Tensor) -> None:
    """Raise if `function` is random at `inputs`, or near zero, where a wide prior hides less."""
    if is_random(function, inputs) or is_random(function, NEAR_CENTRE * inputs[:4]):
        raise ModelError(RANDOM.format(name))


@torch.no_grad()
def is_random(function: Callable[[Tensor], Tensor], inputs: Tensor) -> bool:
    """Whether calls on the same `inputs` `(n, d)` differ by more than rounding.

    A function that advances a global generator is tried more often, and on the CPU must repeat
    itself to the last digit. It is not refused for that alone, since it may discard what it draws.
    """
    before = _global_states()
    first = function(inputs).reshape(len(inputs), -1)
    is_suspect = before != _global_states()
    size = first.abs().nan_to_num(0.0, 0.0)
    allowed = ROUNDINGS * torch.finfo(size.dtype).eps * (size + size.median(1, True).values)
    if is_suspect and inputs.is_cpu:
        allowed = torch.zeros_like(allowed)
    # An accelerator may add in any order, and a chaotic model magnifies that in a few rows.
    tolerated = 0.0 if inputs.is_cpu else 0.5
    for _ in range(REPEATS_WHEN_SUSPECT if is_suspect else REPEATS):
        again = function(inputs).reshape(len(inputs), -1)
        differs = ((again - first).abs() > allowed) | (again.isnan() != first.isnan())
        if differs.any(1).float().mean() > tolerated:
            return True
    return False


def _global_states() -> tuple[object, ...]:
    with np.printoptions(threshold=8):  # The position and the ends of its key show any draw.
        of_numpy = repr(np.random.get_state(legacy=False))
    return of_numpy, random.getstate(), torch.get_rng_state().numpy().tobytes()
