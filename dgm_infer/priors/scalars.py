"""Tables for any distribution of single numbers: torch's, a user's own, or SciPy's."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.priors.discrete import Steps
from dgm_infer.priors.evaluation import Entries, typical_tensor
from dgm_infer.priors.integers import IntegerTable, integer_table
from dgm_infer.priors.overrides import overridden
from dgm_infer.priors.scipy_priors import ScipyQuantiles
from dgm_infer.priors.tables.from_quantiles import inverted, table_of, within
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tables.tabulation import ScalarDensity, tabulated

# A `table`, a `formula` and its `parameters`. The quantile is `formula(table(u), *parameters)`.
Tabulated = tuple[nn.Module, Callable[..., Tensor], list[Tensor]]
HINTS = np.linspace(-6, 6, 97)  # The inputs at whose quantiles a density is first sought.


def integer_quantiles(entries: Entries) -> Callable[[Array], Array]:
    """A map from inputs `(n, entry)` to integers, by the `log_prob` and support of `entries`."""
    prior = entries.prior
    # An inherited `enumerate_support` may list the parent's values, so the bounds come first.
    if prior.has_enumerate_support and overridden(prior, ["enumerate_support"]):
        listed = prior.enumerate_support(expand=False).unique()
        log_probs = prior.log_prob(listed.view(-1, *[1] * len(entries.shape))).double()
        columns = log_probs.reshape(len(listed), -1).T.numpy()
        tables = [IntegerTable(listed.double().numpy(), each, fill=False) for each in columns]
    else:
        densities, rows = entries.distinct(np.empty((0, entries.size)))
        distinct = [integer_table(*each[:3]) for each in densities]
        tables = [distinct[row] for row in rows.ravel()]
    return lambda u: np.stack([f(each) for f, each in zip(tables, u.T, strict=True)], axis=1)


def from_torch(prior: dist.Distribution, hints: Array) -> Tabulated:
    """From the first of `log_prob`, `icdf` and `cdf` that `prior` has. `hints` is `(n, entry)`.

    Raises `Untabulable`, or `NotImplementedError` if it has none.
    """
    entries, like = Entries(prior), typical_tensor(prior)
    shape = tuple(entries.shape)
    if entries.is_discrete:
        return Steps(integer_quantiles(entries), shape, like), torch.positive, []
    icdf = partial(entries.log_prob, method=lambda each, x: each.icdf(x))
    cdf = partial(entries.log_prob, method=lambda each, x: each.cdf(x))
    has_icdf = False
    with suppress(NotImplementedError):
        if not len(hints):
            hints, has_icdf = icdf(np.tile(special.ndtr(HINTS)[:, None], entries.size)), True
    if entries.has_support or not has_icdf:  # A formula may hold beyond bounds that are unstated.
        with suppress(NotImplementedError):
            return tabulated(*entries.distinct(hints), like)
    try:
        table = table_of(icdf, shape, like)
    except NotImplementedError:
        table = table_of(inverted(cdf, entries.low, entries.high), shape, like)
    return table, within, _as_tensors(entries.low, entries.high, shape=shape, like=like)


def is_from_scipy(prior: object) -> bool:
    """Whether `prior` is one of SciPy's distributions, in its old interface or its new one."""
    modules = (each.__module__ for each in type(prior).__mro__)
    return hasattr(prior, "ppf") or any(name.startswith("scipy.stats") for name in modules)


def from_scipy(name: str, prior: Any) -> tuple[tuple[int, ...], Tabulated]:
    """The shape and the table of the input `name`. Raises `Untabulable`."""
    if not hasattr(prior, "ppf"):
        if not hasattr(prior, "icdf"):
            raise ModelError(
                f"The input {name!r} is one of SciPy's distributions of vectors. Use its "
                "counterpart in `torch.distributions`."
            )
        prior = _InOldInterface(prior)
    quantiles = ScipyQuantiles(prior)
    shape, like = quantiles.median.shape, torch.zeros((), device="cpu")
    if not np.isfinite(quantiles.median).all():
        raise Untabulable("has invalid parameters")
    if quantiles.is_whole:
        return shape, (Steps(quantiles, shape, like), torch.positive, [])
    hints = quantiles(np.tile(HINTS[:, None], quantiles.size))
    low, high = quantiles.bounds
    with suppress(Untabulable, AttributeError):  # It may have gaps, or no density.
        _, firsts, rows = np.unique(hints, axis=1, return_index=True, return_inverse=True)
        densities = [
            ScalarDensity(partial(quantiles.log_density, k), low[k], high[k], hints[:, k])
            for k in firsts
        ]
        return shape, tabulated(densities, rows.reshape(shape), like)
    table = table_of(lambda p: quantiles(special.ndtri(p)), shape, like)
    return shape, (table, within, _as_tensors(low, high, shape=shape, like=like))


class _InOldInterface:
    """One of SciPy's random variables, such as `Normal(mu=0, sigma=1)`, under the older names."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.support = variable, variable.support
        kinds = [each.__name__ for each in type(variable).__mro__]
        self._names = {"ppf": "icdf", "isf": "iccdf", "logpdf": "logpdf"}
        if "DiscreteDistribution" in kinds:
            self._names |= {"pmf": "pmf", "logpmf": "logpmf"}

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise AttributeError(name)
        return getattr(self._variable, self._names[name])


def _as_tensors(*values: Array, shape: tuple[int, ...], like: Tensor) -> list[Tensor]:
    return [torch.from_numpy(each.reshape(shape).copy()).to(like) for each in values]
