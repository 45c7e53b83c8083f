"""A generator whose outputs are draws of the distributions that another gives."""

from torch import Tensor

from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.draws import drawing


class Predictive(Generator):
    """`generator`, with a draw for each distribution. The same batch gives the same draws."""

    _draws_outputs = True

    def __init__(self, generator: Generator) -> None:
        super().__init__(generator.input_dim)
        self.generator = generator

    def forward(self, inputs: Tensor) -> Variables:
        with drawing(inputs):
            return self.generator(inputs)
