"""Maps from normal inputs to a distribution that is made anew for each draw.

They read no values, and so run under `vmap`. Some take more or fewer inputs than they give values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import pad

from dgm_infer.priors import discrete, formulas, transforms
from dgm_infer.priors.maps import drawn_from, family_of
from dgm_infer.priors.overrides import layers, overridden, torch_class
from dgm_infer.priors.tables.surfaces import log_gamma, logit_beta
from dgm_infer.priors.tails import Number, Odds, clamp_fraction
from dgm_infer.priors.transforms import POSITIVE, UNIT, Bounds

Surfaces = Callable[[str], Tensor]  # From "gamma" or "beta" to the coefficients of that surface.


def _one_each(prior: Any) -> tuple[int, ...]:
    return tuple(prior.batch_shape + prior.event_shape)


def _two_each(prior: Any) -> tuple[int, ...]:
    return *prior.batch_shape, 2


class Recipe(NamedTuple):
    """How to `draw` from `(prior, u, surfaces)`, and the `shape` of that `u`."""

    draw: Callable[[Any, Tensor, Surfaces], Number]
    bounds: Bounds = Bounds()
    shape: Callable[[Any], tuple[int, ...]] = _one_each


def _gamma(prior: dist.Gamma, u: Tensor, surfaces: Surfaces) -> Number:
    return formulas.gamma_from_log(log_gamma(u, prior.concentration, surfaces("gamma")), prior.rate)


def _beta(prior: dist.Beta, u: Tensor, surfaces: Surfaces) -> Number:
    shapes = torch.stack([prior.concentration1, prior.concentration0], dim=-1)
    return Odds(torch.sub(*log_gamma(u, shapes, surfaces("gamma")).unbind(-1)))


def _dirichlet(prior: dist.Dirichlet, u: Tensor, surfaces: Surfaces) -> Tensor:
    return log_gamma(u, prior.concentration, surfaces("gamma")).softmax(-1)


def _student(prior: dist.StudentT, u: Tensor, surfaces: Surfaces) -> Tensor:
    logit = logit_beta(u, prior.df / 2, surfaces("beta"))
    return formulas.student_from_logit(logit, prior.df, prior.loc, prior.scale)


def _negative_binomial(prior: dist.NegativeBinomial, u: Tensor, surfaces: Surfaces) -> Tensor:
    log_rate = log_gamma(u[..., 0], prior.total_count, surfaces("gamma")) + prior.logits
    return discrete.poisson(u[..., 1], log_rate.exp())


def _one_hot(categories: Tensor, count: int) -> Tensor:
    every = torch.arange(count, device=categories.device, dtype=categories.dtype)
    return torch.where(categories[..., None] == every, torch.ones_like(every), 0.0)


def below_diagonal(entries: Tensor, size: int) -> Tensor:
    """Matrices `(..., size, size)` with `entries` `(..., size (size - 1) / 2)` row by row."""
    places = torch.arange(size, device=entries.device)
    rows = places[:, None]
    numbers = torch.where(places < rows, rows * (rows - 1) // 2 + places + 1, 0)
    return pad(entries, (1, 0)).index_select(-1, numbers.flatten()).unflatten(-1, (size, size))


def _lkj(prior: dist.LKJCholesky, u: Tensor, surfaces: Surfaces) -> Tensor:
    """From partial correlations, which are symmetric betas (Lewandowski, Kurowicka & Joe 2009)."""
    size = prior.dim
    columns = torch.tensor([j for i in range(size) for j in range(i)], device=u.device)
    shapes = prior.concentration[..., None] + (size - 2 - columns.to(u.dtype)) / 2
    halves = below_diagonal(logit_beta(u, shapes, surfaces("beta")) / 2, size)
    log_lengths = -pad(halves.cosh().log()[..., :-1].cumsum(-1), (1, 0))
    return (halves.tanh() + torch.eye(size, device=u.device, dtype=u.dtype)) * log_lengths.exp()


def _wishart(prior: dist.Wishart, u: Tensor, surfaces: Surfaces) -> Tensor:
    """By Bartlett's decomposition."""
    size = prior.event_shape[-1]
    shapes = (prior.df[..., None] - torch.arange(size, device=u.device, dtype=u.dtype)) / 2
    diagonal = math.sqrt(2) * (log_gamma(u[..., :size], shapes, surfaces("gamma")) / 2).exp()
    root = prior.scale_tril @ (below_diagonal(u[..., size:], size) + diagonal.diag_embed())
    return root @ root.mT


def _mixture(prior: dist.MixtureSameFamily, u: Tensor, surfaces: Surfaces) -> Tensor:
    """The first input picks the component, and all components share the rest."""
    parts, probs = prior.component_distribution, prior.mixture_distribution.probs
    shape, axis = input_shape(parts), len(prior.batch_shape)
    assert shape is not None
    shared = u[..., 1:].reshape(*shape[:axis], 1, *shape[axis + 1 :])
    values = drawn(parts, shared.expand(shape), surfaces)
    is_chosen = _one_hot(discrete.categorical(u[..., 0], probs), probs.shape[-1]) > 0
    return values.where(is_chosen[(..., *[None] * len(prior.event_shape))], 0.0).sum(axis)


def _mixture_shape(prior: dist.MixtureSameFamily) -> tuple[int, ...]:
    shape = input_shape(prior.component_distribution) or ()
    return *prior.batch_shape, 1 + math.prod(shape[len(prior.batch_shape) + 1 :])


def _triangle(diagonal: int) -> Callable[[Any], tuple[int, ...]]:
    return lambda x: (*x.batch_shape, x.event_shape[0] * (x.event_shape[0] + diagonal) // 2)


RECIPES: dict[type, Recipe] = {
    **dict.fromkeys((dist.Gamma, dist.Chi2), Recipe(_gamma, POSITIVE)),
    dist.Beta: Recipe(_beta, UNIT, _two_each),
    dist.Dirichlet: Recipe(_dirichlet, UNIT),
    dist.StudentT: Recipe(_student),
    dist.LKJCholesky: Recipe(_lkj, shape=_triangle(-1)),
    dist.Wishart: Recipe(_wishart, shape=_triangle(1)),
    dist.MixtureSameFamily: Recipe(_mixture, shape=_mixture_shape),
    dist.Poisson: Recipe(lambda x, u, _: discrete.poisson(u, x.rate)),
    dist.Binomial: Recipe(lambda x, u, _: discrete.binomial(u, x.total_count.to(u), x.probs)),
    dist.Geometric: Recipe(lambda x, u, _: discrete.geometric(u, x.probs)),
    dist.NegativeBinomial: Recipe(_negative_binomial, shape=_two_each),
    dist.OneHotCategorical: Recipe(
        lambda x, u, _: _one_hot(discrete.categorical(u, x.probs), x.event_shape[0]),
        shape=lambda x: tuple(x.batch_shape),
    ),
}
_BY_FORMULA = Recipe(lambda x, u, _: drawn_from(x, u))  # type: ignore[arg-type, return-value]
_BY_ICDF = Recipe(lambda x, u, _: x.icdf(clamp_fraction(formulas.cdf(u))))


def _recipe_for(prior: dist.Distribution) -> Recipe | None:
    if overridden(prior, ["icdf"]) and not prior.event_shape:
        return _BY_ICDF
    if family_of(prior) is not None:
        return _BY_FORMULA
    if isinstance(prior, dist.MixtureSameFamily) and not input_shape(prior.component_distribution):
        return None
    has_icdf = type(prior).icdf not in (dist.Distribution.icdf, dist.TransformedDistribution.icdf)
    return RECIPES.get(torch_class(prior), _BY_ICDF if has_icdf else None)


def read_as_torch_classes(prior: dist.Distribution) -> list[dist.Distribution]:
    """The distributions within `prior` that `drawn` would take for those of torch's own classes."""
    found = []
    for layer in layers(prior):
        if (recipe := _recipe_for(layer)) is not _BY_ICDF:
            found.append(layer)
        if isinstance(layer, dist.MixtureSameFamily):
            found += read_as_torch_classes(layer.component_distribution)
        if recipe is not None:
            break
    return found


def input_shape(prior: dist.Distribution) -> tuple[int, ...] | None:
    """The shape of the inputs that `drawn` takes, or `None` if it cannot draw from `prior`."""
    shapes = (recipe.shape(each) for each in layers(prior) if (recipe := _recipe_for(each)))
    return next(shapes, None)


def drawn(prior: dist.Distribution, u: Tensor, surfaces: Surfaces) -> Tensor:
    """A draw of `prior` from normals `u`. A category is a float."""
    outer: list[dist.Transform] = []
    for layer in layers(prior):
        if (recipe := _recipe_for(layer)) is _BY_FORMULA:
            return recipe.draw(prior, u, surfaces)  # type: ignore[return-value]
        if recipe is not None:
            finish = transforms.chained(recipe.bounds, outer, is_fixed=False)
            return finish(recipe.draw(layer, u, surfaces))
        outer = transforms.applied_by(layer) + outer
    raise TypeError(f"a {type(prior).__name__} has no map from normal inputs")
