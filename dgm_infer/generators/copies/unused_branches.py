"""Keep a NaN that a model discards out of the model's derivatives.

`torch.where(x > 0, x.sqrt(), 0)` is finite for negative `x`, but autograd multiplies the unused
branch's NaN slope by zero and gets NaN. Here an elementwise operation passes no derivative through
the entries at which it is not finite. Its values are as they were.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

OPERATORS = {
    "__pow__": "pow",
    "__rpow__": "pow",
    "__truediv__": "div",
    "__rtruediv__": "div",
    "__rdiv__": "div",
    "__mul__": "mul",
    "__rmul__": "mul",
}
# Their slopes are finite whatever they are given, or they only choose between their arguments.
HARMLESS = {"add", "sub", "rsub", "neg", "where", "clone", "masked_fill", "nan_to_num"}
ROOTS = {"sqrt", "pow", "hypot"}  # They are finite at zero, where their slopes may not be.
# Elementwise functions that ATen does not tag as such under these names.
ALIASES = {
    "arccos", "arccosh", "arcsin", "arctanh", "divide", "float_power", "multiply", "special_erfinv",
    "special_gammaln", "special_log1p", "special_logit", "special_ndtri", "special_xlogy",
    "true_divide",
}  # fmt: skip


@cache
def _is_elementwise(name: str) -> bool:
    if name in HARMLESS or name.endswith("_") or not name:
        return False
    packet = getattr(torch.ops.aten, name, None)
    overloads = [getattr(packet, each) for each in getattr(packet, "overloads", list)()]
    return name in ALIASES or any(torch.Tag.pointwise in each.tags for each in overloads)


class FiniteDerivatives(TorchFunctionMode):
    """While this lasts, entries that are NaN or infinite have zero derivatives."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        name = OPERATORS.get(name, name)
        value = func(*args, **options)
        if not torch.is_grad_enabled() or "out" in options or options.get("inplace"):
            return value
        if not (_is_elementwise(name) and _is_real(value)):
            return value
        is_regular = value.detach().abs() < torch.inf
        if name in ROOTS and not _is_whole_power(func, args):
            is_regular = is_regular & (value != 0)
        given = [x.where(is_regular, x.detach()) if _is_real(x) else x for x in args]
        return func(*given, **options).to(value.dtype)


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _is_whole_power(func: Any, args: tuple[Any, ...]) -> bool:
    """Whether the call is like `x ** 2`, which is smooth at zero."""
    is_plain = func.__name__ in ("pow", "__pow__") and len(args) == 2
    return is_plain and isinstance(args[1], int | float) and args[1] >= 1
