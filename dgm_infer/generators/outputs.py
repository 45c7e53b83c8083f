"""Name what a decoder returns: a tensor, tuple, dict, wrapper object or distribution."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.generators.readings import current_reading
from dgm_infer.jit.trace import is_watched
from dgm_infer.priors.overrides import (
    DENSITY,
    described,
    layers,
    overridden,
    torch_class,
    without_independent,
)

# The first of these that is present is the output `x`.
MAIN_OUTPUT_NAMES = (
    "x", "reconstruction", "recon_x", "sample", "image", "images", "output", "logits", "mean", "mu",
    "loc",
)  # fmt: skip
# For each name of a spread, how to turn it into a standard deviation.
TO_STANDARD_DEVIATION: dict[str, Callable[[Tensor], Tensor]] = {
    **dict.fromkeys(("scale", "std", "stddev", "sd", "sigma"), lambda value: value),
    **dict.fromkeys(("var", "variance"), torch.sqrt),
    **dict.fromkeys(("log_scale", "log_std", "log_sigma"), torch.exp),
    **dict.fromkeys(("log_var", "logvar", "log_variance"), lambda value: (value / 2).exp()),
}


def named_outputs(returned: Any, rows: int) -> dict[str, Tensor]:
    """The tensors `(rows, ...)` in what a decoder `returned` for `rows` latents, by name.

    `x` is the main output. `noise` is its standard deviation, where a name makes that certain.
    The second item of a tuple might also be a variance, so it is only offered, as `scale`.
    """
    fields = _fields(returned)
    tensors = {str(k): v for k, v in fields.items() if isinstance(v, Tensor) and k != "noise"}
    named = {name: value for name, value in tensors.items() if value.shape[:1] == (rows,)}
    if not named:
        shapes = ", ".join(str(tuple(value.shape)) for value in tensors.values())
        raise ModelError(
            f"The decoder returned {shapes or type(returned).__name__} for {rows} latents. It "
            "must return a tensor with a row for each, alone or in a tuple, dict or object: "
            "wrap it in a function that does."
        )
    main = next((name for name in MAIN_OUTPUT_NAMES if name in named), None)
    if main is None and len(named) > 1:
        return named
    named["x"] = named[main or next(iter(named))]
    for name in (name for name in TO_STANDARD_DEVIATION if name in tensors):
        if (spread := _expanded_like(tensors[name], named["x"])) is not None:
            named[name] = spread
            if hasattr(returned, "_asdict") or not isinstance(returned, tuple | list):
                named["noise"] = TO_STANDARD_DEVIATION[name](spread)
        else:
            named.pop(name, None)
    return named


def with_distributions_read(returned: Any, latents: Tensor) -> Any:
    """What a decoder `returned` for `latents`, with the current reading of any distributions.

    A lone Normal or Bernoulli stays, since `named_outputs` gives its parameters.
    """
    reading = current_reading()
    if isinstance(returned, dist.Distribution):
        inner = without_independent(returned)
        if isinstance(inner, dist.Bernoulli):
            reading.note_logits()
        if isinstance(inner, dist.Normal | dist.Bernoulli):
            return returned
        returned = {"x": returned}
    if not isinstance(returned, Mapping):
        return returned
    data = reading.own | {k: x.expand(len(latents), *x.shape) for k, x in reading.shared.items()}
    read = {}
    for name, each in returned.items():
        if isinstance(each, dist.Distribution):
            if each.batch_shape[:1] != (len(latents),):
                raise ModelError(
                    f"The decoder returned a {type(each).__name__} of batch shape "
                    f"{tuple(each.batch_shape)} for {len(latents)} latents, and it needs a row for "
                    "each. For a normalising flow, pass its map from latents, such as "
                    "`lambda z: flow().transform.inv(z)`."
                )
            read[name] = reading(name, each, data, latents)
    return {**returned, **read} if read else returned


class AmbiguousAxis(Exception):
    """A vector is as long as both the batch and the output, so it could belong to either."""


def _expanded_like(spread: Tensor, mean: Tensor) -> Tensor | None:
    """`spread` in the shape of `mean`, if it has one value for all, each row, or each entry."""
    if spread.shape == mean.shape[:1] and mean.ndim > 1:
        if len(mean) == mean.shape[-1] > 1:
            raise AmbiguousAxis
        spread = spread.view(-1, *[1] * (mean.ndim - 1))
    sizes = zip(reversed(spread.shape), reversed(mean.shape), strict=False)
    fits = spread.ndim <= mean.ndim and all(own in (1, size) for own, size in sizes)
    return spread.expand_as(mean) if fits else None


def _fields(returned: Any) -> Mapping[str, Any]:
    if isinstance(returned, Tensor):
        return {"x": returned}
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, dist.Distribution):
        return _parameters(returned)
    if hasattr(returned, "_asdict"):
        return returned._asdict()
    if isinstance(returned, tuple | list):
        return dict(zip(("x", "scale"), returned, strict=False))
    names = getattr(returned, "__dict__", None) or getattr(returned, "__slots__", ())
    return {name: getattr(returned, name, None) for name in names}


def _keeps_torch_density(distribution: dist.Distribution) -> bool:
    """Whether a subclass's total log density is that of torch's class, as a sum over pixels is."""
    if "support" in overridden(distribution):
        return False
    if torch.is_grad_enabled() or is_watched():  # It was compared on the model's first call.
        return True
    inner, parent = layers(distribution)[-1], torch_class(distribution)
    if isinstance(inner, dist.Normal):
        values = [inner.loc + distance * inner.scale for distance in (0.0, 1.0, -3.0, 8.0, -30.0)]
    else:
        values = [torch.full_like(inner.mean, outcome) for outcome in (0.0, 1.0)]
    try:
        own = [distribution.log_prob(each).sum() for each in values]
        parents = [parent.log_prob(distribution, each).sum() for each in values]  # type: ignore[attr-defined]
    except Exception:  # It takes other arguments, or other values.
        return False
    return torch.allclose(torch.stack(own), torch.stack(parents), 1e-4, 1e-4, equal_nan=True)


def _parameters(distribution: dist.Distribution) -> Mapping[str, Tensor]:
    is_read = isinstance(distribution, dist.Independent | dist.Normal | dist.Bernoulli)
    if is_read and overridden(distribution, DENSITY) and not _keeps_torch_density(distribution):
        raise ModelError(
            f"The decoder returned {described(distribution)}; only torch's own Normal and "
            "Bernoulli are read. Return one of those if it is the same distribution. Otherwise "
            "return its parameters and pass a `likelihood` function."
        )
    if isinstance(distribution, dist.Independent):
        return _parameters(distribution.base_dist)
    if isinstance(distribution, dist.Normal):
        return {"x": distribution.loc, "scale": distribution.scale}
    if isinstance(distribution, dist.Bernoulli):
        return {"logits": distribution.logits}
    raise ModelError(
        f"The network returned a {type(distribution).__name__} distribution. Return a tensor."
    )
