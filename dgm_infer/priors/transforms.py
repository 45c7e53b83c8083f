"""Apply the transforms of a `TransformedDistribution` without losing its tails.

Powers, logarithms and logits magnify the rounding of a number near 0 or 1. So they are applied to
a `Scaled` or an `Odds`. Any other transform, or one that overrides torch's, is called as it is.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import logsigmoid

from dgm_infer.priors.overrides import overridden, torch_class
from dgm_infer.priors.tails import Number, Odds, Scaled, fraction, plain

Step = Callable[[Number], Number]
METHODS = ("__call__", "_call", "_inv_call", "_inverse", "inv")
_Inverse = type(dist.ExpTransform().inv)
_KINDS: dict[type, str] = {
    dist.ExpTransform: "exp",
    dist.SigmoidTransform: "sigmoid",
    dist.PowerTransform: "power",
    dist.AffineTransform: "affine",
    dist.SoftplusTransform: "softplus",
    dist.TanhTransform: "tanh",
    dist.ComposeTransform: "compose",
}
_INVERSES = {"exp": "log", "sigmoid": "logit"}
MAGNIFYING = {"power", "log", "logit"}


def kind_of(transform: dist.Transform) -> str | None:
    """A name for what it computes, if that is certain."""
    if overridden(transform, METHODS):
        return None
    if torch_class(transform) is _Inverse:
        return _INVERSES.get(kind_of(transform.inv) or "")
    return _KINDS.get(torch_class(transform))


def flattened(transforms: Sequence[dist.Transform]) -> list[dist.Transform]:
    """With each composition replaced by its parts."""
    parts: list[dist.Transform] = []
    for each in transforms:
        is_composed = isinstance(each, dist.ComposeTransform) and kind_of(each) == "compose"
        parts += flattened(vars(each)["parts"]) if is_composed else [each]
    return parts


def step_for(transform: dist.Transform) -> Step:
    """A closure, because a transform that caches or holds weak references resists copying."""
    kind = kind_of(transform)

    def step(x: Number) -> Number:
        if isinstance(x, Odds) and kind in MAGNIFYING:
            if kind == "logit":
                return x.logit
            if kind == "log":
                return logsigmoid(x.logit)
            x = Scaled.exp(logsigmoid(x.logit))
        if isinstance(x, Scaled):
            if kind == "log":
                return x.log()
            if kind == "logit":
                return x.log() - torch.log1p(-fraction(x.value()))
            if isinstance(transform, dist.PowerTransform) and kind:
                return x.power(transform.exponent)
        if isinstance(transform, dist.AffineTransform) and kind:
            return _affine(x, transform)
        if kind == "exp":
            return Scaled.exp(plain(x))
        return Odds(plain(x)) if kind == "sigmoid" else transform(plain(x))

    return step


def _affine(x: Number, transform: dist.AffineTransform) -> Number:
    loc, scale = transform.loc, transform.scale
    if isinstance(x, Tensor):
        return transform(x)
    if isinstance(x, Odds) and is_reflection(transform):
        return Odds(-x.logit)
    if isinstance(x, Scaled) and is_number(loc, 0):
        return x.times(scale)
    return transform(x.value())


def is_reflection(transform: dist.Transform) -> bool:
    """Whether it is `1 - x`."""
    if not isinstance(transform, dist.AffineTransform) or not kind_of(transform):
        return False
    return is_number(transform.loc, 1) and is_number(transform.scale, -1)


def is_number(value: Tensor | float | None, number: float) -> bool:
    """Whether `value` is that Python number. A tensor is not read, since it may be batched."""
    return not isinstance(value, Tensor) and value == number
