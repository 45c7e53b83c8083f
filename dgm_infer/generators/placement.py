"""Run a user's model on a chosen device and dtype without changing it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dgm_infer.errors import ModelError

Module = TypeVar("Module", bound=nn.Module)
Output = TypeVar("Output")
CPU = torch.device("cpu")


class Placement(NamedTuple):
    """Where, and in what precision, a computation runs."""

    device: torch.device
    dtype: torch.dtype

    def put(self, tensor: Tensor) -> Tensor:
        """Move `tensor` here. Integers and booleans keep their type."""
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    def widest(self) -> "Placement":
        """The same device in float64, where it has that."""
        return Placement(self.device, torch.float32 if self.device.type == "mps" else torch.float64)


def placement_of(tensors: list[Tensor]) -> Placement:
    """The first accelerator among `tensors`, in float64 if any of them is, else in float32."""
    device = next((t.device for t in tensors if t.device.type != "cpu"), CPU)
    wide = any(t.dtype == torch.float64 for t in tensors)
    return Placement(device, torch.float64 if wide else torch.float32)


def tensors_of(module: nn.Module) -> list[Tensor]:
    """Parameters and buffers."""
    return list(chain(module.parameters(), module.buffers()))


def working_copy(module: Module, placement: Placement) -> Module:
    """A frozen copy in evaluation mode. Later changes to either leave the other alone."""
    # `deepcopy` refuses tensors with a history, which weight normalisation leaves behind.
    memo = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    try:
        duplicate = copy.deepcopy(module, memo)
    except Exception as error:
        raise ModelError(
            f"The model cannot be copied ({error}). Put it in evaluation mode and wrap it in a "
            "function, as in `lambda z: model(z)`, which is used without a copy."
        ) from error
    for tensor in tensors_of(duplicate):
        tensor.requires_grad_(False)
    return duplicate.to(placement.device, placement.dtype).eval()


class _Convert(TorchFunctionMode):
    """Moves every tensor that an operation reads, and notes where they were."""

    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self.placement = placement
        self.foreign: list[Tensor] = []

    def _put(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._put(item) for item in value)
        if not isinstance(value, Tensor):
            return value
        moved = self.placement.put(value)
        if moved is not value and value.ndim:
            self.foreign.append(value)
        return moved

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.float or func is Tensor.double:
            return self.placement.put(func(args[0]) if not args[0].is_floating_point() else args[0])
        name = getattr(func, "__name__", "")
        # The target of an in-place operation must stay the tensor that the caller holds.
        kept = int(name == "__setitem__" or (name.endswith("_") and not name.endswith("__")))
        options = {key: self._put(value) for key, value in (kwargs or {}).items()}
        return func(*args[:kept], *self._put(args[kept:]), **options)


class Placed(Generic[Output]):
    """A function of a tensor, made to run at `placement`.

    A closure over weights cannot be copied and moved as a module can. When the first call
    shows such weights to be elsewhere, they are converted operation by operation.
    """

    def __init__(
        self, function: Callable[[Tensor], Output], placement: Placement, example: Tensor
    ) -> None:
        self.function, self.placement = function, placement
        with torch.no_grad(), _Convert(placement) as watcher:
            self.example_output = function(example.clone())
        self.foreign = watcher.foreign
        try:
            with torch.no_grad():
                direct = function(example.clone())
            self.convert = not _alike(direct, self.example_output)
        except (RuntimeError, ModelError):
            self.convert = True

    def __call__(self, inputs: Tensor) -> Output:
        if not self.convert:
            return self.function(inputs)
        with _Convert(self.placement):
            return self.function(inputs)


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, Tensor):
        return a.dtype == b.dtype and torch.equal(a.nan_to_num(), b.nan_to_num())
    return True


@contextmanager
def derivatives_enabled() -> Iterator[None]:
    """Undo a caller's `no_grad`, or `inference_mode`, under which derivatives are zero."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
