"""Named priors, as one map from standard-normal inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Variables, as_shape, within_limit
from dgm_infer.generators.copies.conversion import Conversion
from dgm_infer.generators.copies.placement import CPU, Placement
from dgm_infer.generators.dependent import DependentPrior, is_categorical
from dgm_infer.priors.discrete import Steps
from dgm_infer.priors.evaluation import has_discrete_support, with_tensors
from dgm_infer.priors.maps import NormalMap, normal_map
from dgm_infer.priors.overrides import layers
from dgm_infer.priors.scalars import is_from_scipy
from dgm_infer.priors.varying import input_shape

# A shape, a distribution of torch or SciPy, or a function of earlier inputs that gives torch's.
Prior = int | Sequence[int] | dist.Distribution | Callable[..., dist.Distribution] | Any
WITHOUT_QUANTILES = dist.LKJCholesky, dist.Wishart, dist.MixtureSameFamily, dist.OneHotCategorical


class Priors(nn.Module):
    """Maps normal inputs `(..., size)` to named values. Errors call the priors `argument`.

    Attributes:
        shapes: Those of the values, which some priors make from more or fewer inputs.
        starts, value_count: Where each begins among the flat values, and how many those are.
        blocks: For each name, its range among the inputs.
        with_distributions: The names that were not given as shapes.
        has_discrete: Whether any takes only whole numbers.
    """

    def __init__(self, argument: str, priors: Mapping[str, Prior]) -> None:
        super().__init__()
        within_limit(sum(_least_size(f"{argument}[{k!r}]", each) for k, each in priors.items()))
        self.with_distributions = [name for name, each in priors.items() if not _is_shape(each)]
        self._maps: Any = nn.ModuleList()
        self._categories: list[str] = []
        self._sizes: list[int] = []
        examples: Variables = {}
        for name, prior in priors.items():
            each = _map_for(name, prior, examples)
            example = each.example if isinstance(each, DependentPrior) else _example(each)
            if each.is_categorical if isinstance(each, DependentPrior) else is_categorical(prior):
                self._categories.append(name)
            self._maps.append(each)
            self._sizes.append(math.prod(each.shape))
            examples[name] = self._typed(name, example)
        self.has_discrete = any(map(_is_discrete, self._maps, priors.values()))
        self.shapes = {name: tuple(value.shape) for name, value in examples.items()}
        *starts, self.value_count = accumulate(map(math.prod, self.shapes.values()), initial=0)
        self.starts = dict(zip(priors, starts, strict=True))
        edges = pairwise(accumulate(self._sizes, initial=0))
        self.blocks = {name: range(*pair) for name, pair in zip(priors, edges, strict=True)}
        self.size = within_limit(sum(self._sizes))

    def named(self, flat: Tensor) -> Variables:
        """Split the values, flattened and joined along the last axis, into a tensor for each."""
        parts = flat.split([math.prod(shape) for shape in self.shapes.values()], dim=-1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {k: self._typed(k, x.reshape(flat.shape[:-1] + shape)) for (k, shape), x in pairs}

    def forward(self, inputs: Tensor) -> Variables:
        values: Variables = {}
        parts = zip(self.shapes, self._maps, inputs.split(self._sizes, dim=-1), strict=True)
        for name, to_value, part in parts:
            u = part.reshape(inputs.shape[:-1] + to_value.shape)
            value = to_value(u, values) if isinstance(to_value, DependentPrior) else to_value(u)
            values[name] = self._typed(name, value)
        return values

    def flat(self, inputs: Tensor) -> Tensor:
        """The values for `inputs` `(..., size)`, in the form that `named` takes."""
        parts = (value.reshape(*inputs.shape[:-1], -1) for value in self(inputs).values())
        return torch.cat([inputs[..., :0], *parts], dim=-1)

    def entrywise(self) -> dict[str, list[tuple[int, int]]]:
        """For the names with as many values as inputs: each value's place, with its input's."""
        return {
            name: list(enumerate(block, self.starts[name]))
            for name, block in self.blocks.items()
            if len(block) == math.prod(self.shapes[name])
        }

    def _typed(self, name: str, value: Tensor) -> Tensor:
        """A category as an integer, as torch gives it, so that it can index."""
        return value.nan_to_num().long() if name in self._categories else value


def _is_shape(prior: Prior) -> bool:
    return not (isinstance(prior, dist.Distribution) or callable(prior) or is_from_scipy(prior))


def _is_discrete(to_value: nn.Module, prior: Prior) -> bool:
    if isinstance(to_value, DependentPrior):
        return to_value.is_discrete
    if isinstance(prior, dist.Distribution):
        return has_discrete_support(prior)
    return any(isinstance(part, Steps) for part in to_value.modules())


def _least_size(label: str, prior: Prior) -> int:
    """The inputs that `prior` takes, as far as that shows before anything is allocated."""
    if isinstance(prior, dist.Distribution):
        return (prior.batch_shape + prior.event_shape).numel()
    return math.prod(as_shape(label, prior)) if _is_shape(prior) else 0


def _map_for(name: str, prior: Any, earlier: Variables) -> NormalMap | DependentPrior:
    if _is_shape(prior):
        return NormalMap(as_shape(name, prior))
    if not isinstance(prior, dist.Distribution):
        if is_from_scipy(prior):
            return normal_map(name, prior)
        return DependentPrior(name, prior, earlier)
    try:
        return normal_map(name, prior)
    except ModelError:
        # Matrices, and mixtures of vectors or of parts far apart, have no scalar quantiles.
        if isinstance(layers(prior)[-1], WITHOUT_QUANTILES) and input_shape(prior) is not None:
            return DependentPrior(name, lambda: with_tensors(prior, Tensor.detach), {})
        raise


@torch.no_grad()
def _example(to_value: NormalMap) -> Tensor:
    """A value near the median, in float32 on the CPU."""
    u = torch.full(to_value.shape, 0.1, device=CPU, dtype=torch.float32)
    with Conversion(Placement(CPU, torch.float32)):
        return to_value(u)
