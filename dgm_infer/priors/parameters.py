"""A prior on a flat vector of real or integer parameters, as a map from standard normals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.priors.evaluation import Entries, has_discrete_support
from dgm_infer.priors.integers import MAX_VALUES
from dgm_infer.priors.maps import normal_map
from dgm_infer.priors.overrides import DEFINING, without_independent
from dgm_infer.priors.scalars import integer_quantiles
from dgm_infer.priors.scipy_priors import ScipyQuantiles
from dgm_infer.priors.subclasses import reading, require_own_draws
from dgm_infer.priors.tables.quantile_table import FURTHEST, Array

NEAR = 6.0  # An inverse is first sought within this many standard deviations.


class _Part(NamedTuple):
    size: int
    is_whole: bool
    values: Callable[[Tensor], Tensor]  # Inputs `(n, size)` to values, in float64 on the CPU.
    prior: Any


class Parameters:
    """Maps standard-normal inputs `(n, size)` to parameters `(n, size)`, in float64 on the CPU.

    Args:
        prior: A distribution of torch or SciPy, or a list or dict of them.

    Attributes:
        is_whole: Which entries are integers, `(size,)`.
    """

    def __init__(self, prior: Any) -> None:
        prior = list(prior.values()) if isinstance(prior, Mapping) else prior
        priors = prior if isinstance(prior, Sequence) and prior else [prior]
        self._parts = [_part(each) for each in priors]
        self._sizes = [part.size for part in self._parts]
        flags = [part.is_whole for part in self._parts for _ in range(part.size)]
        self.size = len(flags)
        self.is_whole = torch.tensor(flags, device="cpu")

    def __call__(self, inputs: Tensor) -> Tensor:
        pairs = zip(self._parts, inputs.split(self._sizes, dim=1), strict=True)
        return torch.cat([part.values(u) for part, u in pairs], dim=1)

    def inputs_for(self, theta: Tensor) -> Tensor:
        """The inputs that map to `theta` `(n, size)`: for an integer, its interval's middle."""
        pairs = zip(self._parts, theta.split(self._sizes, dim=1), strict=True)
        inputs = torch.cat([_inverse(*pair) for pair in pairs], dim=1)
        if not torch.allclose(self(inputs), theta, 1e-4, 1e-6) or inputs.abs().max() > FURTHEST / 4:
            raise ModelError(
                "`init` is outside the prior's support. Pass values of `theta` inside it."
            )
        return inputs


def _part(prior: Any) -> _Part:
    if not isinstance(prior, dist.Distribution):
        if not hasattr(prior, "ppf"):
            raise ModelError(
                f"`prior` holds a {type(prior).__name__}. Pass a distribution from "
                "`torch.distributions` or `scipy.stats`, or a list of them."
            )
        quantiles = ScipyQuantiles(prior)
        return _Part(quantiles.size, quantiles.is_whole, _on_tensors(quantiles), prior)
    prior = without_independent(prior, unless_overridden=DEFINING)
    size = (prior.batch_shape + prior.event_shape).numel()
    if has_discrete_support(prior) and not prior.event_shape:
        return _Part(size, True, _on_tensors(_integer_quantiles(prior)), prior)
    smooth = normal_map("theta", prior).to("cpu", torch.float64)
    return _Part(size, False, lambda u: smooth(u.reshape(-1, *smooth.shape)).reshape_as(u), prior)


def _on_tensors(function: Callable[[Array], Array]) -> Callable[[Tensor], Tensor]:
    return lambda u: torch.from_numpy(function(u.detach().double().numpy()))


def _integer_quantiles(prior: dist.Distribution) -> Callable[[Array], Array]:
    """A map from inputs `(n, entry)` to integers, by the `log_prob` and support of `prior`."""

    def for_all(u: Array) -> Array:
        return quantiles(np.tile(u[:, None], entries.size))

    with reading("`prior`", prior):
        entries = Entries(prior)
        quantiles = integer_quantiles(entries)
        require_own_draws("`prior`", prior, for_all)
    is_bounded = np.isfinite(entries.high - entries.low).all()
    if not is_bounded and np.abs(for_all(np.array([-2.0, 2.0]))).max() > MAX_VALUES:
        raise ModelError(
            f"An integer prior spans over {MAX_VALUES:,} values. Use a continuous one, and round "
            "it in the simulator."
        )
    return quantiles


def _inverse(part: _Part, theta: Tensor) -> Tensor:
    if isinstance(part.prior, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        origin = part.values(theta[:1] * 0)
        rows = part.values(torch.eye(part.size, dtype=theta.dtype, device="cpu")) - origin
        return (theta - origin) @ rows.inverse()
    if not part.is_whole:
        return _crossing(part, theta)
    # The first and the last value have intervals without an outer end.
    ends = torch.stack([_crossing(part, theta - 0.5), _crossing(part, theta + 0.5)])
    low, high = ends
    near = ends.clamp(-NEAR, NEAR).mean(0)
    far = torch.where(low > 0, low + high.minimum(low + 1), high + low.maximum(high - 1)) / 2
    return near.where((low < NEAR) & (high > -NEAR), far)


def _crossing(part: _Part, target: Tensor) -> Tensor:
    """The input at which the values pass `target`, or about ±FURTHEST if they never do."""
    lower, upper = (part.values(torch.full_like(target, end)) for end in (-5.0, 5.0))

    def bisected(target: Tensor, limit: float, steps: int) -> Tensor:
        low, width = torch.full_like(target, -limit), limit
        for _ in range(steps):
            is_short = (part.values(low + width) < target) == (upper >= lower)
            low, width = low + width * is_short, width / 2
        return low

    near = bisected(target, NEAR, 58)
    if (is_near := near.abs() < NEAR - 0.5).all():
        return near
    # The values stop one number short of an upper bound, which stands for the bound itself.
    top = part.values(torch.full_like(target, FURTHEST))
    target = top.where(target == top.nextafter(top + 1), target)
    return near.where(is_near, bisected(target, FURTHEST, 85))
