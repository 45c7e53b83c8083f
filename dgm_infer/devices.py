"""What a device has and lacks: float64, memory, and the work that it takes to fill it."""

from typing import Any

import torch
from torch import Tensor

CPU_CALL_BYTES = 8192  # What a core processes in the time of one call's overhead.
# The same for each of a GPU's multiprocessors, from 10 µs a launch and 6 GB/s of bandwidth each.
MULTIPROCESSOR_CALL_BYTES = 2**16
USUAL_MULTIPROCESSORS = 16  # For a GPU that does not say, such as Apple's.


def has_float64(device: torch.device) -> bool:
    """Whether `device` can hold float64. Apple's GPUs cannot."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def syncs_are_dear(device: torch.device) -> bool:
    """Whether reading a value on the host stalls a queue of work on `device`."""
    return device.type != "cpu"


def call_bytes(device: torch.device) -> int:
    """The bytes that `device` processes in the time that it takes to call one operation."""
    if device.type == "cpu":
        return CPU_CALL_BYTES
    count = getattr(device_properties(device), "multi_processor_count", USUAL_MULTIPROCESSORS)
    return MULTIPROCESSOR_CALL_BYTES * count


def total_memory(device: torch.device) -> int | None:
    """The bytes of a GPU's memory. `None` for the CPU, and for a device that does not say."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return getattr(device_properties(device), "total_memory", None)


def sent(on_host: Tensor, device: torch.device) -> Tensor:
    """A CPU tensor on `device`, without waiting for its queue where that is safe.

    CUDA stages the bytes before it returns. MPS reads them later, when they may have been freed.
    """
    return on_host.to(device, non_blocking=device.type == "cuda")


def device_module(device: torch.device) -> Any:
    """The module that manages this kind of device, such as `torch.cuda`, or `None`."""
    return getattr(torch, device.type, None)


def device_properties(device: torch.device) -> Any:
    """What torch knows of a GPU, such as its `total_memory`, or `None`."""
    read = getattr(device_module(device), "get_device_properties", None)
    return read(device) if read else None


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether `device` multiplies in bfloat16 by instructions of its own."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    has_instructions = any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return has_instructions and bool(torch.backends.mkldnn.enabled)
