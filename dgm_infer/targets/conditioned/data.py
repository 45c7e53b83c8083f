"""Several problems' observations as tables on the device, and a warp for saturating outputs.

A sigmoid's background pixel may be 1e-3 in one draw and 1e-11 in the next. Matching it by
difference is so far from linear that neither annealing nor projection gets there. So exact data is
compared on a logarithmic scale. For a monotone φ, the constraint `φ(g) = φ(y)` has the manifold of
`g = y`, and on it the Gram determinant changes by the constant `Π φ'(y)²`: the same posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.generators.copies.placement import Placement
from dgm_infer.order_statistics import quantile
from dgm_infer.targets.observation import Observation

DECADES = 2  # The range, in distance from a bound, that calls for a logarithm.


class Data(NamedTuple):
    """Tables `(problem, m)`. A row lists exact entries, then noisy ones, then padding.

    Padding repeats the row's first entry with no weight, so it is finite wherever that is.
    """

    values: Tensor
    weight: Tensor  # 1 / noise where that is fixed and positive, else 1; 0 for padding
    columns: Tensor  # Where each entry is in the predictor's output
    near_zero: Tensor  # Whether it is compared on a logarithmic scale; see `warped_difference`
    near_one: Tensor  # Whether its distance from 1 is compared on such a scale


def tabulate(observations: Sequence[Observation], rows: Tensor, placement: Placement) -> Data:
    """The tables for a predictor of the sorted flat `rows`."""
    width = max(len(each.rows) for each in observations)
    tables = []
    for each in observations:
        noise = torch.ones_like(each.values) if each.noise is None else each.noise
        order = (noise > 0).argsort(stable=True)
        order = torch.cat([order, order[:1].expand(width - len(order))])
        weight = 1 / noise.masked_fill(noise == 0, 1.0)[order]
        weight[len(noise) :] = 0
        tables.append((each.values[order], weight, torch.searchsorted(rows, each.rows[order])))
    values, weight, columns = (placement.put(torch.stack(t)) for t in zip(*tables, strict=True))
    plain = torch.zeros_like(values, dtype=torch.bool)
    return Data(values, weight, columns, plain, plain.clone())


def warped_difference(mean: Tensor, y: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`φ(mean) - φ(y)`, where φ is `g`, `log g` if `low`, `-log(1 - g)` if `high`, or both."""
    # The inner `where`s keep the logarithms, and their gradients, finite where unused.
    result = torch.where(low | high, 0.0, mean - y)
    result = result + (torch.where(low, mean, 1.0) / torch.where(low, y, 1.0)).log()
    return result - (torch.where(high, 1 - mean, 1.0) / torch.where(high, 1 - y, 1.0)).log()


def warp_slope(data: Data) -> Tensor:
    """The derivative φ'(y) of the warp at the data, `(problem, m)`."""
    y, low, high = data.values, data.near_zero, data.near_one
    return torch.where(low, 1 / y, 0.0) + torch.where(high, 1 / (1 - y), 0.0) + ~(low | high)


def fit_warp(data: Data, exact_count: int, predicted: Tensor) -> Data:
    """`data`, marked where an exact output crowds against 0 or 1 in the `predicted` prior draws."""
    exact = torch.arange(data.values.shape[1], device=predicted.device) < exact_count

    def crowds(gaps: Tensor, observed_gap: Tensor) -> Tensor:
        near, far, least = (quantile(gaps, q, 0)[data.columns] for q in (0.1, 0.9, 0.0))
        wide = far > 10**DECADES * torch.minimum(near, observed_gap)
        return exact & (least >= 0) & (near > 0) & (observed_gap > 0) & wide

    near_zero, near_one = crowds(predicted, data.values), crowds(1 - predicted, 1 - data.values)
    return data._replace(near_zero=near_zero, near_one=near_one)
