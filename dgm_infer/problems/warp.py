"""Compare saturating outputs with exact data on a logarithmic scale.

A sigmoid's background pixel may be 1e-3 in one draw and 1e-11 in the next. Matching it by
difference is so far from linear that neither annealing nor projection gets there. For a monotone
φ, the constraint `φ(g) = φ(y)` has the same manifold as `g = y`, and on it the Gram determinant
changes by the constant `Π φ'(y)²`, so the posterior is the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.problems.posterior import Posterior

DECADES = 2  # The range, in distance from a bound, that calls for a logarithm.


class Warp(NamedTuple):
    """`φ(g) - φ(y)`, where φ is `g`, `log g`, `-log(1 - g)` or their logit, for each entry."""

    values: Tensor  # y, (m,)
    near_zero: Tensor
    near_one: Tensor

    def difference(self, mean: Tensor) -> Tensor:
        # The inner `where`s keep the logarithms, and their gradients, finite where unused.
        y, low, high = self
        result = torch.where(low | high, 0.0, mean - y)
        result = result + (torch.where(low, mean, 1.0) / torch.where(low, y, 1.0)).log()
        return result - (torch.where(high, 1 - mean, 1.0) / torch.where(high, 1 - y, 1.0)).log()

    @property
    def slope(self) -> Tensor:
        """φ'(y)."""
        y, low, high = self
        return torch.where(low, 1 / y, 0.0) + torch.where(high, 1 / (1 - y), 0.0) + ~(low | high)


def fit_warp(posterior: Posterior, probes: Tensor) -> Warp | None:
    """The warp for exact outputs that crowd against 0 or 1 in prior draws, if there are any."""
    with torch.no_grad():
        mean = posterior.predict(probes)["mean"]

    def crowds(gaps: Tensor, observed_gap: Tensor) -> Tensor:
        near, far = gaps.quantile(0.1, dim=0), gaps.quantile(0.9, dim=0)
        wide = far > 10**DECADES * torch.minimum(near, observed_gap)
        return posterior.exact & (gaps >= 0).all(0) & (near > 0) & (observed_gap > 0) & wide

    values = posterior.values
    near_zero, near_one = crowds(mean, values), crowds(1 - mean, 1 - values)
    return Warp(values, near_zero, near_one) if (near_zero | near_one).any() else None
