"""Find faults that would spoil any model's draws unseen.

These are randomness that does not come from its inputs, NaN gradients where it is finite, and
factorisations that fail just beyond the draws and so cut off a part of the posterior.
"""

import random
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.guard import reporting_factorisations
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.order_statistics import median
from dgm_infer.targets.base import Target

ROUNDINGS = 256  # Machine epsilons by which sums in another order may differ.
REPEATS, REPEATS_WHEN_SUSPECT = 2, 32  # Further calls that `is_random` compares with the first.
NEAR_CENTRE = 1e-3  # Scales prior draws to lie near zero.
RANDOM = (
    "{} draws its own random numbers: the same inputs gave different outputs. It is run in eval "
    "mode, so look for `randn`, a `sample()`, NumPy's or Python's `random`, or dropout that is "
    "always on or was traced. Return the mean instead, or make those numbers part of the inputs."
)
HUGE = 1e12  # A value this large may have a NaN gradient through overflow alone.
WIDENING = 1.5  # Stretches posterior draws about their mean, to pass any wall that bounds them.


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
    allowed = ROUNDINGS * torch.finfo(size.dtype).eps * (size + median(size, 1, keepdim=True))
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


def mend_nan_gradients(
    function: Callable[[Tensor], Tensor], points: Tensor, models: Sequence[Placed[Any]]
) -> None:
    """Mask the derivatives of `models`, if that rids `function` of NaN gradients at `points`.

    `function` calls the `models`, and gives a row for each point. Masking costs time, so a model
    that shows no such point runs as it is. If it has one elsewhere, the force there is zero.
    """
    if before := _count_nan_gradients(function, points):
        for model in models:
            model.mask_derivatives()
        if (after := _count_nan_gradients(function, points)) is None or after >= before:
            for model in models:
                model.mask_derivatives(False)


def _count_nan_gradients(function: Callable[[Tensor], Tensor], points: Tensor) -> int | None:
    """How many `points` have moderate values and a NaN gradient, or `None` without a gradient."""
    points = points.detach().clone().requires_grad_()
    try:
        with torch.enable_grad():
            values = function(points).reshape(len(points), -1)
            (gradient,) = torch.autograd.grad(values.sum(), points)
    except Exception:  # Choosing the sampler explains a model that cannot be differentiated.
        return None
    return count_nan_derivatives(values, gradient)


def count_nan_derivatives(values: Tensor, derivatives: Tensor) -> int:
    """How many rows have moderate `values` `(n, m)` and a NaN among `derivatives` `(n, ...)`."""
    return int(((values.abs() < HUGE).all(1) & derivatives.isnan().flatten(1).any(1)).sum())


def just_beyond(target: Target, draws: Tensor) -> Tensor:
    """Inputs `(2 n, d)` spread more widely than `n` `draws`, on both sides of their mean."""
    inputs = draws[:, : target.input_dim]
    shifts = WIDENING * (inputs - inputs.mean(0))
    return target.placement.put(inputs.mean(0) + torch.stack([shifts, -shifts], 1).flatten(0, 1))


def look_for_failed_factorisations(target: Target, draws: dict[int, Tensor]) -> None:
    """Have `target.warning_messages` report a factorisation that fails just beyond `draws`.

    In a run such a failure only gives NaN, and so goes unnoticed.
    """
    if not any(guard.factorises for guard in target.guards):
        return
    with reporting_factorisations(target.guards):
        for index, points in draws.items():
            one = target.at_places([target.indices.index(index)])
            one.evaluate(type(one).neg_log_likelihood, just_beyond(target, points))
