"""A copy of a user's module on a chosen device and dtype."""

import copy
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from dgm_infer.devices import has_float64
from dgm_infer.errors import ModelError
from dgm_infer.jit.torch_internals import MODULE_REGISTRIES, uncompiled

Module = TypeVar("Module", bound=nn.Module)
CPU = torch.device("cpu")
WIDE = (torch.float64, torch.complex128)


class Placement(NamedTuple):
    """Where, and in what precision, a computation runs."""

    device: torch.device
    dtype: torch.dtype

    def dtype_for(self, own: torch.dtype) -> torch.dtype:
        """A real or complex dtype in this precision. Integers and booleans keep their type."""
        if own.is_complex:
            return self.dtype.to_complex()
        return self.dtype if own.is_floating_point else own

    def put(self, tensor: Tensor) -> Tensor:
        """`tensor` on this device, in the dtype that `dtype_for` gives."""
        dtype = self.dtype_for(tensor.dtype)
        # Under `vmap` even an idle `to` makes a new tensor, which no output would depend on.
        if (tensor.device, tensor.dtype) == (self.device, dtype):
            return tensor
        if tensor.dtype in WIDE:  # Narrowed where it is, as the other device may lack float64.
            return tensor.to(dtype).to(self.device)
        return tensor.to(self.device).to(dtype)

    def widest(self) -> "Placement":
        """The same device in float64, or in float32 if it has no float64."""
        return Placement(self.device, torch.float64 if has_float64(self.device) else torch.float32)

    def in_other_precision(self) -> "Placement | None":
        """float32 for float64 and the reverse, or `None` where the device has only float32."""
        other = self._replace(dtype=torch.float32) if self.dtype in WIDE else self.widest()
        return None if other == self else other


class Freezable(nn.Module):
    """A module that has a faster way to run, once its weights can no longer change."""

    def freeze(self, running: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
        """Switch to the faster way. Any function that it compiles must be wrapped in `running`."""
        raise NotImplementedError


def placement_of(tensors: list[Tensor]) -> Placement:
    """The first accelerator among `tensors`, in its widest dtype if any of them is float64."""
    device = next((t.device for t in tensors if t.device.type != "cpu"), CPU)
    placement = Placement(device, torch.float32)
    return placement.widest() if any(t.dtype in WIDE for t in tensors) else placement


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers of `module`."""
    return list(chain(module.parameters(), module.buffers()))


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside `torch.compile` and data-parallel wrappers, which refuse transforms."""
    if isinstance(module, DataParallel | DistributedDataParallel):
        return unwrapped(module.module)
    inner = uncompiled(module)
    return module if inner is None else unwrapped(inner)


def working_copy(module: Module, placement: Placement) -> Module:
    """A frozen copy in evaluation mode. Later changes to either leave the other alone."""
    try:
        duplicate = _copy(module, {})
    except Exception:
        try:
            duplicate = _copy(module, _uncopyable(module))
        except Exception as error:
            raise ModelError(
                f"The model cannot be copied ({error}). Sampling works on a copy, so remove "
                "what `copy.deepcopy(model)` refuses."
            ) from error
    for tensor in tensors_of(duplicate):
        tensor.detach_()
    if any(tensor.is_complex() for tensor in tensors_of(duplicate)):
        for tensor in tensors_of(duplicate):  # `Module.to` would drop the imaginary parts.
            tensor.data = placement.put(tensor)
        return duplicate.eval()
    for part in duplicate.modules():
        if isinstance(part, torch.jit.ScriptModule):  # `to` cannot take its copy to every device.
            for name, tensor in part.named_parameters(recurse=False, remove_duplicate=False):
                setattr(part, name, nn.Parameter(placement.put(tensor), requires_grad=False))
    # diffusers' own `to` logs a warning on every cast, even an idle one.
    owner = next(kind for kind in type(duplicate).__mro__ if "to" in vars(kind))
    is_diffusers = owner.__module__.startswith("diffusers.")
    move = nn.Module.to if is_diffusers else type(duplicate).to
    move(duplicate, placement.device, placement.dtype)
    return duplicate.eval()


def with_submodule(module: Module, name: str, submodule: nn.Module) -> Module:
    """A shallow copy of `module` in which `name` is `submodule`."""
    duplicate = copy.copy(module)
    vars(duplicate).update({k: v.copy() for k, v in vars(module).items() if isinstance(v, dict)})
    setattr(duplicate, name, submodule)
    return duplicate


def _copy(module: Module, memo: dict[int, Any]) -> Module:
    parts = list(module.modules())
    for part in parts:
        # `deepcopy` refuses tensors with a history, which weight normalisation leaves behind.
        for value in [*vars(part).values(), *part.buffers(recurse=False)]:
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    for part in reversed(parts):
        if unwrapped(part) is not part:
            memo[id(part)] = copy.deepcopy(unwrapped(part), memo)
    with torch.no_grad():  # TorchScript would otherwise record the copy as an operation.
        return copy.deepcopy(module, memo)


def _uncopyable(module: nn.Module) -> dict[int, Any]:
    """Attributes such as locks, loggers and open files, which the copy may share."""
    shared = {}
    for part in module.modules():
        for name, value in vars(part).items():
            if name not in MODULE_REGISTRIES:
                try:
                    copy.deepcopy(value, {id(each): each for each in module.modules()})
                except Exception:
                    shared[id(value)] = value
    return shared
