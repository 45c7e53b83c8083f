"""Read what a NumPy simulator returned, without changing its meaning."""

from typing import Any

import numpy as np

from dgm_infer.arrays import as_array


def as_statistics(value: Any) -> np.ndarray:
    """A float64 copy, which is NaN where `value` is masked, `None` or pandas' `NA`.

    Raises `TypeError` or `ValueError` for anything but real numbers.

    >>> as_statistics([np.ma.masked_values([1, -999], -999), (None, 2 + 0j)]).tolist()
    [[1.0, nan], [nan, 2.0]]
    """
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        return np.array(value, dtype=np.float64)
    array = as_array(value)
    if array.dtype.kind != "c":
        return array
    if (array.imag != 0)[np.isfinite(array)].any():
        raise TypeError("they are complex")
    return np.where(np.isfinite(array), array.real, np.nan)
