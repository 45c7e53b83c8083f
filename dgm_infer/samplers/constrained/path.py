"""Constrained HMC on an SDE's path, in blocks (Graham, Thiery & Beskos 2022, section 5.1).

Each transition holds the states at one partition's anchors, and moves all else. The next takes the
other partition, so every state moves in turn.
"""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter, HamiltonianTuning
from dgm_infer.batch import select
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.manifolds.projection import NEWTON
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.samplers.base import FEWEST_CHAINS, Defaults
from dgm_infer.sde.blocks.blocking import (
    Blocking,
    check_length,
    choose_length,
    find_blocking,
    pinned_entries,
)
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.initial_paths import fitted_paths, paths_near
from dgm_infer.sde.blocks.partition import Partition, partitions
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start
from dgm_infer.targets.conditioned.posterior import Posterior

if TYPE_CHECKING:
    from dgm_infer.samplers.constrained.samplers import ConstrainedHMC

FEWEST_TUNED = 4  # Entries whose jumps tune the steps, for a model with few parameters or none.
MOST_NUMBERS = 100_000  # The default chains have at most this many inputs between them.


class PathKernel(HamiltonianKernel):
    """Constrained HMC on the blocks of a path. The state's `point` is a `PathState`.

    The parameters are the `blocking` that the model allows, the `block_length`, and the number of
    the last `partition`.
    """

    def __init__(self, sampler: "ConstrainedHMC", target: Posterior) -> None:
        super().__init__(target, sampler.trajectory_settings)
        self.sampler = sampler
        self.model = ConditionedSDE(target, is_kept=True)
        self._partitions: dict[int, list[Partition]] = {}  # Built once for each length.

    @staticmethod
    def defaults(target: Posterior) -> Defaults:
        fitting = (n for n in (64, 32, 16, 8) if n * target.input_dim <= MOST_NUMBERS)
        chains = next(fitting, FEWEST_CHAINS)
        return Defaults((chains, chains, chains, chains), 50, target.constrained_draws)

    def start(self, options: StartOptions, rng: torch.Generator) -> Start:
        if options.init is None:
            found = fitted_paths(self.model, options.chains, rng, options.bar)
        else:
            found = paths_near(self.model, options.init)
        return Start(_flat(found.path), found.refused, {"blocking": found.blocking})

    def init(self, position: Tensor, blocking: Blocking | None = None) -> HamiltonianState:
        model = self.model
        sizes = [model.shared, model.input_dim - model.shared, model.count * model.sizes.state]
        shared, *rest = (part.contiguous() for part in position.split(sizes, dim=1))
        path = PathState(shared, *(part.unflatten(1, (model.count, -1)) for part in rest))
        blocking = blocking or find_blocking(model, pinned_entries(model), path)
        length = blocking.shortest
        return self.state_at(path, 0.25, blocking=blocking, block_length=length, partition=0)

    def started(self, start: Start) -> HamiltonianState:
        return self.init(start.position, start.hints["blocking"])

    def partitions(self, state: HamiltonianState) -> list[Partition]:
        """The one or two ways in which the path is cut."""
        length, pinned = state.parameters["block_length"], state.parameters["blocking"].pinned
        if length not in self._partitions:
            self._partitions[length] = partitions(self.model, pinned, length)
        return self._partitions[length]

    def on_next_partition(
        self, state: HamiltonianState, rng: torch.Generator
    ) -> tuple[Bridges, HamiltonianState]:
        """The manifold through the paths with the other anchors held, and their points on it."""
        cuts = self.partitions(state)
        turn = (state.parameters["partition"] + 1) % len(cuts)
        bridges, position = Bridges.at(cuts[turn], state.point, rng)
        state = state.with_parameters(partition=turn)
        return bridges, state._replace(point=bridges.point(position))

    def step(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None = None
    ) -> tuple[HamiltonianState, Info]:
        bridges, moving = self.on_next_partition(state, rng)
        projection = self.sampler.projection.replace("auto", NEWTON)
        integrator = self.sampler.integrator(bridges, "gaussian", projection)
        moved, info = self.integrate(integrator, moving, rng, recorder)
        path = select(info.accepted, bridges.path(moved.point.position), state.point)
        return moved._replace(point=path), info

    def tuned_coordinates(self, point: Any) -> Tensor:
        return point.position[:, : max(self.model.shared, FEWEST_TUNED)]

    def position(self, state: HamiltonianState) -> Tensor:
        return _flat(state.point)

    def draw(self, state: HamiltonianState) -> Tensor:
        shared, shocks, states = state.point
        return torch.cat([self.model.joined(shared, shocks), states.flatten(1)], dim=1)

    def report(self, state: HamiltonianState) -> Report:
        length = state.parameters["block_length"]
        remark = f"; blocks of {length} interval(s)" if length < self.model.count else "; one block"
        loops = "compiled" if self.model.loops.forward.is_compiled else "in torch operations"
        return Report(remark, start=f"paths through the data exist{remark}; the loops are {loops}")


def _flat(path: PathState) -> Tensor:
    return torch.cat([part.flatten(1) for part in path], dim=1)


class PathAdapter(HamiltonianAdapter):
    """Tunes a `PathKernel`'s steps, and chooses the length of its blocks."""

    largest_step = math.pi / 2  # A quarter turn of the Gaussian splitting.
    kernel: PathKernel

    def __init__(self, kernel: PathKernel, ranks: ProcessGroup) -> None:
        super().__init__(kernel, ranks)
        self.target_rate = kernel.sampler.target_rate

    def first_guess(
        self, tuning: HamiltonianTuning, state: HamiltonianState, start: Start, rng: torch.Generator
    ) -> HamiltonianState:
        state = self._with_block_length(state, rng)
        # This builds the loops, so that the first iteration takes no longer than the others.
        return self.kernel.on_next_partition(state, rng)[1]._replace(point=state.point)

    def time_scales(self, state: HamiltonianState) -> tuple[list[float], float]:
        # Anchors make every input look slow, and a half turn would only mirror the others.
        has_anchors = len(self.kernel.partitions(state)) > 1
        return self.kernel.step_sizes(state), 3.0 if has_anchors else 4.5

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        if window in (1, 4) and self.kernel.sampler.block_length is None:
            return self._with_block_length(state, rng)
        return state

    def _with_block_length(self, state: HamiltonianState, rng: torch.Generator) -> HamiltonianState:
        model = self.kernel.model
        problem = model, state.parameters["blocking"], state.point
        if (length := self.kernel.sampler.block_length) is None:
            length = choose_length(*problem, rng)
        else:
            check_length(*problem, length := min(length, model.count))
        return state.with_parameters(block_length=length, partition=0)
