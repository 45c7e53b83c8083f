"""Medians and quantiles along an axis, by sorting, which every device can do.

Torch's medians also give indices, so on CUDA they are not deterministic. Its quantiles may need
float64.
"""

import math

import torch
from torch import Tensor


def median(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median along `dim`, which is NaN wherever an entry is."""
    middle = nanmedian(values, dim, keepdim)
    return middle.masked_fill(values.isnan().any(dim, keepdim), torch.nan)


def nanmedian(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median along `dim` of the entries that are not NaN, or NaN if there are none."""
    count = (~values.isnan()).sum(dim, keepdim=True)
    middle = values.sort(dim).values.gather(dim, (count - 1).clamp(min=0) // 2)  # NaN sorts last.
    return middle if keepdim else middle.squeeze(dim)


def quantile(values: Tensor, share: float, dim: int) -> Tensor:
    """The quantile along `dim`, interpolated linearly. It is NaN wherever an entry is."""
    ordered = values.sort(dim).values
    rank = share * (values.shape[dim] - 1)
    below, above = (ordered.select(dim, k) for k in (math.floor(rank), math.ceil(rank)))
    return below.lerp(above, rank % 1).masked_fill(values.isnan().any(dim), torch.nan)
