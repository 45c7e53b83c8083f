"""The states of kernels and adapters as plain data, under the names of their fields, and back.

A file names no class. Stored values are laid over a blank state that the kernel makes.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.samplers.base import Sampler
from dgm_infer.samplers.chains import Chains
from dgm_infer.targets.base import Target

ALIGNMENT = 16  # Entries.
VIEW = "#view"  # The key that marks a tensor's layout.
ON_CPU = "#cpu"  # The key that marks a tensor that is not on the run's device.


def stored_chains(chains: Chains, with_tuning: bool) -> dict[str, Any]:
    """What a checkpoint keeps of one group of problems."""
    return {
        "problems": chains.indices,
        "position": chains.kernel.position(chains.state),
        "state": chains.state,
        "tuning": chains.tuning if with_tuning else None,
    }


def restore_chains(
    sampler: Sampler,
    target: Target,
    stored: dict[str, Any],
    ranks: ProcessGroup,
    started: Chains | None,
) -> Chains:
    """The chains that were `stored`. What that lacks comes from `started`, or else is blank."""
    kernel = started.kernel if started else sampler.build(target.only(stored["problems"]))
    blank = started.state if started else kernel.init(stored["position"])
    chains = Chains(sampler, kernel, _overlaid(blank, stored["state"]), ranks)
    chains.tuning = _overlaid(chains.tuning, stored["tuning"])
    return chains


def encoded(value: Any, device: torch.device) -> Any:
    """Dicts, lists, tensors and plain values, from the records of a run on `device`."""
    if isinstance(value, Tensor):
        return _with_layout(value) if value.device == device else {ON_CPU: _with_layout(value)}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: encoded(each, device) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [encoded(each, device) for each in value]
    if getattr(value, "is_constant", False):  # The blank state has it too.
        return None
    if not isinstance(value, int | float | str | None):
        raise ModelError(
            f"A checkpoint cannot store the {type(value).__name__} in this sampler's state. Keep "
            "to tensors, numbers and strings, in lists, dicts, named tuples and dataclasses."
        )
    return value


def _with_layout(tensor: Tensor) -> Any:
    """A tensor keeps its layout in memory, on which the rounding of a sum can depend."""
    lead = tensor.storage_offset() % ALIGNMENT
    if not tensor.numel() or (tensor.is_contiguous() and not lead):
        return tensor
    extent = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    flat = tensor.as_strided((lead + extent,), (1,), tensor.storage_offset() - lead)
    return {VIEW: [flat, list(tensor.shape), list(tensor.stride()), lead]}


def decoded(stored: Any, device: torch.device) -> Any:
    """What `encoded` gave, with each tensor in its layout and on its device again."""
    if isinstance(stored, Tensor):
        return stored.to(device)
    if isinstance(stored, list):
        return [decoded(each, device) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if ON_CPU in stored:
        return decoded(stored[ON_CPU], torch.device("cpu"))
    if VIEW in stored:
        flat, *layout = stored[VIEW]
        return flat.to(device).as_strided(*layout)
    return {key: decoded(each, device) for key, each in stored.items()}


def _overlaid(blank: Any, stored: Any) -> Any:
    """The record `blank`, with the `stored` values in it. A dataclass is changed in place."""
    if stored is None:
        return blank
    if isinstance(stored, list):
        is_alike = isinstance(blank, list | tuple) and len(blank) == len(stored)
        items = list(map(_overlaid, blank if is_alike else [None] * len(stored), stored))
        return getattr(blank, "_make", tuple)(items) if isinstance(blank, tuple) else items
    if not isinstance(stored, dict) or blank is None:
        return stored
    if isinstance(blank, dict):
        return blank | {key: _overlaid(blank.get(key), each) for key, each in stored.items()}
    values = {name: _overlaid(getattr(blank, name), each) for name, each in stored.items()}
    if isinstance(blank, tuple):
        return blank._replace(**values)  # type: ignore[attr-defined]
    for name, value in values.items():
        object.__setattr__(blank, name, value)
    return blank
