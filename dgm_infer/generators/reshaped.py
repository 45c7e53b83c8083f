"""The generator of a problem whose inputs are its variable."""

import math

from torch import Tensor

from dgm_infer.generators.base import Generator, Variables


class Reshaped(Generator):
    """The inputs themselves, as one variable `name` of this `shape`."""

    def __init__(self, shape: tuple[int, ...], name: str = "x") -> None:
        super().__init__(math.prod(shape))
        self.shape, self.name = shape, name

    def forward(self, inputs: Tensor) -> Variables:
        return {self.name: inputs.reshape(inputs.shape[:-1] + self.shape)}

    def _blocks(self) -> dict[str, range]:
        return {self.name: range(self.input_dim)}
