"""Maps from standard-normal inputs to `torch.distributions`.

A scalar map is the quantile function at Φ(u). Written that way it breaks once Φ(u) rounds to
one, near u = 5 in float32, so each is rearranged to use whichever tail probability is small.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.generators.quantile_table import QuantileTable, log_gamma_table, logit_beta_table

ROOT_TWO = math.sqrt(2)


def _cdf(u: Tensor) -> Tensor:
    return torch.erfc(-u / ROOT_TWO) / 2


def _side(u: Tensor) -> Tensor:
    """The sign, but 1 at zero, so that `u * _side(u)` has a slope there."""
    return 1 - 2 * (u < 0).to(u.dtype)


def _log_cdf(u: Tensor) -> Tensor:
    # `torch.special.log_ndtr` has no batching rule, so `vmap` would loop over it.
    low, high = torch.where(u < 0, u, 0), torch.where(u < 0, 0, u)
    below = torch.log(torch.special.erfcx(-low / ROOT_TWO) / 2) - low.square() / 2
    return torch.where(u < 0, below, torch.log1p(-_cdf(-high)))


def _uniform(u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.where(u < 0, low + (high - low) * _cdf(u), high - (high - low) * _cdf(-u))


def _laplace(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    side = _side(u)
    return loc - scale * side * (math.log(2) + _log_cdf(-u * side))


def _cauchy(u: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    tail = _cdf(-u * _side(u))
    return loc + scale * torch.sin(math.pi / 2 * torch.erf(u / ROOT_TWO)) / (math.pi * tail).sin()


def _half_cauchy(u: Tensor, scale: Tensor) -> Tensor:
    return scale * torch.sin(math.pi / 2 * _cdf(u)) / torch.sin(math.pi / 2 * _cdf(-u))


def _multivariate_normal(u: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
    return loc + torch.einsum("...ij,...j->...i", scale_tril, u)


def _dirichlet(log_gammas: Tensor) -> Tensor:
    return log_gammas.softmax(-1)


def _half_normal(log_gamma: Tensor, scale: Tensor) -> Tensor:
    return ROOT_TWO * scale * torch.exp(log_gamma / 2)


def _student(logit: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    return loc + scale * df.sqrt() * torch.sinh(logit / 2)


# A formula, and the names of the distribution's attributes that it takes after `u`.
_FORMULAS: dict[type, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    dist.Normal: (lambda u, loc, scale: loc + scale * u, ("loc", "scale")),
    dist.LogNormal: (lambda u, loc, scale: torch.exp(loc + scale * u), ("loc", "scale")),
    dist.Uniform: (_uniform, ("low", "high")),
    dist.Exponential: (lambda u, rate: -_log_cdf(-u) / rate, ("rate",)),
    dist.Laplace: (_laplace, ("loc", "scale")),
    dist.Cauchy: (_cauchy, ("loc", "scale")),
    dist.HalfCauchy: (_half_cauchy, ("scale",)),
    dist.Gumbel: (lambda u, loc, scale: loc - scale * torch.log(-_log_cdf(u)), ("loc", "scale")),
    dist.Kumaraswamy: (
        lambda u, a, b: (-torch.expm1(_log_cdf(-u) / b)) ** (1 / a),
        ("concentration1", "concentration0"),
    ),
    dist.MultivariateNormal: (_multivariate_normal, ("loc", "scale_tril")),
    dist.LowRankMultivariateNormal: (_multivariate_normal, ("loc", "scale_tril")),
}


class NormalMap(nn.Module):
    """Inputs `(..., *shape)` through `table`, then `formula(·, *parameters)`, then `transforms`."""

    def __init__(
        self,
        shape: Sequence[int],
        formula: Callable[..., Tensor] = lambda u: u,
        *parameters: Tensor,
        table: QuantileTable | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.formula, self.table = tuple(shape), formula, table
        self.transforms: list[Callable[[Tensor], Tensor]] = []
        for index, parameter in enumerate(parameters):
            self.register_buffer(f"parameter{index}", parameter.detach().clone())

    def forward(self, u: Tensor) -> Tensor:
        parameters = (parameter.to(u.dtype) for parameter in self.buffers(recurse=False))
        value = self.formula(u if self.table is None else self.table(u), *parameters)
        for transform in self.transforms:
            value = transform(value)
        return value


def normal_map(name: str, prior: dist.Distribution) -> NormalMap:
    """The map that gives the input `name` the distribution `prior`."""
    shape = prior.batch_shape + prior.event_shape
    for kind, (formula, attributes) in _FORMULAS.items():
        if isinstance(prior, kind):
            return NormalMap(shape, formula, *(getattr(prior, each) for each in attributes))
    match prior:
        case dist.Gamma():
            table = log_gamma_table(prior.concentration)
            return NormalMap(shape, lambda y, rate: y.exp() / rate, prior.rate, table=table)
        case dist.Dirichlet():
            return NormalMap(shape, _dirichlet, table=log_gamma_table(prior.concentration))
        case dist.HalfNormal():
            table = log_gamma_table(torch.full_like(prior.scale, 0.5))
            return NormalMap(shape, _half_normal, prior.scale, table=table)
        case dist.Beta():
            table = logit_beta_table(prior.concentration1, prior.concentration0)
            return NormalMap(shape, torch.sigmoid, table=table)
        case dist.StudentT():
            table = logit_beta_table(prior.df / 2, prior.df / 2)
            return NormalMap(shape, _student, prior.df, prior.loc, prior.scale, table=table)
        case dist.Independent():
            return normal_map(name, prior.base_dist)
        case dist.TransformedDistribution():
            return _transformed(name, prior)
    raise ModelError(
        f"The input {name!r} is a {type(prior).__name__}, which has no smooth map from normal "
        "inputs here. Use a continuous distribution, such as Normal, LogNormal, Uniform, Gamma "
        "or Beta, or give a shape and transform the standard normals inside the simulator."
    )


def drawn_from(prior: dist.Distribution, u: Tensor) -> Tensor | None:
    """As `normal_map`, but differentiable in the parameters of `prior`, if it has a formula."""
    for kind, (formula, attributes) in _FORMULAS.items():
        if isinstance(prior, kind):
            return formula(u, *(getattr(prior, each).to(u) for each in attributes))
    if isinstance(prior, dist.HalfNormal):
        return -prior.scale * torch.special.ndtri(_cdf(-u) / 2)
    if not isinstance(prior, dist.Independent | dist.TransformedDistribution):
        return None
    value = drawn_from(prior.base_dist, u)
    for transform in getattr(prior, "transforms", ()) if value is not None else ():
        value = transform(value)
    return value


def _flatten(transforms: Sequence[dist.Transform]) -> list[dist.Transform]:
    return [
        part
        for each in transforms
        for part in (_flatten(each.parts) if isinstance(each, dist.ComposeTransform) else [each])
    ]


def _transformed(name: str, prior: dist.TransformedDistribution) -> NormalMap:
    base, transforms = prior.base_dist, _flatten(prior.transforms)
    result = normal_map(name, base)
    # The logit of a unit uniform is torch's way to write a logistic. That and the logarithm
    # would magnify the uniform's rounding, so they are folded into the formula.
    unit = isinstance(base, dist.Uniform) and bool(((base.low == 0) & (base.high == 1)).all())
    undone = transforms[0].inv if unit and transforms else None
    if isinstance(undone, dist.SigmoidTransform):
        result.formula, transforms = lambda u, *_: _log_cdf(u) - _log_cdf(-u), transforms[1:]
    elif isinstance(undone, dist.ExpTransform):
        result.formula, transforms = lambda u, *_: _log_cdf(u), transforms[1:]
    # Bound in a lambda, because a transform that caches or holds weak references resists copying.
    result.transforms += [lambda value, each=each: each(value) for each in transforms]
    return result
