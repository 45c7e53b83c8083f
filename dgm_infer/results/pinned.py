"""Find the entries of a variable that a constraint fixes, so that diagnostics can ignore them.

Such an entry still drifts by rounding, and differently in each chain. R-hat and the search for
modes have no scale, so they would take that drift for chains that disagree.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from dgm_infer.samplers.base import Sampler
from dgm_infer.targets.problem import Capability

ROUNDINGS = 128  # The widest drift, in units of the dtype's precision.


def pinned_entries(sampler: Sampler, variables: Sequence[Tensor]) -> list[Tensor]:
    """A mask `(...)` of the pinned entries of each of `variables`, which are `(chain, draw, ...)`.

    An entry is pinned if its range is only rounding, beside its own size or beside the widest range
    in its variable. None is without a constraint, or if that would leave nothing that moves.
    """
    none = [each.new_zeros(each.shape[2:], dtype=torch.bool) for each in variables]
    if Capability.CONSTRAINT not in sampler.needs:
        return none
    masks = [
        _is_rounding(each) if each.is_floating_point() and each.numel() else blank
        for each, blank in zip(variables, none, strict=True)
    ]
    return none if all(mask.all() for mask in masks) else masks


def without_drift(sampler: Sampler, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`variables` by name, each `(chain, draw, ...)`, with every pinned entry made constant."""
    masks = pinned_entries(sampler, list(variables.values()))
    return {
        name: torch.where(mask, draws[0, 0], draws) if mask.any() else draws
        for (name, draws), mask in zip(variables.items(), masks, strict=True)
    }


def _is_rounding(draws: Tensor) -> Tensor:
    low, high = draws.amin((0, 1)), draws.amax((0, 1))
    ranges = high - low
    scale = torch.maximum(high.abs(), ranges.max())
    return scale.isfinite() & (ranges <= ROUNDINGS * torch.finfo(draws.dtype).eps * scale)
