"""Samplers as plain data, for files."""

import hashlib
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.samplers.gradient_free import Blocks
from dgm_infer.samplers.settings import Sampler


def digest(*tensors: Tensor) -> str:
    """A hash of their shapes and values."""
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(f"{list(tensor.shape)}".encode())
        found.update(tensor.detach().cpu().double().nan_to_num(1e300).numpy().tobytes())
    return found.hexdigest()


def described(sampler: Sampler) -> dict[str, Any]:
    """Its class and arguments. A function, array or distribution is only identified."""
    if isinstance(sampler, Blocks):
        pairs = [[None if k is ... else list(k), described(each)] for k, each in sampler.samplers]
        return {"class": "Blocks", "samplers": pairs}
    arguments = {f.name: _plain(getattr(sampler, f.name)) for f in fields(sampler) if f.init}
    return {"class": type(sampler).__name__} | arguments


def _plain(value: Any) -> Any:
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


def rebuilt(description: dict[str, Any]) -> Sampler:
    """The inverse, with defaults for the arguments that were only identified."""
    arguments = {k: v for k, v in description.items() if not isinstance(v, dict)}
    if (name := arguments.pop("class")) == "Blocks":
        pairs = arguments["samplers"]
        members: Any = {... if k is None else tuple(k): rebuilt(each) for k, each in pairs}
        return Blocks(members)
    return _kinds(Sampler)[name](**arguments)


def _kinds(base: type[Sampler]) -> dict[str, type[Sampler]]:
    below = {k: v for kind in base.__subclasses__() for k, v in _kinds(kind).items()}
    return below | {base.__name__: base}
