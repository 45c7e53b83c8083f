"""Named priors, as one map from standard-normal inputs."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

from torch import Tensor, nn
from torch.distributions import Distribution

from dgm_infer.generators.base import Variables, as_shape
from dgm_infer.priors.maps import NormalMap, normal_map

Prior = int | Sequence[int] | Distribution


class Priors(nn.Module):
    """Maps normal inputs `(..., size)` to named values. Errors call the priors `argument`."""

    def __init__(self, argument: str, priors: Mapping[str, Prior]) -> None:
        super().__init__()
        maps = {
            name: normal_map(name, prior)
            if isinstance(prior, Distribution)
            else NormalMap(as_shape(f"{argument}[{name!r}]", prior))
            for name, prior in priors.items()
        }
        self.shapes = {name: each.shape for name, each in maps.items()}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]
        edges = pairwise(accumulate(self._sizes, initial=0))
        self.blocks = {name: range(*pair) for name, pair in zip(maps, edges, strict=True)}
        self.size = sum(self._sizes)
        self._maps = nn.ModuleList(maps.values())

    def named(self, flat: Tensor) -> Variables:
        """Split `(..., size)` into a tensor `(..., *shape)` for each name."""
        parts = zip(self.shapes.items(), flat.split(self._sizes, dim=-1), strict=True)
        return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}

    def forward(self, inputs: Tensor) -> Variables:
        parts = zip(self.named(inputs).items(), self._maps, strict=True)
        return {name: to_value(part) for (name, part), to_value in parts}
