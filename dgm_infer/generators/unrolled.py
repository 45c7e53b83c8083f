"""A model as a program on single numbers, so that it can be solved for its noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from dgm_infer.jit.native.program import Scalar

MOST_STEPS = 200_000


class Unrolled(NamedTuple):
    """A model in two parts: its priors in torch, and then a program on the values that they give.

    Attributes:
        values: From inputs `(chain, d)` to the flat values `(chain, v)`.
        inputs, outputs: The program's: one for each value, and one for each predicted entry.
        noise: For each value that is simulation noise, in order of time, the input behind it.
        spare: The same for other values that could be solved for, with the likeliest last.
        normal: The values that are simply their inputs.
        kept: Steps whose values a draw keeps after its inputs.
    """

    values: Callable[[Tensor], Tensor]
    inputs: Sequence[Scalar]
    outputs: Sequence[Scalar]
    noise: dict[int, int]
    spare: dict[int, int]
    normal: set[int]
    kept: Sequence[Scalar] = ()
