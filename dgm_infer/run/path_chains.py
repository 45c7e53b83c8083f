"""The running chains of `ConstrainedHMC` on an SDE (Graham, Thiery & Beskos 2022, section 5.1).

Each transition holds the states at one partition's anchors, and moves all else. The next takes the
other partition, so every state moves in turn.
"""

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.adaptation.trajectory import JumpProfile
from dgm_infer.batch import chains_of, select, take
from dgm_infer.errors import ModelError
from dgm_infer.manifolds.projection import NEWTON, Projector
from dgm_infer.mcmc.constrained_leapfrog import ConstrainedLeapfrog
from dgm_infer.mcmc.transition import Info
from dgm_infer.run.hamiltonian import HamiltonianChains
from dgm_infer.samplers.settings import ConstrainedHMC, acceptance_for, splitting_for
from dgm_infer.sde.blocks.block_length import choose_length
from dgm_infer.sde.blocks.blocking import MOST_ROWS, fits
from dgm_infer.sde.blocks.bridges import Bridges
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.constraints import partitions
from dgm_infer.sde.blocks.initial_paths import paths_near, start_paths
from dgm_infer.targets.conditioned.posterior import Posterior

WATCHED = 4  # The fewest entries, for a model with few parameters or none.


class PathChains(HamiltonianChains):
    """They also choose the length of their blocks."""

    saved = ("path", "steps", "step_sizes", "_length", "_turn")
    settings: ConstrainedHMC
    posterior: Posterior

    @property
    def inputs(self) -> Tensor:
        return self.model.joined(self.path.shared, self.path.shocks)

    @property
    def draw(self) -> Tensor:
        return torch.cat([self.inputs, self.path.states.flatten(1)], dim=1)

    @property
    def watched(self) -> Tensor:
        return self.point.position[:, : max(self.model.shared, WATCHED)]

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        model = self.model = ConditionedSDE(self.posterior)
        series, chains = model.series(self.posterior), self.plan.chains
        path, self._blocking, refused = (
            start_paths(model, series, chains, self.rng, bar)
            if init is None
            else paths_near(model, series, init)
        )
        kept = self._drop(refused)
        if not self.indices:
            return
        self.path, self._series = take(path, chains_of(kept, chains)), take(series, kept.cpu())
        self._project = Projector(self.settings.projection.replace("auto", NEWTON))
        self.step_sizes = [
            StepSize(0.25, math.pi / 2, acceptance_for(self.settings)) for _ in self.indices
        ]
        self._cut()
        self._next_partition()

    def advance(self, iteration: int, profile: JumpProfile | None = None) -> Info:
        self._next_partition()
        info = super().advance(iteration, profile)
        self.path = select(info.accepted, self._bridges.path(self.point.position), self.path)
        return info

    def _retune(self, window: int) -> None:
        if window in (1, 4) and self.settings.block_length is None:
            self._cut()

    def _cut(self) -> None:
        model, series, blocking = self.model, self._series, self._blocking
        if (length := self.settings.block_length) is None:
            length = choose_length(model, series, blocking, self.path, self.rng)
        else:
            self._check(length := min(length, model.count))
        self._length, self._turn = length, 0
        self.resumed()

    def resumed(self) -> None:
        model, length = self.model, self._length
        self._partitions = partitions(model, self._series, self._blocking.pinned, length)
        # Anchors make every input look slow, and a half turn would only mirror the others.
        self.slow_length = 3.0 if len(self._partitions) > 1 else 4.5
        self.remark = f"; blocks of {length} interval(s)" if length < model.count else "; one block"

    def _check(self, length: int) -> None:
        model, series, blocking = self.model, self._series, self._blocking
        if (rows := int(series.known.any(0).sum()) * length // model.count) > MOST_ROWS:
            raise ModelError(
                f"A block would hold {rows:,} observed values, past the limit of {MOST_ROWS:,}. "
                "Pass a smaller `block_length`, or leave it out."
            )
        if length < model.count and (
            blocking.shortest == model.count
            or not fits(model, series, blocking.pinned, length, self.path)
        ):
            raise ModelError(
                f"With `block_length={length}`, the states that join the blocks could never move, "
                f"or would hold a parameter still. Leave it out, or pass {blocking.shortest}."
            )

    def _next_partition(self) -> None:
        settings, self._turn = self.settings, (self._turn + 1) % len(self._partitions)
        self._bridges, position = Bridges.at(self._partitions[self._turn], self.path, self.rng)
        self.point = self._bridges.point(position)
        self.dynamics = ConstrainedLeapfrog(
            self._bridges, splitting_for(settings, "gaussian"), self._project, settings.inner_steps
        )
