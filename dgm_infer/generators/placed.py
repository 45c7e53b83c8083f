"""Run a model on a chosen device and dtype, whatever it closes over or casts to."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from dgm_infer.errors import ModelError
from dgm_infer.generators.borrowing import StandIns
from dgm_infer.generators.placement import Placement, tensors_of

Output = TypeVar("Output")
CASTS = (Tensor.float, Tensor.double, Tensor.half, Tensor.bfloat16)
MAX_SEARCHES = 32


class Placed(Generic[Output]):
    """A working copy, made to run at `placement`.

    Modules that it closes over are replaced by copies. If the first call shows bare tensors to be
    elsewhere, or casts to another dtype, they are converted operation by operation.

    Attributes:
        foreign: The tensors that it closes over and that may be elsewhere.
        convert: Whether each operation is converted.
    """

    example_output: Output

    def __init__(self, module: nn.Module, placement: Placement, example: Tensor) -> None:
        self.module, self.placement = module, placement
        self._function: Callable[[Tensor], Output] = module
        self.stand_ins = StandIns(module)
        with torch.no_grad():
            watcher = self._first_call(example)
            borrowed = [tensor for each in self.stand_ins.modules for tensor in tensors_of(each)]
            self.foreign, self.convert = watcher.foreign + borrowed, False
            try:
                alike = _alike(self(example.clone()), self.example_output)
            except (RuntimeError, ModelError):
                alike = False
        self.convert = watcher.saw_inference or not alike

    def __call__(self, inputs: Tensor) -> Output:
        if not self.convert and not self.stand_ins.modules:
            return self._function(inputs)
        return self.running(self._function)(inputs)

    def running(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A part of the module, made to run as the whole does."""

        def call(*arguments: Tensor) -> Any:
            conversion = _Convert(self.placement) if self.convert else nullcontext()
            with self.stand_ins.in_place(), conversion:
                return function(*arguments)

        return call

    def repair_in_place(self, example: Tensor) -> None:
        """Run in-place operations out of place, if they overwrite what autograd needs.

        A model that was trained can still have such steps after its last layer.
        """
        inputs = example.clone().requires_grad_()
        try:
            torch.autograd.grad(tree_leaves(self(inputs))[0].sum(), inputs)
        except Exception as error:  # Any other failure is the probe's to explain.
            if "inplace operation" in str(error):
                self._function = torch.func.functionalize(self.module)

    def _first_call(self, example: Tensor) -> "_Convert":
        """Borrow until the call succeeds: a module in the wrong dtype hides those after it."""
        for _ in range(MAX_SEARCHES):
            found: list[nn.Module] = []
            succeeded = False
            try:
                with self.stand_ins.search(found):
                    watcher, succeeded = self._watched(example), True
            except Exception:
                if not found:
                    raise
            if not found:
                return watcher
            for module in found:
                self.stand_ins.borrow(module, self.placement)
            if succeeded:
                break
        return self._watched(example)

    def _watched(self, example: Tensor) -> "_Convert":
        with self.stand_ins.in_place(), _Convert(self.placement) as watcher:
            self.example_output = self.module(example.clone())
        return watcher


class _Convert(TorchFunctionMode):
    """Moves every tensor that an operation reads, and notes where they were."""

    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self.placement = placement
        self.foreign: list[Tensor] = []
        self.saw_inference = False

    def _put(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._put(item) for item in value)
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return self.placement.dtype
        if not isinstance(value, Tensor):
            return value
        moved = self.placement.put(value)
        if moved is not value and value.ndim:
            self.foreign.append(value)
        if moved.is_inference():  # Autograd refuses to save these.
            self.saw_inference, moved = True, moved.clone()
        return moved

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in CASTS or (func is Tensor.type and len(args) > 1 and "Float" in str(args[1])):
            return args[0].to(*self.placement)
        name = getattr(func, "__name__", "")
        # The target of an in-place operation must stay the tensor that the caller holds.
        kept = int(name == "__setitem__" or (name.endswith("_") and not name.endswith("__")))
        options = {key: self._put(value) for key, value in (kwargs or {}).items()}
        device = self.placement.device.type
        narrowing = torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if narrowing else nullcontext():
            return func(*args[:kept], *self._put(args[kept:]), **options)


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, Tensor):
        return a.dtype == b.dtype and torch.equal(a.nan_to_num(), b.nan_to_num())
    return True
