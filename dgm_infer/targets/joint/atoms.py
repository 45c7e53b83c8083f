"""Exact data that an output equals with a positive chance, as at the limit of a censored value.

Such a value marks out a region of the inputs, and no manifold. Its likelihood is 1 there.
"""

from contextlib import suppress

import torch
from torch import Tensor

from dgm_infer.generators.base import Variables, probe_inputs
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.cost import measure
from dgm_infer.targets.conditioned.problem import Conditioned

SCALES = (1.0, 2.0, 4.0)  # Of the prior draws that are tried, so that a rare atom shows too.
DRAWS, FEWEST_DRAWS, MOST_WORK = 256, 4, 2**25  # At each scale; and their `Cost.work`.
ROUNDING = 2.4e-7  # Relative. The data or the model may hold a limit in float32.


def matches(predicted: Tensor, values: Tensor) -> Tensor:
    """Where the predictions equal the data but for rounding."""
    return (predicted - values).abs() <= (ROUNDING * values.abs()).clamp(max=0.25)


def equality(predicted: Tensor, values: Tensor) -> Tensor:
    """Log likelihoods: 0 where the predictions match, and else -inf."""
    return torch.zeros_like(predicted).where(matches(predicted, values), -torch.inf)


def find_atoms(part: Conditioned, copied: Placed[Variables]) -> dict[int, Tensor]:
    """For each problem that has any atoms, which of its known entries `(m,)` they are."""
    if any(part.predictor.sides) or not any(x.exact_count for x in part.observations.values()):
        return {}
    with suppress(Exception):  # The probe explains a model that fails.
        placement = copied.placement
        if not _atoms(part, part.predictor.placed(placement, False, copied)):
            return {}
        # In float32, a narrow output far from zero takes few values.
        return _atoms(part, part.predictor.placed(placement.widest(), False))
    return {}


@torch.no_grad()
def _atoms(part: Conditioned, model: Placed[Variables]) -> dict[int, Tensor]:
    size, placement = part.generator.input_dim, model.placement
    cost = measure(model, probe_inputs(3, size, placement))
    count = min(max(MOST_WORK // cost.work, FEWEST_DRAWS), DRAWS)
    inputs = probe_inputs(count, size, placement)
    chunks = torch.cat([scale * inputs for scale in SCALES]).split(
        max(2, cost.chunk(placement.device))
    )
    means = torch.cat([model(each)["mean"] for each in chunks]).cpu().double()
    found = {}
    for index, each in part.observations.items():
        assert each.noise is not None
        own = means[:, torch.searchsorted(part.predictor.rows, each.rows)]
        is_near = matches(own, each.values)
        # A sigmoid that nears its limit gives many values that are close, and not one.
        is_one = own.where(is_near, torch.inf).amin(0) == own.where(is_near, -torch.inf).amax(0)
        if (is_atom := (each.noise == 0) & is_one & (is_near.sum(0) > 1)).any():
            found[index] = is_atom
    return found
