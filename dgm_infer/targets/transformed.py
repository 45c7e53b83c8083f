"""Targets made from another: tempered, or in coordinates that whiten a Gaussian base."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from dgm_infer.batch import by_problem, scaled
from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import working_copy
from dgm_infer.generators.decoder import as_module
from dgm_infer.priors.overrides import without_independent
from dgm_infer.targets.base import SharedGradient, Tables, Target, half_square


class TemperedTarget(Target):
    """The energies `base + β neg_log_likelihood`, by default from the prior to `target`.

    Its first table is β, `(problem, 1)`, which annealing sets. `base` and `neg_log_likelihood` take
    `(inputs, *tables)`, with the target's own tables unless others are given.
    """

    def __init__(
        self,
        target: Target,
        base: Callable[..., Tensor] | None = None,
        neg_log_likelihood: Callable[..., Tensor] | None = None,
        tables: Tables | None = None,
    ) -> None:
        super().__init__(target.generator, target.placement)
        self.take_sizes_from(target)
        self.data = (self.data[0].new_zeros(len(target.indices), 1), *(tables or target.data))
        self.gradient_free = target.gradient_free
        self._plain = target if base is None and neg_log_likelihood is None and not tables else None
        self._base = base or (lambda inputs, *data: half_square(inputs))
        self._tempered = neg_log_likelihood or (
            lambda inputs, *data: target.given(*data).neg_log_likelihood(inputs)
        )

    def shared_gradient(self) -> SharedGradient | None:
        if self._plain is None or (shared := self._plain.shared_gradient()) is None:
            return None
        likelihood = shared.likelihood

        def energy(position: Tensor, beta: Tensor, *tables: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = likelihood(position, *tables)
            weight = beta.repeat_interleave(len(position) // len(beta), dim=0)
            return half_square(position) + weight[:, 0] * value, position + weight * gradient

        return SharedGradient(energy, likelihood)

    def untempered(self, inputs: Tensor) -> Tensor:
        """The negative log likelihood that β weights."""
        return self._tempered(inputs, *self.data[1:])

    def energy(self, inputs: Tensor) -> Tensor:
        beta, *tables = self.data
        weighted = beta * by_problem(self.untempered(inputs), len(beta))
        return self._base(inputs, *tables) + weighted.flatten()

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        return self.energy(inputs) - half_square(inputs)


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
    """The Gaussian that `base` names: the prior, a distribution or an encoder. CPU, float64."""
    size = target.input_dim
    if isinstance(base, str):
        base = dist.Normal(torch.zeros(size, device="cpu"), 1.0)
    elif not isinstance(base, dist.Distribution):
        base = _encoded(base, target)
    base = without_independent(base)
    if not isinstance(base, dist.Normal | dist.MultivariateNormal):
        raise ModelError(
            f"The base is a {type(base).__name__}. Give or return a `Normal(mean, sd)` or a "
            "`MultivariateNormal`, from `torch.distributions`."
        )
    if base.mean.numel() not in (size, target.metadata.problems * size):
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
    metadata = target.metadata
    if not metadata.known:
        raise ModelError("An encoder needs observations. Pass a `Normal` as `base`.")
    blank = torch.zeros_like(metadata.data_of(next(iter(metadata.known)), 0.0))
    observed = blank.repeat(metadata.problems, *[1] * blank.ndim)
    for index in metadata.known:
        observed[index] = metadata.data_of(index, 0.0)
    try:
        copy = working_copy(as_module(encoder), target.placement)
        return Placed[Any](copy, target.placement, target.placement.put(observed)).example_output
    except Exception as error:
        raise ModelError(
            f"The encoder failed with {type(error).__name__}: {error}\nIt is given a batch of "
            f"observations, {tuple(observed.shape)}, with zeros where they are unknown."
        ) from error
