"""Compare saturating outputs with exact data on a logarithmic scale.

A sigmoid's background pixel may be 1e-3 in one draw and 1e-11 in the next. Matching it by
difference is so far from linear that neither annealing nor projection gets there. For a monotone
φ, the constraint `φ(g) = φ(y)` has the same manifold as `g = y`, and on it the Gram determinant
changes by the constant `Π φ'(y)²`, so the posterior is the same.
"""

import torch
from torch import Tensor

from dgm_infer.targets.conditioned.data import Data

DECADES = 2  # The range, in distance from a bound, that calls for a logarithm.


def warped_difference(mean: Tensor, y: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`φ(mean) - φ(y)`, where φ is `g`, `log g` if `low`, `-log(1 - g)` if `high`, or both."""
    # The inner `where`s keep the logarithms, and their gradients, finite where unused.
    result = torch.where(low | high, 0.0, mean - y)
    result = result + (torch.where(low, mean, 1.0) / torch.where(low, y, 1.0)).log()
    return result - (torch.where(high, 1 - mean, 1.0) / torch.where(high, 1 - y, 1.0)).log()


def warp_slope(data: Data) -> Tensor:
    """φ'(y)."""
    y, low, high = data.values, data.near_zero, data.near_one
    return torch.where(low, 1 / y, 0.0) + torch.where(high, 1 / (1 - y), 0.0) + ~(low | high)


def fit_warp(data: Data, exact_count: int, predicted: Tensor) -> Data:
    """`data`, marked where an exact output crowds against 0 or 1 in the `predicted` prior draws."""
    exact = torch.arange(data.values.shape[1], device=predicted.device) < exact_count

    def crowds(gaps: Tensor, observed_gap: Tensor) -> Tensor:
        near, far, least = (gaps.quantile(q, dim=0)[data.columns] for q in (0.1, 0.9, 0.0))
        wide = far > 10**DECADES * torch.minimum(near, observed_gap)
        return exact & (least >= 0) & (near > 0) & (observed_gap > 0) & wide

    near_zero, near_one = crowds(predicted, data.values), crowds(1 - predicted, 1 - data.values)
    return data._replace(near_zero=near_zero, near_one=near_one)
