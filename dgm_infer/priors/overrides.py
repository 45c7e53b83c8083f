"""Find what a subclass, or a patched instance, has changed in one of torch's classes."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import distributions as dist

DENSITY = ("log_prob", "support")
SAMPLING = ("sample", "rsample")
CUMULATIVE = ("cdf", "icdf")
DEFINING = (*DENSITY, *SAMPLING, *CUMULATIVE)


def torch_class(instance: object) -> type:
    """The nearest ancestor that `torch.distributions` defines."""
    ancestors = type(instance).__mro__
    return next(each for each in ancestors if each.__module__.startswith("torch.distributions"))


def overridden(instance: object, names: Iterable[str] = DEFINING) -> list[str]:
    """The attributes among `names` that `instance` does not inherit from its torch class."""
    own, parent = type(instance), torch_class(instance)
    return [
        name
        for name in names
        if name in vars(instance) or getattr(own, name, None) is not getattr(parent, name, None)
    ]


def layers(prior: dist.Distribution) -> list[dist.Distribution]:
    """`prior`, and the distributions that it wraps, from the outside in."""
    if isinstance(prior, dist.Independent | dist.TransformedDistribution):
        return [prior, *layers(prior.base_dist)]
    return [prior]


def without_independent(prior: Any, unless_overridden: Sequence[str] = ()) -> Any:
    """Unwrap each `Independent` around `prior`, up to one that overrides any of these names."""
    while isinstance(prior, dist.Independent) and not overridden(prior, unless_overridden):
        prior = prior.base_dist
    return prior


def described(prior: dist.Distribution) -> str:
    """A phrase for a message, such as "a Positive, which overrides `log_prob` of Normal"."""
    changed = ", ".join(f"`{name}`" for name in overridden(prior))
    which = f", which overrides {changed} of {torch_class(prior).__name__}" if changed else ""
    return f"a {type(prior).__name__}{which}"
