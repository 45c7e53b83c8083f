"""A generator with one more input, for a noise level that is inferred."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables
from dgm_infer.priors.maps import normal_map


class WithNoise(Generator):
    """`generator`, and a variable `noise` that `prior` draws from the last inputs."""

    def __init__(self, generator: Generator, prior: Distribution) -> None:
        to_noise = normal_map("noise", prior)
        super().__init__(generator.input_dim + math.prod(to_noise.shape))
        self.generator, self.to_noise = generator, to_noise

    def forward(self, inputs: Tensor) -> Variables:
        size = self.generator.input_dim
        return {**self.generator(inputs[..., :size]), "noise": self.level(inputs[..., size:])}

    def level(self, inputs: Tensor) -> Tensor:
        """The noise level `(..., *shape)`, from its own standard-normal inputs `(..., size)`."""
        shape = self.to_noise.shape
        return self.to_noise(inputs.reshape(-1, *shape)).reshape(inputs.shape[:-1] + shape)

    def _blocks(self) -> dict[str, range]:
        return self.generator._blocks() | {"noise": range(self.generator.input_dim, self.input_dim)}

    def _parameters_named(self) -> list[str]:
        return [*self.generator._parameters_named(), "noise"]

    def _network_calls(self) -> int:
        return self.generator._network_calls()

    def _times(self) -> tuple[Tensor, Tensor] | None:
        return self.generator._times()

    def _target(self, problem: Any, options: Any) -> Any:
        return self.generator._target(problem, options)


def with_noise(generator: Generator, prior: Distribution, names: list[str]) -> WithNoise:
    """Add an inferred noise level, unless the variables `names` of `generator` include one."""
    if "noise" in names:
        raise ModelError(
            "The model has a variable named 'noise' already. Pass `noise='noise'` to use that "
            "one, or rename it."
        )
    return WithNoise(generator, prior)
