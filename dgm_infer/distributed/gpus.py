"""Which of its machine's GPUs a rank takes."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from dgm_infer.devices import device_module, device_properties


def own_gpu(kind: str) -> torch.device:
    """The device of this `kind`, such as `"cuda"`, that belongs to this rank."""
    module = device_module(torch.device(kind))
    current = getattr(module, "current_device", int)
    index = int(os.environ["LOCAL_RANK"]) if "LOCAL_RANK" in os.environ else current()
    return torch.device(kind, index % max(1, getattr(module, "device_count", int)()))


@contextmanager
def as_current(device: torch.device) -> Iterator[None]:
    """While this lasts, what names only the kind of `device`, as `x.cuda()` does, goes to it."""
    module = device_module(device)
    if device.type == "cpu" or not hasattr(module, "set_device"):
        yield
        return
    before = module.current_device()
    module.set_device(device.index)
    try:
        yield
    finally:
        module.set_device(before)


def hardware_name(device: torch.device) -> str:
    """The same text in all processes that use one GPU, whichever GPUs each of them can see."""
    return f"{platform.node()} {getattr(device_properties(device), 'uuid', device)}"
