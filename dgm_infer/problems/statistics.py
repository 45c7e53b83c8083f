"""Read what a NumPy simulator returned, without changing its meaning."""

from typing import Any

import numpy as np
from torch import Tensor

DEEPEST = 32  # Levels of nested lists.


def as_statistics(value: Any, depth: int = 0) -> np.ndarray:
    """A float64 copy, which is NaN where `value` is masked, `None` or pandas' `NA`.

    Raises `TypeError` or `ValueError` for anything but real numbers.

    >>> as_statistics([np.ma.masked_values([1, -999], -999), (None, 2 + 0j)]).tolist()
    [[1.0, nan], [nan, 2.0]]
    """
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        return np.array(value, dtype=np.float64)
    if depth > DEEPEST:
        raise ValueError("they are nested too deeply")
    if value is None or type(value).__name__ == "NAType":  # pandas need not be installed.
        return np.array(np.nan)
    if isinstance(value, list | tuple):
        return np.array([as_statistics(each, depth + 1) for each in value])
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_statistics(value.filled(0), depth))
    if isinstance(value, Tensor):
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return as_statistics(array.tolist(), depth)
    if array.dtype.kind == "c":
        if (array.imag != 0)[np.isfinite(array)].any():
            raise TypeError("they are complex")
        array = np.where(np.isfinite(array), array.real, np.nan)
    if array.dtype.kind in "mMV":
        raise TypeError(f"their dtype is {array.dtype}")
    return array.astype(np.float64)
