"""Every private name of torch that the package uses, since any release may remove one.

If one that recording needs is absent, it is listed in `MISSING`, and runs use plain eager torch.
"""

import ctypes
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

MISSING: list[str] = []


def _find(name: str, otherwise: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        MISSING.append(name.replace(":", "."))
        return otherwise


_DispatchMode = _find("torch.utils._python_dispatch:TorchDispatchMode")
_pop_mode = _find("torch.utils._python_dispatch:_pop_mode_temporarily")
without_function_modes = _find("torch:_C.DisableTorchFunction", nullcontext)
current_mode = _find("torch.utils._python_dispatch:_get_current_dispatch_mode", lambda: None)
# Callers are right, though slower, if they assume that `vmap` or `grad` is active.
may_be_in_transform = _find("torch:_C._are_functorch_transforms_active", lambda: True)
_find("torch:ops.aten.add.Tensor._schema.is_mutable")  # For `is_in_place`.
DECOMPOSITIONS = _find("torch._decomp:decomposition_table", {})
UNSAFE_VIEW = _find("torch:ops.aten._unsafe_view.default")
# Operations that give nothing, but may raise.
CHECKS = {
    _find(f"torch:ops.aten.{name}")
    for name in ("_linalg_check_errors.default", "_assert_async.default", "_assert_async.msg")
}
if torch.backends.mkldnn.is_available():
    pack_weights = _find("torch:ops.mkldnn._reorder_linear_weight")
    packed_linear = _find("torch:ops.mkldnn._linear_pointwise.default")

# These are only compared with other names, so nothing raises if torch drops them.
CAST_NAME, UNSAFE_VIEW_NAME = "_to_copy", "_unsafe_view"
VALIDATION_NAME = "_is_all_true"  # What `torch.distributions` calls on the outcome of a check.
GAMMA_SAMPLER_NAME = "_standard_gamma"
MODULE_REGISTRIES = ("_modules", "_parameters", "_buffers")
TRANSFORM_METHODS = ("_call", "_inv_call", "_inverse")


class OperationWatcher(_DispatchMode or TorchFunctionMode):  # type: ignore[misc]
    """While it is entered, each of torch's operations is passed to `on_operation` to be run.

    Without dispatch modes it sees torch's Python functions instead, which is enough for counting.
    """

    def on_operation(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _intercept(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.on_operation(func, args, kwargs or {})

    if _DispatchMode:
        __torch_dispatch__ = _intercept
    else:
        __torch_function__ = _intercept

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # `torch.compile` is off in a run, and skipping it takes a second's import.


@contextmanager
def unwatched() -> Iterator[None]:
    """Suspend the innermost `OperationWatcher`, and every `TorchFunctionMode`."""
    with _pop_mode(), without_function_modes():
        yield


def is_in_place(operation: Any) -> bool:
    """Whether an ATen operation writes to one of its arguments."""
    return operation._schema.is_mutable


def compile_graph(module: fx.GraphModule, examples: list[Tensor]) -> Callable[..., Any]:
    """Compile with Inductor, which keeps its own cache on disk. Raises if that is not possible."""
    return pkgutil.resolve_name("torch._inductor:compile")(module, examples)  # A slow import.


def flop_formulas() -> dict[Any, Callable[..., int]]:
    """For each product-like operation, a function that counts its arithmetic."""
    try:  # Imported here because it takes a second, which `--help` should not wait for.
        return pkgutil.resolve_name("torch.utils.flop_counter:flop_registry")
    except (ImportError, AttributeError):
        return {}


def openmp_entry() -> int | None:
    """The address of `GOMP_parallel` in torch's OpenMP runtime. GCC's and LLVM's both have it."""
    try:
        extension = ctypes.CDLL(pkgutil.resolve_name("torch._C:__file__"))
        return ctypes.cast(extension.GOMP_parallel, ctypes.c_void_p).value
    except (ImportError, AttributeError, OSError):
        return None


@contextmanager
def reporting_no_cudnn_tf32() -> Iterator[None]:
    """While this lasts, `cudnn.allow_tf32` and `cudnn.flags` read the old switch as off."""
    switch = vars(type(torch.backends.cudnn)).get("allow_tf32")
    with ExitStack() as stack:
        for owner, name in ((torch._C, "_get_cudnn_allow_tf32"), (switch, "getter")):
            if hasattr(owner, name):
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, lambda: False)
        yield


def may_have_compiled_code() -> bool:
    """Whether `torch.compile` has been loaded in this process."""
    return sys.modules.get("torch._dynamo") is not None


def uncompiled(module: nn.Module) -> nn.Module | None:
    """The module inside a `torch.compile` wrapper, or `None` if `module` is no such wrapper."""
    return dict(module.named_children()).get("_orig_mod")


def with_cloned_buffers(module: nn.Module) -> dict[str, Any]:
    """The attributes of `module`, with copies of its own buffers."""
    buffers = vars(module).get("_buffers", {})
    return vars(module) | {
        "_buffers": {k: v if v is None else v.clone() for k, v in buffers.items()}
    }


def validates_by_default() -> bool:
    """The last value given to `Distribution.set_default_validate_args`."""
    return getattr(Distribution, "_validate_args", __debug__)


def finish_copy(duplicate: object) -> None:
    """Stop a shallow copy validating, or pointing to the inverse of the original transform."""
    attributes = vars(duplicate)
    if isinstance(duplicate, Distribution):
        attributes["_validate_args"] = False
    elif isinstance(duplicate, Transform) and not isinstance(attributes.get("_inv"), Transform):
        attributes["_inv"] = None  # It was a weak reference.


def was_given_probs(distribution: Distribution) -> bool:
    """Whether a `Categorical` was made from `probs`, and not from `logits`."""
    attributes = vars(distribution)
    return "probs" in attributes and attributes.get("_param") is attributes["probs"]


def defining_module(node: object) -> str:
    """The name of the Python module whose `autograd.Function` made a graph's `node`, if known."""
    return getattr(getattr(node, "_forward_cls", None), "__module__", "")
