"""Check that a subclass has its torch class's density, and that its draws match its density."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.priors.evaluation import Entries, bounds_of, in_float64, is_interval, seeded_draws
from dgm_infer.priors.overrides import CUMULATIVE, SAMPLING, described, overridden, torch_class
from dgm_infer.priors.tables.quadrature import Untabulable
from dgm_infer.priors.tables.quantile_table import Array

# From inputs `(n,)` to the quantiles at Φ(u) of each entry, `(n, entry)`.
QuantileFunction = Callable[[Array], Array]

_FAR = np.geomspace(8, 1e6, 200)
# The normal inputs at whose quantiles two densities are compared, and two CDFs.
DENSITY_INPUTS = np.concatenate([-_FAR[::-1], np.linspace(-8, 8, 1025)[1:-1], _FAR])
CDF_INPUTS = np.linspace(-3, 3, 25)
MAX_DRAWS, MAX_NUMBERS = 50_000, 2_000_000  # The limits on a test sample, and on its entries.
FALSE_ALARM = 1e-9  # The chance that draws from the right distribution are taken for wrong.
REMEDY = (
    "Write it as a `TransformedDistribution` of one of torch's own distributions, or give a shape "
    "and transform the standard normals inside the model."
)


@contextmanager
def reading(subject: str, prior: dist.Distribution) -> Iterator[None]:
    """Read `prior` on the CPU, turning a failure into a `ModelError` that starts with `subject`."""
    try:
        with torch.device("cpu"):
            yield
    except ModelError:
        raise
    except Untabulable as error:
        raise ModelError(
            f"{subject} is {described(prior)}, and its density {error}. Check its `log_prob` and "
            f"`support`. {REMEDY}"
        ) from error
    except Exception as error:
        raise ModelError(
            f"{subject} is {described(prior)}, and reading it failed with {type(error).__name__}: "
            f"{error}\nIts methods must take a batch of float64 values on the CPU, and its "
            f"`support` must hold only values that `log_prob` takes. {REMEDY}"
        ) from error


def has_parents_density(prior: dist.Distribution, quantiles: QuantileFunction) -> bool:
    """Whether `prior` has the support of its torch class, and its `log_prob` at `quantiles`.

    A density on vectors cannot be searched for a difference, so overriding it counts as one.
    """
    changed = overridden(prior)
    if "support" in changed and not _has_parents_support(prior):
        return False
    if "log_prob" not in changed:
        return True
    if prior.event_shape.numel() > 1:
        return False
    entries = Entries(prior)
    x = quantiles(DENSITY_INPUTS)
    x = np.where((entries.low < x) & (x < entries.high), x, quantiles(np.zeros(1)))
    try:
        theirs = entries.log_prob(x, torch_class(prior).log_prob)  # type: ignore[attr-defined]
    except NotImplementedError:
        return False
    # Wider than float32's rounding, since a patched method may use the original's parameters.
    return bool(np.isclose(entries.log_prob(x), theirs, 1e-6, 1e-6)[np.isfinite(theirs)].all())


def _has_parents_support(prior: dist.Distribution) -> bool:
    precise = in_float64(prior)
    shape = prior.batch_shape + prior.event_shape
    ours, theirs = precise.support, torch_class(prior).support  # type: ignore[attr-defined]
    if isinstance(theirs, property):
        theirs = theirs.__get__(precise)
    if is_interval(ours) and is_interval(theirs):
        is_alike = ours is not None and ours.is_discrete == theirs.is_discrete
        return is_alike and np.array_equal(bounds_of(ours, shape), bounds_of(theirs, shape))
    return type(ours) is type(theirs) and not vars(ours)


def require_parents_draws(
    subject: str, prior: dist.Distribution, quantiles: QuantileFunction
) -> None:
    """Refuses a subclass that has its parent's density, but other draws or another `cdf`."""
    precise = in_float64(prior)
    original: Any = in_float64(prior)
    for name in SAMPLING:  # Torch's `sample` may call `rsample`, which must then be torch's too.
        vars(original)[name] = partial(getattr(torch_class(prior), name), original)
    for name in overridden(prior, SAMPLING):
        ours = seeded_draws(getattr(precise, name), _draw_count(prior))
        theirs = [seeded_draws(getattr(original, each), _draw_count(prior)) for each in SAMPLING]
        if not any(x.shape == ours.shape and np.allclose(ours, x, 1e-5, 1e-6) for x in theirs):
            raise _contradiction(subject, prior, name)
    for name in overridden(prior, CUMULATIVE) if prior.event_shape.numel() == 1 else ():
        if not _matches_quantiles(precise, name, quantiles):
            raise _contradiction(subject, prior, name)


def _matches_quantiles(prior: dist.Distribution, name: str, quantiles: QuantileFunction) -> bool:
    shape = (-1, *prior.batch_shape, *prior.event_shape)
    x = torch.from_numpy(np.sort(quantiles(CDF_INPUTS), axis=0))
    probabilities = torch.from_numpy(special.ndtr(CDF_INPUTS))[:, None].expand_as(x)
    given, expected = (x, probabilities) if name == "cdf" else (probabilities, x)
    try:
        found: Tensor = getattr(prior, name)(given.reshape(shape))
    except NotImplementedError:
        return True
    return bool(((found.reshape(x.shape) - expected).abs() <= 1e-3 * expected.std(0)).all())


def require_own_draws(subject: str, prior: dist.Distribution, quantiles: QuantileFunction) -> None:
    """Refuses a subclass whose own sampler plainly does not follow `quantiles`.

    The bound is that of Dvoretzky, Kiefer and Wolfowitz, on the largest gap between two CDFs.
    """
    precise = in_float64(prior)
    count = _draw_count(prior)
    x = np.sort(quantiles(CDF_INPUTS), axis=0)
    probabilities = special.ndtr(CDF_INPUTS)[:, None]
    slack = 1e-6 * np.abs(x) + 1e-30  # The draws may be rounded to float32.
    allowed = np.sqrt(np.log(2 * x.shape[1] / FALSE_ALARM) / (2 * count))
    for name in overridden(prior, SAMPLING):
        try:
            drawn = seeded_draws(getattr(precise, name), count)
        except Exception:  # The library never draws from it, so it need not work.
            continue
        below = np.array([(drawn < each).mean(0) for each in x - slack])
        up_to = np.array([(drawn <= each).mean(0) for each in x + slack])
        if (below > probabilities + allowed).any() or (up_to < probabilities - allowed).any():
            raise _contradiction(subject, prior, name)


def _draw_count(prior: dist.Distribution) -> int:
    size = (prior.batch_shape + prior.event_shape).numel()
    return max(100, min(MAX_DRAWS, MAX_NUMBERS // size))


def _contradiction(subject: str, prior: dist.Distribution, name: str) -> ModelError:
    return ModelError(
        f"{subject} is {described(prior)}, and its `{name}` does not match its `log_prob`. A prior "
        "is read from `log_prob` and `support`: override those to describe the same distribution, "
        f"or remove the override of `{name}`."
    )
