"""What the samplers of an open space need to know of any kind of problem."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from dgm_infer.batch import in_chunks, padded
from dgm_infer.generators.base import Generator
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.cost import Cost
from dgm_infer.jit.fused import Fused
from dgm_infer.targets.observation import Observation

Output = TypeVar("Output")
LONG = 200  # Operations in a model whose recording takes so long that few shapes should need one.


class Metadata(NamedTuple):
    """What a result keeps of its problems. It is plain data, with nothing of the model."""

    output: str  # The variable that `completed` gives.
    outputs: tuple[str, ...]  # Variables that are observed or go with the observed one.
    known: dict[int, Observation]  # By index in the batch.
    refused: dict[int, str]
    is_measured: bool = True  # Whether `known` is of something other than `output` itself.
    logits: bool = False
    batch: bool = False
    problems: int = 1
    times: tuple[Tensor, Tensor] | None = None  # Of an SDE's path, and of its observations.
    is_complex: bool = False  # Whether `known` holds real and imaginary parts.

    def data_of(self, index: int, blank: float) -> Tensor:
        """One problem's data in the shape that it was given, with `blank` where it is unknown."""
        data = self.known[index].filled(blank)
        return torch.view_as_complex(data) if self.is_complex else data


class Target:
    """Problems on one device and dtype. Methods take inputs `(chain, d)`; energies are `(chain,)`.

    The chains are in equal blocks, one for each row of the tables `data`. Energies are negative
    log densities, up to a constant.

    Attributes:
        generator: Names the parts of the inputs, and decodes them.
        indices: The problems' places in their batch.
        size: Inputs times outputs, as a rough measure of the model's cost.
        chunk: The most chains whose gradients fit the working memory at once.
        nowhere: The message for a start whose `count` particles all have infinite energy.
        share: This rank's part of each problem's chains.
    """

    generator: Generator
    metadata: Metadata
    placement: Placement
    indices: list[int]
    data: Any
    cost: Cost
    size: int
    chunk: int
    nowhere: str
    share: float = 1.0

    @property
    def input_dim(self) -> int:
        return self.generator.input_dim

    @property
    def is_small(self) -> bool:
        """Whether a batch's time goes to call overhead, so that more chains are nearly free."""
        return self.size <= 2048 and not self.cost.is_heavy

    @property
    def log_constant(self) -> Tensor:
        """What `-energy` lacks of each problem's log density, in float64 on the CPU."""
        return torch.zeros(len(self.data[0]), dtype=torch.float64, device="cpu")

    def behaviour(self) -> list[Tensor]:
        """Values at fixed points, by which to tell this model from another."""
        raise NotImplementedError

    @property
    def guards(self) -> list[Guard]:
        """Those of the user's functions that turn a failed check into NaN."""
        return []

    def doubts(self) -> list[str]:
        """What a user should hear of how the model behaved, once the run is over."""
        return []

    def given(self, *tables: Tensor) -> Self:
        """The same for other rows of `data`."""
        twin = copy.copy(self)
        twin.data = getattr(self.data, "_make", tuple)(tables)
        return twin

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        """The energy less that of standard-normal inputs."""
        raise NotImplementedError

    def energy(self, inputs: Tensor) -> Tensor:
        """The standard-normal prior's energy plus `neg_log_likelihood`."""
        return half_square(inputs) + self.neg_log_likelihood(inputs)

    def energy_given(self, inputs: Tensor, *tables: Tensor) -> Tensor:
        """`energy` for other rows of `data`."""
        return self.given(*tables).energy(inputs)

    def evaluate(self, function: Callable[[Self, Tensor], Tensor], inputs: Tensor) -> Tensor:
        """`function(self, inputs)` without gradients, within the working memory."""
        with torch.no_grad():
            chunked = in_chunks(lambda x, data: function(self.given(*data), x), self.chunk)
            return chunked(inputs, self.data)

    def fast(
        self, function: Callable[..., Output], chunk: int | None = None, passes: int = 1
    ) -> Callable[[Tensor, tuple[Tensor, ...]], Output]:
        """`function(positions, *tables)` for calling very often: fused or replayed, in chunks."""
        fused = Fused(function)

        def call(positions: Tensor, tables: tuple[Tensor, ...]) -> Output:
            return fused(positions, *tables)

        least, chunk = min(64, self.cost.free_rows // passes), chunk or self.chunk
        is_long = self.cost.operations > LONG and not self.cost.is_heavy
        return in_chunks(padded(call, min(least, chunk)) if is_long else call, chunk)


def half_square(vectors: Tensor) -> Tensor:
    """`|v|² / 2` along the last axis."""
    return (vectors * vectors).sum(-1) / 2
