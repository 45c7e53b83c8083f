"""A generator with one more input, for a noise level that is inferred."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables
from dgm_infer.priors.maps import normal_map


class WithNoise(Generator):
    """`generator`, and a variable `name` that `prior` draws from the last inputs."""

    def __init__(self, generator: Generator, prior: Distribution, name: str) -> None:
        to_noise = normal_map(name, prior)
        super().__init__(generator.input_dim + math.prod(to_noise.shape))
        self.generator, self.to_noise, self.name = generator, to_noise, name
        self._most_particles = generator._most_particles
        self._most_free_chains = generator._most_free_chains

    def forward(self, inputs: Tensor) -> Variables:
        size = self.generator.input_dim
        return {**self.generator(inputs[..., :size]), self.name: self.level(inputs[..., size:])}

    def level(self, inputs: Tensor) -> Tensor:
        """The noise level `(..., *shape)`, from its own standard-normal inputs `(..., size)`."""
        shape = self.to_noise.shape
        return self.to_noise(inputs.reshape(-1, *shape)).reshape(inputs.shape[:-1] + shape)

    def _blocks(self) -> dict[str, range]:
        own = range(self.generator.input_dim, self.input_dim)
        return self.generator._blocks() | {self.name: own}

    def _parameters_named(self) -> list[str]:
        return [*self.generator._parameters_named(), self.name]

    def _network_calls(self) -> int:
        return self.generator._network_calls()

    def _times(self) -> tuple[Tensor, Tensor] | None:
        return self.generator._times()

    def _target(self, problem: Any, options: Any) -> Any:
        return self.generator._target(problem, options)


def with_noise(generator: Generator, prior: Distribution, names: list[str], name: str) -> WithNoise:
    """Add an inferred noise level, unless the variables `names` of `generator` include `name`."""
    if name in names:
        raise ModelError(
            f"The model has a variable named {name!r} already. Pass `noise={name!r}` to use that "
            "one, or rename it."
        )
    return WithNoise(generator, prior, name)
