"""Convert a model's tensors and casts, operation by operation, to where the model is to run."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dgm_infer.generators.copies.placement import WIDE, Placement
from dgm_infer.jit.trees import tree_leaves

CASTS = {
    "float": torch.float32,
    "double": torch.float64,
    "half": torch.float16,
    "bfloat16": torch.bfloat16,
    "cfloat": torch.complex64,
    "cdouble": torch.complex128,
}
# These take only the shape or the dtype of their second tensor.
LIKE_ANOTHER = ("to", "type_as", "view_as", "reshape_as", "expand_as")
_IS_PAUSED = ContextVar("is_paused", default=False)


@contextmanager
def without_conversion() -> Iterator[None]:
    """While this lasts, every `Conversion` leaves tensors where they are."""
    token = _IS_PAUSED.set(True)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


class Conversion(TorchFunctionMode):
    """Converts every tensor that an operation reads to `placement`, and notes which needed it.

    Args:
        keeps_float64: Whether float64 is left as it is in a float32 run. An operation that mixes
            the two precisions then works in float64.

    Attributes:
        foreign: The tensors with at least one axis that had another device or dtype.
        has_moved: Whether any tensor was converted, scalars included.
        saw_inference: Whether any tensor was made under `torch.inference_mode`.
        asks_for_float64: Whether the model named float64 in a cast or a `dtype` argument.
    """

    def __init__(self, placement: Placement, keeps_float64: bool = False) -> None:
        super().__init__()
        self.placement, self._keeps_float64 = placement, keeps_float64
        self.foreign: list[Tensor] = []
        self.has_moved = False
        self.saw_inference = False
        self.asks_for_float64 = False

    def _placement_for(self, dtype: torch.dtype, usual: Placement) -> Placement:
        return (
            usual._replace(dtype=torch.float64) if self._keeps_float64 and dtype in WIDE else usual
        )

    def _put(self, value: Any, placement: Placement) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._put(item, placement) for item in value)
        if isinstance(value, torch.dtype):
            self.asks_for_float64 |= value in WIDE
            return self._placement_for(value, self.placement).dtype_for(value)
        if not isinstance(value, Tensor):
            return value
        moved = self._placement_for(value.dtype, placement).put(value)
        if moved is not value:
            self.has_moved = True
            if value.ndim:
                self.foreign.append(value)
        if moved.is_inference():  # Autograd refuses to save these.
            self.saw_inference = True
            moved = moved.clone()
        return moved

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if _IS_PAUSED.get():
            return func(*args, **(kwargs or {}))
        placement = self.placement
        name = getattr(func, "__name__", "")
        if (dtype := _named_by_cast(func, args)) is not None:
            return args[0].to(placement.device, self._put(dtype, placement))
        if self._keeps_float64 and name not in LIKE_ANOTHER:
            tensors = (x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor))
            if any(x.dtype in WIDE and x.ndim for x in tensors):
                placement = placement._replace(dtype=torch.float64)
        # The target of an in-place operation must stay the tensor that the caller holds.
        kept = int(name == "__setitem__" or (name.endswith("_") and not name.endswith("__")))
        if kept and args and isinstance(args[0], Tensor) and args[0].dtype not in WIDE:
            placement = self.placement
        options = {key: self._put(value, placement) for key, value in (kwargs or {}).items()}
        device = placement.device.type
        narrowing = torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if narrowing else nullcontext():
            return func(*args[:kept], *self._put(args[kept:], placement), **options)


def _named_by_cast(func: Any, args: tuple[Any, ...]) -> torch.dtype | None:
    """The dtype of a cast such as `x.double()` or `x.type(torch.FloatTensor)`."""
    if func is Tensor.type and len(args) > 1:
        kinds = {"Float": torch.float32, "Double": torch.float64, "Half": torch.float16}
        return next((dtype for word, dtype in kinds.items() if word in str(args[1])), None)
    if func is Tensor.to and any(each is float for each in args[1:]):
        return torch.float64
    return CASTS.get(getattr(func, "__name__", ""))
