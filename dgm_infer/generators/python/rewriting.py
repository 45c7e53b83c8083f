"""Rewrite, as it runs, what `vmap` or autograd would refuse in a function of one draw.

| As written | Runs as |
| --- | --- |
| `torch.tensor([a, b])` | `torch.stack` |
| NumPy's arrays and elementwise functions | Torch's |
| `values[k]`, for an integer input `k` | `index_select` |
| `torch.zeros(n)`, which is then written to | A tensor for each draw |
| `x[t] = ...` | Rows that are stacked later |
| `x[x < 0] = 0` | `torch.where` |
| `if a > 0` | Every branch, and then `torch.where` |
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dgm_infer.generators.copies.guard import is_branching_check, is_close
from dgm_infer.generators.python.numpy_functions import (
    Varying,
    as_plain,
    as_tensor,
    as_varying,
    has_varying,
)
from dgm_infer.generators.python.rows import Rows
from dgm_infer.jit.torch_internals import VALIDATION_NAME
from dgm_infer.jit.trees import tree_leaves, tree_map

MOST_PATHS = 16  # Through a function's branches, each of which is run for every draw.
LITERALS = {torch.tensor, torch.as_tensor, torch.asarray}
BLANKS = {
    torch.zeros, torch.ones, torch.empty, torch.full, torch.eye, torch.zeros_like, torch.ones_like,
    torch.empty_like, torch.full_like, Tensor.clone,
}  # fmt: skip
OF_LAYOUT = {"shape", "dtype", "device", "ndim", "__len__", "size", "dim"}
OUT_OF_TORCH = {"__float__", "__array__", "numpy"}


class TooManyPaths(RuntimeError):
    """A function branches on its inputs too often for every path to be run."""


def rewritten(
    function: Callable[..., Any],
    *,
    branches: bool = False,
    writes: bool = False,
    rows: bool = False,
) -> Callable[..., Any]:
    """`function` of nested tensors, with the rewrites.

    Args:
        branches: Whether to take every branch of an `if`, as a batch must.
        writes: Whether each draw gets its own copy of a tensor that the function makes.
        rows: Whether to keep written `Rows` apart. The caller must check that this changes nothing.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if (like := next((x for x in tensors if x.is_floating_point()), None)) is None:
            like = torch.zeros((), device=tensors[0].device if tensors else "cpu")
        waiting: list[list[bool]] = [[]]
        merged = None
        for _ in range(MOST_PATHS):
            with _Rewrites(like, waiting.pop() if branches else None, writes, rows) as run:
                output = function(*tree_map(as_varying, args), **tree_map(as_varying, kwargs))
            if run.rows is not None:
                output = tree_map(run.rows.whole, output)
            output = tree_map(as_plain, output)
            if not run.conditions:
                return output
            merged = output if merged is None else _where(run.conditions, output, merged)
            waiting += run.untaken
            if not waiting:
                return merged
        raise TooManyPaths(f"it has over {MOST_PATHS} paths through its branches")

    return call


def _where(conditions: list[Tensor], chosen: Any, other: Any) -> Any:
    holds = reduce(torch.logical_and, conditions)

    def merge(first: Tensor, second: Tensor) -> Tensor:
        if first.shape != second.shape:
            raise RuntimeError("its branches give outputs of different shapes")
        return torch.where(holds, first, second)

    return tree_map(merge, chosen, other)


class _Rewrites(TorchFunctionMode):
    """One run, whose first branches go by `decisions` and whose later ones are all false.

    Attributes:
        conditions: For each branch, whether a draw would go the way that this run went.
        untaken: The `decisions` of the runs that part from this one after its own.
    """

    def __init__(
        self, like: Tensor, decisions: list[bool] | None, writes: bool, rows: bool
    ) -> None:
        super().__init__()
        self.rows = Rows() if rows else None
        self._like, self._decisions, self._writes = like, decisions, writes
        self.conditions: list[Tensor] = []
        self.untaken: list[list[bool]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        if (rows := self.rows) is not None and not _is_of_layout(func):
            if name == "__setitem__" and rows.write(*args):
                return None
            if name == "__getitem__" and (row := rows.read(*args)) is not None:
                return row
            args, options = tree_map(rows.whole, (args, options))
        if args and isinstance(args[0], Varying):
            if name == "__bool__" and self._decisions is not None:
                if is_branching_check():
                    return bool(getattr(as_plain(args[0]), VALIDATION_NAME)())
                return self._branch(args[0], self._decisions)
            if name in OUT_OF_TORCH:
                return func(as_plain(args[0].detach().cpu()), *args[1:], **options)
            if name == VALIDATION_NAME:  # It is of the whole batch, and so no branch.
                return as_plain(func(*args))
        if func in LITERALS and args and has_varying(args[0]):
            value = self._stacked(args[0])
            return value.to(options["dtype"]) if options.get("dtype") else value
        if func is torch.isclose:
            return is_close(*args, **options)
        if name == "__getitem__" and has_varying(args[1]):
            return _selected(*args)
        value = func(*args, **options)
        if (func in BLANKS or func in LITERALS) and not isinstance(value, Varying):
            return self._own(value, "dtype" in options)
        return value

    def _branch(self, value: Tensor, decisions: list[bool]) -> bool:
        if len(self.conditions) == len(decisions):
            if len(decisions) == MOST_PATHS:
                raise TooManyPaths(f"it branches over {MOST_PATHS} times")
            self.untaken.append([*decisions, True])
            decisions.append(False)
        decision = decisions[len(self.conditions)]
        value = as_plain(value).reshape(())
        holds = value if value.dtype == torch.bool else value != 0
        self.conditions.append(holds if decision else ~holds)
        return decision

    def _stacked(self, rows: Any) -> Tensor:
        if isinstance(rows, list | tuple):
            return torch.stack([self._stacked(each) for each in rows])
        return as_tensor(rows, self._like) * 1

    def _own(self, made: Tensor, has_dtype: bool) -> Tensor:
        """A new tensor in the inputs' precision, so that writing to it loses no digits."""
        if not made.is_floating_point():
            return made
        like = self._like
        made = made.to(like.device, made.dtype if has_dtype else like.dtype)
        return as_varying(made + like.new_zeros((), dtype=made.dtype)) if self._writes else made


def _is_of_layout(func: Any) -> bool:
    """Whether `func` reads no values. A property's getter has its name on its `__self__`."""
    return any(
        getattr(x, "__name__", "") in OF_LAYOUT for x in (func, getattr(func, "__self__", 0))
    )


def _selected(values: Tensor, index: Any) -> Tensor:
    """`values[index]`. `vmap` refuses a single integer that differs between draws."""
    parts = list(index) if isinstance(index, tuple) else [index]
    for place in reversed(range(len(parts))):
        each = parts[place]
        is_integer = isinstance(each, Varying) and not each.ndim and each.dtype == torch.int64
        later = parts[place + 1 :]
        if is_integer and all(x is not None and x is not ... for x in parts[:place]):
            axis = place
        elif is_integer and all(x is not None and x is not ... for x in later):
            axis = values.ndim - 1 - len(later)
        else:
            continue
        each = torch.where(each < 0, each + values.shape[axis], each)
        values = values.index_select(axis, each[None]).squeeze(axis)
        del parts[place]
    return values[tuple(parts)]
