"""Notice a model that is finite where its gradient is NaN, and mend its derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dgm_infer.generators.copies.placed import Placed

WILD = 1e12  # A value this large may have a NaN gradient through overflow alone.


def mend_nan_gradients(
    function: Callable[[Tensor], Tensor], points: Tensor, models: Sequence[Placed[Any]]
) -> None:
    """Mask the derivatives of `models`, if that rids `function` of NaN gradients at `points`.

    `function` calls the `models`, and gives a row for each point. Masking costs time, so a model
    that shows no such point runs as it is. If it has one elsewhere, the force there is zero.
    """
    if before := _count(function, points):
        for model in models:
            model.mask_derivatives()
        if (after := _count(function, points)) is None or after >= before:
            for model in models:
                model.mask_derivatives(False)


def _count(function: Callable[[Tensor], Tensor], points: Tensor) -> int | None:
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
    return int(((values.abs() < WILD).all(1) & derivatives.isnan().flatten(1).any(1)).sum())
