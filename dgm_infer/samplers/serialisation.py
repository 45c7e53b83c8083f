"""A sampler's settings as plain data, for files."""

import hashlib
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution


def digest(*tensors: Tensor) -> str:
    """A hash of the tensors' shapes and values."""
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(f"{list(tensor.shape)}".encode())
        found.update(tensor.detach().cpu().double().nan_to_num(1e300).numpy().tobytes())
    return found.hexdigest()


def serialised_setting(value: Any) -> Any:
    """A setting as plain data. Of a function, module or array, only what identifies it is kept."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        return list(value)
    if isinstance(value, Distribution):
        return {"identity": digest(value.mean, value.variance)}
    if isinstance(value, nn.Module):
        return {"identity": digest(*value.state_dict().values())}
    if callable(value):
        return {"identity": getattr(value, "__qualname__", type(value).__name__)}
    return {"identity": digest(torch.as_tensor(value, device="cpu"))}
