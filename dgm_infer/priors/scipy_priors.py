"""The quantile function of a SciPy distribution, at Φ(u), far into both tails."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from dgm_infer.errors import ModelError
from dgm_infer.priors.integers import IntegerTable, integer_table
from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tables.tabulation import ScalarDensity, tabulated

# The largest `|u|` given to SciPy. Many an `isf` is `ppf(1 - p)`, which loses seven digits there.
PPF_LIMIT = 6.0
DEFINING = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "rvs")


class ScipyQuantiles:
    """Maps inputs `(n, entry)` to values: by `ppf` and `isf`, and far out by a table."""

    def __init__(self, prior: Any) -> None:
        _require_own_ppf(prior)
        self.prior = prior
        self.median = np.asarray(prior.ppf(0.5), dtype=np.float64)
        self.size = self.median.size
        self.is_whole = hasattr(prior, "pmf")
        self._tables: dict[int, Callable[[Array], Array]] = {}

    def __call__(self, u: Array) -> Array:
        values = self._by_ppf(u.clip(-PPF_LIMIT, PPF_LIMIT))
        is_far = np.abs(u) > PPF_LIMIT
        for entry in map(int, np.nonzero(is_far.any(axis=0))[0]):
            rows = is_far[:, entry]
            with warnings.catch_warnings(action="ignore"):  # SciPy warns of overflow far out.
                if entry not in self._tables:
                    self._tables[entry] = self._table(entry)
                values[rows, entry] = self._tables[entry](u[rows, entry])
        if self.is_whole:
            return values
        return values.clip(*np.nextafter(self.bounds, self.bounds[::-1]))

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper end of each entry's support, `(2, entry)`."""
        ends = self.prior.support() if hasattr(self.prior, "support") else (-np.inf, np.inf)
        return np.array([np.broadcast_to(end, self.median.shape).ravel() for end in ends], float)

    def _by_ppf(self, u: Array) -> Array:
        tail = special.ndtr(-np.abs(u)).reshape(-1, *self.median.shape)
        low, high = (np.reshape(each(tail), u.shape) for each in (self.prior.ppf, self.prior.isf))
        return np.where(u < 0, low, high).astype(np.float64)

    def log_density(self, entry: int, x: Array) -> Array:
        """That of one `entry`, at points `(n,)`."""
        table = np.tile(self.median.ravel(), (len(x), 1))
        table[:, entry] = x
        method = self.prior.logpmf if self.is_whole else self.prior.logpdf
        return np.reshape(method(table.reshape(-1, *self.median.shape)), table.shape)[:, entry]

    def _table(self, entry: int) -> Callable[[Array], Array]:
        low, high = self.bounds[:, entry]
        log_density = partial(self.log_density, entry)
        try:
            if self.is_whole:
                return self._integers(log_density, low, high, self.median.flat[entry])
            hints = self._by_ppf(np.tile(np.linspace(-5, 5, 41)[:, None], self.size))[:, entry]
            like = torch.zeros((), dtype=torch.float64, device="cpu")
            density = ScalarDensity(log_density, low, high, hints)
            table, formula, parameters = tabulated([density], np.zeros((), np.intp), like)
        except Exception:  # The density may be missing, or fail far out, or have gaps.
            return partial(self._untabulated, entry)
        return lambda u: formula(table(torch.from_numpy(u)), *parameters).numpy()

    def _integers(
        self, log_density: Callable[[Array], Array], low: float, high: float, median: float
    ) -> Callable[[Array], Array]:
        family = getattr(self.prior, "dist", self.prior)
        if hasattr(family, "xk"):  # Made from a list of values, which `loc` may have shifted.
            return IntegerTable(family.xk - family.xk[0] + low, np.log(family.pk), fill=False)
        table = integer_table(lambda k: log_density(k + median), low - median, high - median)
        return lambda u: table(u) + median

    def _untabulated(self, entry: int, u: Array) -> Array:
        """Tail values by `ppf` and `isf` alone, which may stop changing at a finite bound."""
        values = self._by_ppf(np.tile(u[:, None], self.size))[:, entry]
        if not np.isfinite(values).all():
            raise ModelError(
                f"Sampling went {np.abs(u).max():.0f} standard deviations into the tail of a SciPy "
                "prior, where its `ppf` or `isf` fails and its density cannot be tabulated. Widen "
                "the prior, take smaller steps, or use a distribution from `torch.distributions`."
            )
        return values


def _require_own_ppf(prior: Any) -> None:
    """Refuses a subclass of one of SciPy's families whose `ppf` is still that family's."""
    family = getattr(prior, "dist", prior)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return
    ancestors = type(family).__mro__
    parent = next(each for each in ancestors if each.__module__.startswith("scipy."))
    own = {name for each in ancestors[: ancestors.index(parent)] for name in vars(each)}
    is_generic = parent in (stats.rv_continuous, stats.rv_discrete)
    changed = set() if is_generic else {name.removeprefix("_") for name in own}
    changed |= {name for each in (prior, family) for name in vars(each)}
    if "ppf" not in changed and (names := changed.intersection(DEFINING)):
        raise ModelError(
            f"`prior` holds a SciPy distribution that overrides `{min(names)}` but inherits `ppf`, "
            "from which a prior is read. Override `_ppf` and `_isf` too, or derive the class from "
            "`rv_continuous` or `rv_discrete`."
        )
