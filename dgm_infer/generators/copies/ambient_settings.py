"""Set aside PyTorch's ambient settings where they would change a model's answers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from dgm_infer.jit.torch_internals import may_have_compiled_code


@contextmanager
def plain_execution() -> Iterator[None]:
    """Run models as written and at full precision. Every setting is restored afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.jit.optimized_execution(False))
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if may_have_compiled_code():  # Setting the stance would load it, which is slow.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Fused transformer layers run only without gradients, so a point would have two energies.
        attention = torch.backends.mha
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        # cuDNN's default keeps ten bits of each number, too few for a projection to converge.
        cudnn: Any = torch.backends.cudnn
        for backend in (cudnn.conv, cudnn.rnn):
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"
        yield


@contextmanager
def derivatives_enabled() -> Iterator[None]:
    """As `plain_execution`, with gradients on even under a caller's `no_grad` or inference mode."""
    with plain_execution(), torch.enable_grad():
        yield
