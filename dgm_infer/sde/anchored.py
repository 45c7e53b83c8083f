"""An SDE's variables from its inputs and from its states at the observation times."""

import torch
from torch import Tensor

from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.noise import WithNoise
from dgm_infer.sde.model import SDE


def sde_in(generator: Generator) -> SDE | None:
    """`generator`, less any inferred noise, if it is an SDE whose `forward` is its own."""
    inner = generator.generator if isinstance(generator, WithNoise) else generator
    return inner if isinstance(inner, SDE) and type(inner).forward is SDE.forward else None


class Anchored(Generator):
    """`generator`, with inputs `(draw, d)` that go on to list the state at each time.

    Unstable dynamics magnify rounding, so the shocks alone may not give back a long path.
    """

    def __init__(self, generator: Generator) -> None:
        sde = sde_in(generator)
        assert sde is not None
        super().__init__(generator.input_dim + sde._paths.count * sde._paths.sizes.state)
        self.generator, self.sde = generator, sde

    def forward(self, inputs: Tensor) -> Variables:
        edges, paths = [self.sde.input_dim, self.generator.input_dim], self.sde._paths
        own, noise, anchors = torch.tensor_split(inputs, edges, dim=1)
        variables = paths(own, anchors.unflatten(1, (paths.count, -1)))
        if isinstance(self.generator, WithNoise):
            variables["noise"] = self.generator.level(noise)
        return variables
