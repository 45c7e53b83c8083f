"""Maps from standard-normal inputs to `torch.distributions`.

A scalar map is the quantile function at Φ(u): a formula, a table, or both, then any transforms.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.priors import discrete, formulas, scalars, subclasses, transforms
from dgm_infer.priors.evaluation import has_discrete_support, in_float64
from dgm_infer.priors.overrides import SAMPLING, described, layers, overridden, torch_class
from dgm_infer.priors.tables.gamma_beta import LogGamma, LogitBeta, ShapeTable
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tails import Number, Odds, to_tensor
from dgm_infer.priors.transforms import MAGNIFYING, NEGATIVE, POSITIVE, UNIT, Bounds

Formula = Callable[..., Number]
HINTS = np.linspace(-8, 8, 129)  # A subclass's density is first sought at its parent's quantiles.


class Family(NamedTuple):
    """A formula, and the names of the distribution's attributes that it takes after `u`.

    Attributes:
        scaled: A slower formula, for values that go on into a power or a logarithm.
    """

    formula: Formula
    attributes: tuple[str, ...]
    bounds: Bounds = Bounds()
    scaled: Formula | None = None


_LOCATION = ("loc", "scale")
_FAMILIES: dict[type, Family] = {
    dist.Normal: Family(formulas.normal, _LOCATION),
    dist.Uniform: Family(formulas.uniform, ("low", "high"), scaled=formulas.scaled_uniform),
    dist.Exponential: Family(
        formulas.exponential, ("rate",), POSITIVE, formulas.scaled_exponential
    ),
    dist.Laplace: Family(formulas.laplace, _LOCATION),
    dist.Cauchy: Family(formulas.cauchy, _LOCATION),
    dist.HalfCauchy: Family(formulas.half_cauchy, ("scale",), POSITIVE),
    dist.HalfNormal: Family(formulas.half_normal, ("scale",), POSITIVE),
    dist.Gumbel: Family(formulas.gumbel, _LOCATION),
    dist.Kumaraswamy: Family(formulas.kumaraswamy, ("concentration1", "concentration0"), UNIT),
    dist.Bernoulli: Family(discrete.bernoulli, ("probs",)),
    dist.Categorical: Family(discrete.categorical, ("probs",)),
    dist.MultivariateNormal: Family(formulas.multivariate_normal, ("loc", "scale_tril")),
    dist.LowRankMultivariateNormal: Family(formulas.multivariate_normal, ("loc", "scale_tril")),
}
# The base distribution and the number of transforms from which torch builds these families. A
# subclass that is built otherwise does not have the family's formula.
_BUILT_FROM: dict[type, tuple[type, int]] = {
    dist.HalfCauchy: (dist.Cauchy, 1),
    dist.HalfNormal: (dist.Normal, 1),
    dist.Gumbel: (dist.Uniform, 4),
    dist.Kumaraswamy: (dist.Uniform, 3),
}
_TABULATED = dist.Gamma, dist.Dirichlet, dist.Beta, dist.StudentT
_WRAPPERS = dist.Independent, dist.TransformedDistribution


class NormalMap(nn.Module):
    """Inputs `(..., *shape)` through `table`, then `formula(·, *parameters)`, then `finish`."""

    def __init__(
        self,
        shape: Sequence[int],
        formula: Formula = lambda u: u,
        *parameters: Tensor,
        table: nn.Module | None = None,
        finish: Callable[[Number], Tensor] = to_tensor,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.table, self.formula, self.finish = table, formula, finish
        for index, parameter in enumerate(parameters):
            self.register_buffer(f"parameter{index}", parameter.detach().clone())

    def forward(self, u: Tensor) -> Tensor:
        parameters = (parameter.to(u.dtype) for parameter in self.buffers(recurse=False))
        return self.finish(self.formula(u if self.table is None else self.table(u), *parameters))


class _Base(NamedTuple):
    """The part of a `NormalMap` that gives the innermost distribution, before any transforms."""

    formula: Formula
    parameters: Sequence[Tensor]
    bounds: Bounds = Bounds()
    table: nn.Module | None = None


def normal_map(name: str, prior: Any) -> NormalMap:
    """The map that gives the input `name` the distribution `prior`, from torch or SciPy."""
    if isinstance(prior, dist.Distribution):
        return _map(name, prior, [])
    try:
        with warnings.catch_warnings(action="ignore"):  # SciPy warns of overflow far out.
            shape, (table, formula, parameters) = scalars.from_scipy(name, prior)
    except (Untabulable, TypeError) as error:
        raise ModelError(
            f"The SciPy prior of {name!r} cannot be read: {type(error).__name__}: {error}. Pass it "
            "with valid parameters, as in `scipy.stats.gamma(2.0)`."
        ) from error
    return NormalMap(shape, formula, *parameters, table=table)


def drawn_from(prior: dist.Distribution, u: Tensor) -> Tensor | None:
    """Draws of `prior` from normals `u`, differentiable in its parameters; `None` if no formula.

    It reads no values, so it cannot tell what a subclass has changed: call `require_unchanged`.
    """
    outer: list[dist.Transform] = []
    for layer in layers(prior):
        if (family := family_of(layer)) is not None:
            base, outer = _closed_form(layer, family, outer, is_fixed=False)
            value = base.formula(u, *(each.to(u) for each in base.parameters))
            return transforms.chained(base.bounds, outer, is_fixed=False)(value)
        outer = transforms.applied_by(layer) + outer
    return None


def require_unchanged(name: str, prior: dist.Distribution) -> None:
    """Refuses a subclass that `drawn_from` would take for its parent, though it differs."""
    for layer in filter(overridden, layers(prior)):
        if not (_has_map(layer) and _matches_torch_class(name, layer)):
            raise ModelError(
                f"`{name}` gives {described(layer)}, so its parameters cannot vary here. Pass the "
                "distribution itself instead of a function, or return one of torch's own, such as "
                "a `TransformedDistribution` of a Normal."
            )


def _has_map(prior: dist.Distribution) -> bool:
    """Whether the torch class of `prior` has a formula or a ready table, or wraps another."""
    return isinstance(prior, _TABULATED + _WRAPPERS) or family_of(prior) is not None


def _map(name: str, prior: dist.Distribution, outer: list[dist.Transform]) -> NormalMap:
    """The map to `prior` followed by the transforms `outer`."""
    if not _has_map(prior) or (
        overridden(prior) and (has_discrete_support(prior) or not _matches_torch_class(name, prior))
    ):
        return _build_map(prior, _from_own_methods(name, prior), outer)
    return _map_of_torch_class(name, prior, outer)


def _map_of_torch_class(name: str, prior: Any, outer: list[dist.Transform]) -> NormalMap:
    """The map to `prior` followed by `outer`, ignoring what a subclass has overridden."""
    if (base := _tabulated_family(prior)) is not None:
        return _build_map(prior, base, outer)
    if (family := family_of(prior)) is not None:
        return _build_map(prior, *_closed_form(prior, family, outer, is_fixed=True))
    return _map(name, prior.base_dist, transforms.applied_by(prior) + outer)


def _build_map(prior: dist.Distribution, base: _Base, outer: list[dist.Transform]) -> NormalMap:
    shape = prior.batch_shape + prior.event_shape
    finish = transforms.chained(base.bounds, outer, is_fixed=True)
    return NormalMap(shape, base.formula, *base.parameters, table=base.table, finish=finish)


def family_of(prior: Any) -> Family | None:
    """The formula for the torch class of `prior`, if that has one."""
    kind = torch_class(prior)
    if kind in _BUILT_FROM:
        built = torch_class(prior.base_dist), len(prior.transforms)
        if built != _BUILT_FROM[kind] or overridden(prior.base_dist, ("log_prob", *SAMPLING)):
            return None
    return _FAMILIES.get(kind)


def _closed_form(
    prior: Any, family: Family, outer: list[dist.Transform], is_fixed: bool
) -> tuple[_Base, list[dist.Transform]]:
    """The base, and the transforms not folded into it. Parameters are read only if `is_fixed`."""
    kinds = [transforms.kind_of(each) for each in outer]
    parameters = [getattr(prior, each) for each in family.attributes]
    formula = family.scaled if family.scaled and MAGNIFYING.intersection(kinds) else family.formula
    if not isinstance(prior, dist.Uniform) or not outer:
        return _Base(formula, parameters, family.bounds), outer
    is_unit = is_fixed and bool(((prior.low == 0) & (prior.high == 1)).all())
    # The logit of a unit uniform is torch's way to write a logistic. That and the logarithm
    # would magnify the rounding of values near one, so they are folded into the formula.
    if kinds[0] == "logit":
        formula = formulas.logit_of_unit if is_unit else formulas.logit_of_uniform
        return _Base(formula, parameters), outer[1:]
    if kinds[0] == "log":
        is_short = is_unit and not MAGNIFYING.intersection(kinds[1:])
        formula = formulas.log_of_unit if is_short else formulas.log_of_uniform
        return _Base(formula, parameters, NEGATIVE if is_unit else Bounds()), outer[1:]
    if is_unit and transforms.is_reflection(outer[0]):
        base, rest = _closed_form(prior, family, outer[1:], is_fixed)
        return base._replace(formula=lambda u, *ends: base.formula(-u, *ends)), rest
    bounds = UNIT if is_unit else Bounds(prior.low, prior.high)
    if is_fixed and kinds[0] == "power" and bool((prior.low >= 0).all()):
        bounds = POSITIVE
    return _Base(formula, parameters, bounds), outer


def _tabulated_family(prior: dist.Distribution) -> _Base | None:
    match prior:
        case dist.Gamma():
            table = ShapeTable(LogGamma, prior.concentration)
            return _Base(formulas.gamma_from_log, [prior.rate], POSITIVE, table)
        case dist.Dirichlet():
            table = ShapeTable(LogGamma, prior.concentration)
            return _Base(lambda log_gammas: log_gammas.softmax(-1), [], UNIT, table)
        case dist.HalfNormal() if family_of(prior):
            table = ShapeTable(LogGamma, torch.full_like(prior.scale, 0.5))
            return _Base(formulas.half_normal_from_log, [prior.scale], POSITIVE, table)
        case dist.Beta():
            table = ShapeTable(LogitBeta, prior.concentration1, prior.concentration0)
            return _Base(Odds, [], UNIT, table)
        case dist.StudentT():
            table = ShapeTable(LogitBeta, prior.df / 2, prior.df / 2)
            parameters = [prior.df, prior.loc, prior.scale]
            return _Base(formulas.student_from_logit, parameters, table=table)
    return None


def _quantile_function(to_values: NormalMap) -> subclasses.QuantileFunction:
    """A map that is on the CPU, as a function of NumPy arrays."""

    def quantiles(u: Array) -> Array:
        inputs = torch.from_numpy(u).view(-1, *[1] * len(to_values.shape))
        return to_values(inputs.expand(-1, *to_values.shape)).reshape(len(u), -1).numpy()

    return quantiles


def _matches_torch_class(name: str, prior: dist.Distribution) -> bool:
    """Whether the overrides leave the density unchanged. Refuses any that contradict it."""
    subject = f"The input {name!r}"
    with subclasses.reading(subject, prior):
        quantiles = _quantile_function(_map_of_torch_class(name, in_float64(prior), []))
        if not subclasses.has_parents_density(prior, quantiles):
            return False
        subclasses.require_parents_draws(subject, prior, quantiles)
    return True


def _from_own_methods(name: str, prior: dist.Distribution) -> _Base:
    """Tabulate the quantiles of `prior` from its own `log_prob` and `support`, `icdf` or `cdf`."""
    subject = f"The input {name!r}"
    if prior.event_shape.numel() > 1:
        raise ModelError(
            f"{subject} is {described(prior)}. Only a distribution of single numbers can be read "
            f"from its own `log_prob`. {subclasses.REMEDY}"
        )
    with subclasses.reading(subject, prior):
        table, formula, parameters = scalars.from_torch(prior, _hints(name, in_float64(prior)))
        base = _Base(formula, parameters, table=table)
        on_cpu = copy.deepcopy(_build_map(prior, base, [])).cpu()
        subclasses.require_own_draws(subject, prior, _quantile_function(on_cpu))
    return base


def _hints(name: str, prior: dist.Distribution) -> Array:
    """Points `(n, entry)` that are likely to have mass: its parent's quantiles, or its parts'."""
    size = (prior.batch_shape + prior.event_shape).numel()
    if isinstance(prior, dist.MixtureSameFamily):
        points = _quantile_function(_map(name, prior.component_distribution, []))(HINTS)
        return points.reshape(len(HINTS), size, -1).transpose(0, 2, 1).reshape(-1, size)
    if _has_map(prior):
        return _quantile_function(_map_of_torch_class(name, prior, []))(HINTS)
    return np.empty((0, size))
