"""An SDE's variables from its inputs and from its states at the observation times."""

import torch
from torch import Tensor

from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.noise import WithNoise
from dgm_infer.sde.paths import Paths


def paths_of(generator: Generator) -> tuple[Paths, int]:
    """The discretised equation of an SDE that may have an inferred noise, and that noise's size."""
    sde = generator.generator if isinstance(generator, WithNoise) else generator
    assert isinstance(sde._paths, Paths)
    return sde._paths, generator.input_dim - sde.input_dim


class Anchored(Generator):
    """The SDE `generator`, with inputs `(draw, d)` that go on to list the state at each time.

    Unstable dynamics magnify rounding, so the shocks alone may not give back a long path.
    """

    def __init__(self, generator: Generator) -> None:
        paths = paths_of(generator)[0]
        super().__init__(generator.input_dim + paths.count * paths.sizes.state)
        self.generator = generator

    def forward(self, inputs: Tensor) -> Variables:
        paths, noise_size = paths_of(self.generator)
        edges = [self.generator.input_dim - noise_size, self.generator.input_dim]
        own, noise, anchors = torch.tensor_split(inputs, edges, dim=1)
        variables = paths(own, anchors.unflatten(1, (paths.count, -1)))
        if isinstance(self.generator, WithNoise):
            variables["noise"] = self.generator.level(noise)
        return variables
