"""The changing part of a run, as plain data and back.

It is restored onto the objects that the same start has just made, so that a file names no class.
An object takes part by listing attributes in `saved`. Anything else is left as the start made it.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

ALIGNMENT = 16  # Entries.


def captured(value: Any) -> Any:
    """Tensors keep their layout in memory, on which the rounding of a sum can depend."""
    if isinstance(value, Tensor):
        lead = value.storage_offset() % ALIGNMENT
        if not value.numel() or (value.is_contiguous() and not lead):
            return value
        extent = 1 + sum(
            (n - 1) * step for n, step in zip(value.shape, value.stride(), strict=True)
        )
        flat = value.as_strided((lead + extent,), (1,), value.storage_offset() - lead)
        return {"view": [flat, list(value.shape), list(value.stride()), lead]}
    if isinstance(value, list | tuple):
        return [captured(each) for each in value]
    if hasattr(value, "saved"):
        return attributes(value, value.saved)
    return value if isinstance(value, int | float | str) else None


def attributes(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    """Those of `owner`, captured."""
    return {name: captured(getattr(owner, name)) for name in names}


def restored(like: Any, stored: Any, device: Any) -> Any:
    """`like`, with what was captured. New tensors go where `like`'s are, else to `device`."""
    device = like.device if isinstance(like, Tensor) else device
    if isinstance(stored, Tensor):
        return stored.to(device)
    if isinstance(stored, dict) and "view" in stored:
        flat, *layout = stored["view"]
        return flat.to(device).as_strided(*layout)
    if isinstance(stored, dict):
        for name, each in stored.items():
            setattr(like, name, restored(getattr(like, name), each, device))
        return like
    if not isinstance(stored, list):
        return like if stored is None else stored
    models = like if like is not None and len(like) == len(stored) else [None] * len(stored)
    items = [restored(*pair, device) for pair in zip(models, stored, strict=True)]
    return getattr(like, "_make", tuple)(items) if isinstance(like, tuple) else items
