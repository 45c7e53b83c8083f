"""A prior on a flat vector of parameters, real or whole, as a map from standard normals."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.special import ndtr

from dgm_infer.errors import ModelError
from dgm_infer.generators.distributions import normal_map

FURTHEST, MOST_VALUES = 37.0, 10**6


class _Part(NamedTuple):
    size: int
    is_whole: bool
    values: Callable[[Tensor], Tensor]  # From `(n, size)`, in float64 on the CPU.
    prior: Any


class Parameters:
    """`prior` is a distribution of torch or SciPy, or a list or dict of them.

    Attributes:
        is_whole: Which entries are integers.
    """

    def __init__(self, prior: Any) -> None:
        prior = list(prior.values()) if isinstance(prior, Mapping) else prior
        self._parts = [
            _part(each) for each in (prior if isinstance(prior, Sequence) and prior else [prior])
        ]
        self._sizes = [part.size for part in self._parts]
        flags = [part.is_whole for part in self._parts for _ in range(part.size)]
        self.size, self.is_whole = len(flags), torch.tensor(flags, device="cpu")

    def __call__(self, inputs: Tensor) -> Tensor:
        pairs = zip(self._parts, inputs.split(self._sizes, dim=1), strict=True)
        return torch.cat([part.values(u.clamp(-FURTHEST, FURTHEST)) for part, u in pairs], dim=1)

    def inputs_for(self, theta: Tensor) -> Tensor:
        """The inverse. An integer gets the middle of its interval."""
        pairs = zip(self._parts, theta.split(self._sizes, dim=1), strict=True)
        inputs = torch.cat([_inverse(*pair) for pair in pairs], dim=1)
        if not torch.allclose(self(inputs), theta, 1e-4, 1e-6) or inputs.abs().max() > FURTHEST - 1:
            raise ModelError(
                "`init` is outside the prior's support. Pass values of `theta` inside it."
            )
        return inputs


def _part(prior: Any) -> _Part:
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    if hasattr(prior, "ppf"):
        shape = np.shape(prior.ppf(0.5))

        def quantiles(u: Tensor) -> Tensor:
            tail = ndtr(-u.abs()).clamp(min=1e-15).reshape(-1, *shape).numpy()
            low, high = (
                torch.tensor(f(tail), device="cpu").view_as(u) for f in (prior.ppf, prior.isf)
            )
            return low.where(u < 0, high).double()

        return _Part(math.prod(shape), hasattr(prior, "pmf"), quantiles, prior)
    if not isinstance(prior, dist.Distribution):
        raise ModelError(
            f"`prior` holds a {type(prior).__name__}. Pass a distribution from "
            "`torch.distributions` or `scipy.stats`, or a list of them."
        )
    size = (prior.batch_shape + prior.event_shape).numel()
    if prior.support is not None and prior.support.is_discrete and not prior.event_shape:
        return _Part(size, True, _by_table(prior), prior)
    smooth = normal_map("theta", prior).to("cpu", torch.float64)
    return _Part(
        size, False, lambda u: smooth(u.reshape(-1, *smooth.shape)).reshape(u.shape), prior
    )


def _by_table(prior: dist.Distribution) -> Callable[[Tensor], Tensor]:
    is_finite = prior.has_enumerate_support
    count = 0 if is_finite else int((prior.mean + 40 * prior.stddev + 20).max())
    if count > MOST_VALUES:
        raise ModelError(
            f"An integer prior spans over {MOST_VALUES:,} values. Use a continuous one, and round "
            "it in the simulator."
        )
    values = (
        prior.enumerate_support(expand=False)
        if is_finite
        else torch.arange(count, device=prior.mean.device).to(prior.mean)
    )
    chances = prior.log_prob(values.view(-1, *[1] * len(prior.batch_shape))).cpu().double()
    edges = chances.reshape(len(values), -1).softmax(0).cumsum(0)[:-1].T.contiguous()
    return lambda u: torch.searchsorted(edges, ndtr(u).T.contiguous(), right=True).T.double()


def _inverse(part: _Part, theta: Tensor) -> Tensor:
    if isinstance(part.prior, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        origin = part.values(theta[:1] * 0)
        rows = part.values(torch.eye(part.size, dtype=theta.dtype, device="cpu")) - origin
        return (theta - origin) @ rows.inverse()
    rising = part.values(torch.full_like(theta, 5.0)) >= part.values(torch.full_like(theta, -5.0))
    ends = []
    for target in (theta - 0.5, theta + 0.5) if part.is_whole else (theta,):
        low, width = torch.full_like(theta, -FURTHEST), FURTHEST
        for _ in range(60):
            low, width = low + width * ((part.values(low + width) < target) == rising), width / 2
        ends.append(low.clamp(-6, 6) if part.is_whole else low)
    return torch.stack(ends).mean(0)
