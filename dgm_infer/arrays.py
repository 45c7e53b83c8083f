"""Read the numbers that users pass: tensors, arrays, data frames, and lists of any of them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.errors import ModelError

MAX_ENTRIES = 2**29  # 4 GiB in float64.
MAX_NESTING = 32  # The deepest that lists may be nested.


def as_numbers(name: str, value: Any, *, may_be_complex: bool = False) -> Tensor:
    """A copy of `value` on the CPU in float64, or in complex128 if complex and `may_be_complex`.

    Entries that are masked, or that are `None` or pandas' `NA`, become NaN.
    """
    try:
        if value is None:
            raise TypeError("it is None")
        array = as_array(value)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ModelError(
            f"Cannot read `{name}` ({error}). Pass a tensor, array, list or number."
        ) from error
    if array.dtype.kind == "c" and not may_be_complex:
        raise ModelError(f"`{name}` is complex. Pass real numbers.")
    return torch.from_numpy(array)


def as_array(value: Any, depth: int = 0) -> np.ndarray:
    """`value` as a float64 or complex128 array, NaN where missing. Raises NumPy's errors."""
    if isinstance(shape := getattr(value, "shape", None), tuple):
        _check_count(math.prod(shape))
    elif isinstance(value, Sequence):
        _check_count(len(value))
    if isinstance(value, Tensor):
        return _from_tensor(value)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range):
        return _from_items(value, depth)
    if value is None or type(value).__name__ == "NAType":  # pandas need not be installed.
        return np.array(np.nan)
    if getattr(value, "mode", None) in ("P", "PA"):
        raise TypeError("the picture holds indices into a palette; use its `convert` method first")
    if hasattr(value, "toarray"):
        raise TypeError("it is sparse, and its gaps could be zeros or missing; use `toarray()`")
    if hasattr(value, "unmasked") and hasattr(value, "mask"):  # Astropy's masked arrays.
        value = np.ma.masked_array(np.asarray(value.unmasked), value.mask)
    if isinstance(value, np.ma.MaskedArray):
        known = ~np.ma.getmaskarray(value)
        values = as_array(np.asarray(value.data)[known], depth)
        filled = np.full(value.shape, np.nan, values.dtype)
        filled[known] = values
        return filled
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        raise TypeError("it holds dates or durations, without a unit; divide by one first")
    if len(array.dtype.names or ()) > 1:
        raise TypeError(f"it holds records, of dtype {array.dtype}; pick their fields first")
    if array.dtype.kind == "O" and array.ndim:
        items = _from_items(list(array.flat), depth)
        return items.reshape(array.shape + items.shape[1:])
    return np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def _from_tensor(tensor: Tensor) -> np.ndarray:
    if isinstance(tensor, torch.masked.MaskedTensor):
        known = tensor.get_mask().cpu().numpy()
        return np.where(known, _from_tensor(tensor.get_data()), np.nan)
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return np.array(tensor.detach().cpu().to(dtype).numpy(force=True), order="C")


def _from_items(items: Sequence[Any], depth: int) -> np.ndarray:
    if all(type(item) in (float, int, bool) for item in items):
        return np.array(items, dtype=np.float64)
    if depth == MAX_NESTING:
        raise ValueError(f"its lists are nested over {MAX_NESTING} deep")
    first = as_array(items[0], depth + 1)
    _check_count(len(items) * first.size)
    arrays = [first, *(as_array(item, depth + 1) for item in list(items)[1:])]
    if any(array.shape != first.shape for array in arrays):
        raise ValueError("its rows differ in shape; pad them with NaN")
    return np.stack(arrays)


def _check_count(count: int) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(f"it has {count:,} entries, past the limit of {MAX_ENTRIES:,}")
