"""The special functions of the normal distribution, with their tails right on any device.

MPS has no `ndtri`, has `erfcx` only from torch 2.11, and has computed `erfc` as `1 - erf`, which is
zero past 3.9. So on any device but the CPU and CUDA, they are computed on the CPU.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from dgm_infer.jit.torch_internals import without_function_modes


def _on_any_device(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def call(values: Tensor) -> Tensor:
        if values.is_cpu or values.is_cuda:
            return function(values)
        with without_function_modes():  # `Conversion` would move the values back.
            return function(values.cpu()).to(values.device)

    return call


erfc = _on_any_device(torch.erfc)
erfcx = _on_any_device(torch.special.erfcx)
ndtri = _on_any_device(torch.special.ndtri)
