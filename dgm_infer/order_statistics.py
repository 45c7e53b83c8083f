"""Medians along an axis. Torch's own also give indices, so on CUDA they are not deterministic."""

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
