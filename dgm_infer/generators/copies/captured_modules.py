"""Substitute working copies for the modules that a function closes over.

`lambda z: model(z, label)` cannot be copied, and calling it in train mode would overwrite the
model's batch statistics. So the modules that it calls are found, and for the length of each call
they take on the attributes of a copy, much as in `torch.func.functional_call`.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import jit, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from dgm_infer.generators.copies.placement import Placement, working_copy
from dgm_infer.jit.torch_internals import with_cloned_buffers


class CapturedModules:
    """The modules that the working copy `own` calls but does not contain, and copies of them."""

    def __init__(self, own: nn.Module) -> None:
        self.modules: list[nn.Module] = []
        self._states: list[dict[str, Any]] = []
        self._known = {id(part): part for part in own.modules()}

    @contextmanager
    def substituted(self) -> Iterator[None]:
        """While this lasts, calling a captured module runs its copy."""
        with ExitStack() as stack:
            for module, state in zip(self.modules, self._states, strict=True):
                _swap(module, state, stack)
            yield

    def add(self, module: nn.Module, placement: Placement) -> None:
        """Note that `module` is captured, and copy it to `placement`."""
        duplicate = working_copy(module, placement)
        self._known |= {id(part): part for part in (module, *duplicate.modules())}
        self.modules.append(module)
        alike = type(duplicate) is type(module)  # Wrappers and traces copy to other classes.
        self._states.append(vars(duplicate) if alike else vars(module) | {"forward": duplicate})

    @contextmanager
    def search(self, found: list[nn.Module]) -> Iterator[None]:
        """While this lasts, list in `found` the outermost new modules called, and protect them."""
        thread = threading.get_ident()
        seen = dict(self._known)

        def notice(module: nn.Module, inputs: object) -> None:
            if threading.get_ident() != thread or id(module) in seen:
                return
            found.append(module)
            for part in module.modules():
                seen[id(part)] = part
                if isinstance(part, jit.ScriptModule):
                    stack.callback(setattr, part, "training", part.training)
                    part.training = False
                else:
                    _swap(part, with_cloned_buffers(part) | {"training": False}, stack)

        with ExitStack() as stack, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*global hooks")
            stack.enter_context(register_module_forward_pre_hook(notice))
            yield


def _swap(module: nn.Module, state: dict[str, Any], stack: ExitStack) -> None:
    stack.callback(object.__setattr__, module, "__dict__", vars(module))
    object.__setattr__(module, "__dict__", state)
