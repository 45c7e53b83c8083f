"""What must be the same for two runs to be one: before and after a break, or on two ranks."""

from typing import Any

import torch
from torch import Tensor

from dgm_infer.inference.plan import Plan
from dgm_infer.samplers.serialisation import digest

SAMPLED = 256  # The entries that are kept of each tensor of a model's fingerprint.


def identity_of(plan: Plan, init: Tensor | None, **options: Any) -> dict[str, Any]:
    """A run's data, model and settings as plain data, under the names that an error would use."""
    target = plan.target
    known = []
    for index, each in (pair for x in target.metadata.each_part for pair in x.known.items()):
        noise = each.rows[:0] if each.noise is None else each.noise
        known += [each.rows + index, each.values, noise]
    model = []
    for values in target.fingerprint():
        real = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
        model.append(real.flatten().cpu().double()[:: 1 + real.numel() // SAMPLED])
    settings = {
        "sampler": plan.sampler.serialised(),
        "chains": plan.size.chains,
        "warmup": plan.size.warmup,
        "draws": None if plan.sampler.is_markov_chain else plan.size.draws,  # A chain can go on.
        "init": None if init is None else digest(init)[:12],
        "compile": plan.request.compile,
        "dtype": str(target.placement.dtype),
        "device": target.placement.device.type,
    }
    return {"data": digest(*known), "inputs": target.input_dim, "model": model} | settings | options


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first way in which two identities differ, beyond rounding of the model's values."""
    if ours["data"] != theirs["data"]:
        return "other data (`observed`, `mask` or `noise`)"
    for name in ("dtype", "device", "init"):  # These change the model's values too.
        if ours[name] != theirs[name]:
            return f"another `{name}`: {theirs[name]} against {ours[name]}"
    a, b = ours["model"], theirs["model"]
    share = 1e-5 if "32" in ours["dtype"] else 1e-9
    alike = ours["inputs"] == theirs["inputs"] and [x.shape for x in a] == [y.shape for y in b]
    if not alike or not all(_near(x, y, share) for x, y in zip(a, b, strict=True)):
        return "another model, operator or likelihood"
    for name in ours:
        if name != "model" and ours[name] != theirs.get(name):
            return f"another `{name}`: {theirs.get(name)} against {ours[name]}"
    return None


def _near(a: Tensor, b: Tensor, share: float) -> bool:
    return torch.allclose(a, b, 0, share * float(a.nan_to_num(0, 0, 0).norm()), equal_nan=True)
