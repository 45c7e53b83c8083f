"""What a target's model costs, and the batch sizes, memory and compilation that follow."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from dgm_infer.batch import in_chunks, padded
from dgm_infer.generators.base import Generator
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.cost import Cost
from dgm_infer.jit.fused import Fused
from dgm_infer.jit.replay import Replayed
from dgm_infer.targets.problem import Metadata

Output = TypeVar("Output")
MANY_OPERATIONS = 200  # Tracing a model with more is slow, so its batches are padded to few sizes.
FEWEST_PARTICLES, MOST_PARTICLES = 32, 4096
PARTICLE_WORK = 2**25  # The most `Cost.work` for all of a problem's particles together.
LOOP_OPERATIONS = 64  # What the sampler's own calls cost in a step, as operations of the model.
PROBES, FEW_PROBES = 128, 16  # Prior draws on which to try a model, and a heavy one.


class Workload:
    """The part of a `Target` that depends on the size and cost of its model, not on its density.

    Attributes:
        generator: Names the parts of the inputs, and maps them to the result's variables.
        indices: The problems' places in their batch.
        size: Inputs times outputs, as a rough measure of the model's cost.
        chunk: The most chains whose gradients fit the working memory at once.
    """

    def __init__(self, generator: Generator, placement: Placement) -> None:
        self.generator = generator
        self.placement = placement
        self.metadata = Metadata("x", (), {}, {})
        self.indices = [0]
        self.size = 8 * self.input_dim
        self.cost = Cost(8 * self.size, 0, 1)
        self.chunk = self.cost.chunk(placement.device)

    @property
    def input_dim(self) -> int:
        return self.generator.input_dim

    @property
    def is_small(self) -> bool:
        """Whether a batch's time goes to call overhead, so that more chains are nearly free."""
        return self.size <= 2048 and not self.cost.is_heavy

    @property
    def free_rows(self) -> int:
        """About how many draws the model takes on its device for little more than one."""
        return self.cost.free_rows(self.placement.device)

    @property
    def rows_to_fill(self) -> int:
        """On a GPU, the most chains that cost no more time than a few do. On a CPU, 0."""
        if self.placement.device.type == "cpu":
            return 0
        return max(1, min(self.free_rows, self.chunk) // self.passes)

    @property
    def passes(self) -> int:
        """The passes through the model for one chain's derivatives: more for a Jacobian."""
        return 1

    @property
    def free_chains(self) -> int:
        """How many chains take as long in arithmetic as a step takes in overhead.

        A model's own operations count only so far, since fusing removes their overhead.
        """
        if self.rows_to_fill:
            return self.rows_to_fill
        operations = LOOP_OPERATIONS + min(self.cost.operations, LOOP_OPERATIONS)
        free = self.cost._replace(operations=operations).free_rows(self.placement.device)
        return int(min(free, self.generator._most_free_chains))

    @property
    def probe_count(self) -> int:
        """How many prior draws to try the model on."""
        return FEW_PROBES if self.cost.is_heavy else PROBES

    def particle_count(self, chains: int, share: float = 1.0) -> int:
        """How many particles each problem anneals, on a rank with this `share` of its chains."""
        filling = min(self.rows_to_fill // self.metadata.problems, MOST_PARTICLES)
        if self.cost.is_heavy:
            return max(chains, FEWEST_PARTICLES // 2, filling)
        alone = min(max(2**23 // self.size, 256), MOST_PARTICLES)
        alone = min(alone, max(PARTICLE_WORK // self.cost.work, 2 * FEWEST_PARTICLES))
        alone = int(min(alone, self.generator._most_particles))
        in_batch = max(8 * alone // self.metadata.problems, self.generator._fewest_particles)
        in_batch = min(alone, in_batch)
        # Several for each chain, so that the modes' weights err less than the chains' count does.
        least = 4 * chains if self.is_small else chains
        return max(least, int(share * in_batch), FEWEST_PARTICLES, filling)

    def memory(self, chains: int, draws: int, entries: int = 0) -> dict[str, int]:
        """Bytes for each part of a run, in which the sampler adds `entries` to a chain's state."""
        size = self.placement.dtype.itemsize
        return {
            "draws": 2 * chains * draws * (self.input_dim + 8) * size,
            "states": 16 * chains * (self.input_dim + entries) * size,
            "the model": 4 * self.cost.bytes * min(chains, self.chunk),
        }

    def jit(
        self,
        function: Callable[..., Output],
        name: str | None = None,
        chunk: int | None = None,
        passes: int = 1,
        fuses: bool = True,
    ) -> Callable[[Tensor, tuple[Tensor, ...]], Output]:
        """`function(positions, *tables)`, made fast for calling very often, `chunk` chains at once.

        A function that is used after the start needs a `name`, by which a checkpoint counts its
        calls. `passes` is its cost, in evaluations of the model. Unless it `fuses`, it is only
        recorded.
        """
        name = self.qualified(name)
        fast = Fused(function, name, 0, self.cost.is_long) if fuses else Replayed(function, name)

        def call(positions: Tensor, tables: tuple[Tensor, ...]) -> Output:
            return fast(positions, *tables)

        chunk = chunk or self.chunk
        if self.cost.operations > MANY_OPERATIONS and not self.cost.is_heavy:
            return in_chunks(padded(call, min(64, self.free_rows // passes, chunk)), chunk)
        return in_chunks(call, chunk)

    def qualified(self, name: str | None) -> str | None:
        """A function's `name`, with a prefix that is unique to this group of the batch."""
        return name and f"problem {self.indices[0]}/{name}"
