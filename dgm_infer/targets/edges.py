"""Look just beyond the posterior's draws, for faults that would cut off a part of it unseen."""

import torch
from torch import Tensor

from dgm_infer.generators.copies.guard import reporting_factorisations
from dgm_infer.targets.base import Target

WIDER = 1.5  # Than the posterior, to reach past a wall that bounds it.


def just_beyond(target: Target, draws: Tensor) -> Tensor:
    """Inputs that are spread more widely than `draws`, on both sides of their mean."""
    inputs = draws[:, : target.input_dim]
    shifts = WIDER * (inputs - inputs.mean(0))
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
