"""Read and check what the user says was observed."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.placement import CPU


class Observation(NamedTuple):
    """The data on the CPU in float64, and the flat indices `(m,)` of its known entries."""

    data: Tensor
    rows: Tensor

    @property
    def values(self) -> Tensor:
        """The known entries, `(m,)`."""
        return self.data.flatten()[self.rows]


def as_numbers(name: str, value: Any) -> Tensor:
    """A float64 CPU copy of a tensor, array, list or number."""
    try:
        if isinstance(value, Tensor) and not value.is_complex():
            return value.detach().to(CPU).to(torch.float64, copy=True)
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        if value is None or np.iscomplexobj(value):
            raise TypeError("it does not hold real numbers")
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"Cannot read `{name}` ({error}). Pass a tensor, array, list or number."
        ) from error


def same_layout(a: torch.Size, b: torch.Size) -> bool:
    """Whether two shapes order their entries alike: equal but for unit axes, or one is flat."""
    long_a, long_b = ([size for size in shape if size != 1] for shape in (a, b))
    return a.numel() == b.numel() and (long_a == long_b or min(len(long_a), len(long_b)) == 1)


def spread_over(name: str, value: Tensor, shape: torch.Size) -> Tensor:
    """`value` as a flat tensor with one entry for each entry of an observation of `shape`."""
    if same_layout(value.shape, shape):
        return value.flatten()
    try:
        return value.expand(shape).flatten()
    except RuntimeError:
        raise ModelError(
            f"`{name}` has shape {tuple(value.shape)} but `observed` has shape {tuple(shape)}. "
            "Give it the same shape, or one that broadcasts to it."
        ) from None


def read_observation(observed: Any, mask: Any) -> Observation:
    """Combine the data's NaNs with the mask."""
    data = as_numbers("observed", observed)
    known = ~data.isnan().flatten()
    if mask is not None:
        flags = as_numbers("mask", mask)
        if not ((flags == 0) | (flags == 1)).all():
            raise ModelError(
                "`mask` has values other than 0 and 1. Pass booleans that are true where "
                "observed, such as `mask > 0`."
            )
        known &= spread_over("mask", flags, data.shape) == 1
    if not known.any():
        raise ModelError(
            "Nothing is observed: the mask is empty, or `observed` is NaN wherever it is true. "
            "Set `mask` true where observed, or draw from the prior with `generator.simulate(n)`."
        )
    observation = Observation(data, known.nonzero()[:, 0])
    if infinite := int(observation.values.isinf().sum()):
        raise ModelError(
            f"`observed` has {infinite} infinite value(s). Correct them, or mark them as missing "
            "with NaN or with `mask`."
        )
    return observation


def read_noise(noise: Any, observation: Observation) -> Tensor:
    """A standard deviation `(m,)` for each known entry."""
    scale = spread_over("noise", as_numbers("noise", noise), observation.data.shape)
    scale = scale[observation.rows]
    if not (scale.isfinite() & (scale >= 0)).all():
        raise ModelError(
            "`noise` is negative, infinite or NaN. It is a standard deviation: pass a positive "
            "number, or 0 for exact conditioning."
        )
    return scale
