"""Set aside PyTorch's ambient settings where they would change a model's answers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from dgm_infer.generators.copies.float32_precision import full_float32_precision
from dgm_infer.jit.torch_internals import may_have_compiled_code

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def plain_execution() -> Iterator[None]:
    """Run models as written and at full precision. Every setting is restored afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.jit.optimized_execution(False))
        # With a thread for each device, a graph that spans two would add gradients in any order.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        for device in AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if may_have_compiled_code():  # Setting the stance would load it, which is slow.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Fused transformer layers run only without gradients, so a point would have two energies.
        attention = torch.backends.mha
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        stack.enter_context(full_float32_precision())
        yield


@contextmanager
def derivatives_enabled() -> Iterator[None]:
    """As `plain_execution`, with gradients on even under a caller's `no_grad` or inference mode."""
    with plain_execution(), torch.enable_grad():
        yield
