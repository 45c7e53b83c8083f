"""A tensor on which NumPy's functions and operators run as torch's, and so keep the gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.jit.trees import tree_leaves, tree_map

RENAMED = {"equal": "eq", "power": "pow", "rint": "round", "invert": "bitwise_not"}
FUNCTIONS: dict[Any, Callable[..., Tensor]] = {
    **{getattr(np, k): getattr(torch, k) for k in ("sum", "mean", "stack", "concatenate", "where")},
    np.clip: torch.clamp,
    np.outer: lambda a, b: a.reshape(-1, 1) * b.flatten(),
    np.dot: lambda a, b: (
        torch.tensordot(a, b, ([-1], [-min(2, b.ndim)])) if a.ndim * b.ndim else a * b
    ),
    np.cumsum: lambda a, axis=None: a.flatten().cumsum(0) if axis is None else a.cumsum(axis),
}


class Varying(Tensor):
    """A tensor that depends on a model's inputs. So does whatever is computed from it."""

    __pandas_priority__ = 5000  # A series then leaves an operator to this class.

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        value = Tensor.__torch_function__(func, (), args, kwargs)
        if isinstance(value, tuple | list) and not isinstance(value, torch.Size):
            return type(value)([as_varying(each) for each in value])
        return as_varying(value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name = RENAMED.get(ufunc.__name__, ufunc.__name__)
        function = getattr(torch.special, name, None) or getattr(torch, name, None)
        if function is None or method != "__call__" or options:
            return getattr(ufunc, method)(
                *tree_map(_as_array, given), **tree_map(_as_array, options)
            )
        return function(*(as_tensor(each, self) for each in given))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func not in FUNCTIONS or set(kwargs) - {"axis"}:
            return func(*tree_map(_as_array, args), **tree_map(_as_array, kwargs))
        is_with_axis = func in (np.sum, np.mean, np.stack, np.concatenate, np.cumsum)
        count = 1 if is_with_axis else len(args)
        tensors = tree_map(lambda each: as_tensor(each, self), args[:count])
        return FUNCTIONS[func](*tensors, *args[count:], **kwargs)


def _alias(tensor: Tensor, kind: type[Tensor]) -> Tensor:
    """As `as_subclass`, whose alias a recording would miss and so take for a constant."""
    alias = Tensor.__torch_function__(torch.ops.aten.alias.default, (), (tensor,))
    alias.__class__ = kind
    return alias


def as_varying(value: Any) -> Any:
    """A tensor as a `Varying`. Anything else stays as it is."""
    is_plain = isinstance(value, Tensor) and not isinstance(value, Varying)
    return _alias(value, Varying) if is_plain else value


def as_plain(value: Any) -> Any:
    """A `Varying` as a plain tensor. Anything else stays as it is."""
    return _alias(value, Tensor) if isinstance(value, Varying) else value


def _taking_arrays(name: str) -> Callable[[Varying, Any], Any]:
    def operator(self: Varying, other: Any) -> Any:
        is_array = hasattr(other, "__array__") and not isinstance(other, Tensor)
        return getattr(Tensor, name)(self, as_tensor(other, self) if is_array else other)

    return operator


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Varying, _method, _taking_arrays(_method))


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A number, an array or a series as a tensor that can be combined with `like`."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    is_real = array.dtype.kind in "fiu" and like.is_floating_point()
    dtype = like.dtype if is_real else None
    return torch.tensor(array.tolist(), dtype=dtype, device=like.device)


def has_varying(tree: Any) -> bool:
    """Whether any leaf of nested lists and tuples depends on the inputs."""
    return any(isinstance(each, Varying) for each in tree_leaves(tree))


def _as_array(value: Any) -> Any:
    return as_plain(value.detach().cpu()).numpy() if isinstance(value, Tensor) else value
