"""Problems in coordinates where a Gaussian base density is standard normal."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from dgm_infer.batch import by_problem, scaled
from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import working_copy
from dgm_infer.generators.decoder import as_module
from dgm_infer.targets.base import Target, half_square


class GaussianBase(NamedTuple):
    """`x = mean + y @ root` for each problem. `root` is `(problem, d, d)` or its diagonal."""

    mean: Tensor
    root: Tensor

    def x(self, y: Tensor) -> Tensor:
        return (by_problem(scaled(y, self.root), len(self.mean)) + self.mean[:, None]).flatten(0, 1)

    def y(self, x: Tensor) -> Tensor:
        root = self.root.cpu().double()
        inverse = torch.stack([each.inverse() for each in root]) if root.ndim == 3 else 1 / root
        centred = by_problem(x, len(root)) - self.mean[:, None]
        return scaled(centred.flatten(0, 1), inverse.to(x))


class WhitenedTarget(Target):
    """`target` as a function of `y`, in which `base` is standard normal."""

    def __init__(self, target: Target, base: GaussianBase) -> None:
        super().__init__(target.generator, target.placement)
        self.take_sizes_from(target)
        self._target = target
        self.data = (*base, *target.data)

    @property
    def base(self) -> GaussianBase:
        return GaussianBase(*self.data[:2])

    @property
    def log_constant(self) -> Tensor:
        """`log Z` less the logarithm of the mean of `exp(-neg_log_likelihood)` under the base."""
        root = self.base.root.cpu().double()
        volume = torch.linalg.svdvals(root) if root.ndim == 3 else root
        own = self._target.given(*self.data[2:]).log_constant
        return own + (volume.log() + math.log(2 * math.pi) / 2).sum(-1)

    def energy(self, inputs: Tensor) -> Tensor:
        return self._target.energy_given(self.base.x(inputs), *self.data[2:])

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        return self.energy(inputs) - half_square(inputs)


def given_base(base: Any, target: Target, indices: list[int]) -> GaussianBase:
    """The prior, a distribution or an encoder's answer, in float64 on the CPU."""
    size, metadata = target.input_dim, target.metadata
    if isinstance(base, str):
        base = dist.Normal(torch.zeros(size, device="cpu"), 1.0)
    elif not isinstance(base, dist.Distribution):
        base = _encoded(base, target)
    while isinstance(base, dist.Independent):
        base = base.base_dist
    if not isinstance(base, dist.Normal | dist.MultivariateNormal):
        raise ModelError(
            f"The base is a {type(base).__name__}. Give or return a `Normal(mean, sd)` or a "
            "`MultivariateNormal`, from `torch.distributions`."
        )
    if base.mean.numel() not in (size, metadata.problems * size):
        raise ModelError(
            f"The base has shape {tuple(base.mean.shape)}. Give it {size} numbers, one for each "
            "input, for every problem or for all."
        )
    mean = base.mean.reshape(-1, size)
    root = (
        base.stddev.reshape(-1, size)
        if isinstance(base, dist.Normal)
        else base.scale_tril.mT.reshape(-1, size, size)
    )
    rows = indices if len(mean) > 1 else [0] * len(indices)
    return GaussianBase(*(each.detach().cpu().double()[rows] for each in (mean, root)))


def _encoded(encoder: Any, target: Target) -> Any:
    metadata, placement = target.metadata, target.placement
    if not metadata.known:
        raise ModelError("An encoder needs observations. Pass a `Normal` as `base`.")
    blank = torch.zeros_like(metadata.data_of(next(iter(metadata.known)), 0.0))
    observed = blank.repeat(metadata.problems, *[1] * blank.ndim)
    for index in metadata.known:
        observed[index] = metadata.data_of(index, 0.0)
    try:
        copy = working_copy(as_module(encoder), placement)
        return Placed[Any](copy, placement, placement.put(observed)).example_output
    except Exception as error:
        raise ModelError(
            f"The encoder failed with {type(error).__name__}: {error}\nIt is given a batch of "
            f"observations, {tuple(observed.shape)}, with zeros where they are unknown."
        ) from error
