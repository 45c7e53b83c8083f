"""The manifold on which an SDE's chains move, while the anchors of one partition are held."""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import chains_of, take
from dgm_infer.geometry.blocked import BlockedGeometry, BlockJacobian
from dgm_infer.manifolds.system import ManifoldPoint, tolerance
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.constraints import BlockConstraints, Targets


class PathState(NamedTuple):
    """Each chain's state, whatever the partition."""

    shared: Tensor  # (chain, k)
    shocks: Tensor  # (chain, time, substep × V)
    states: Tensor  # (chain, time, X)


class Bridges:
    """`blocks` for chains with these `targets`."""

    def __init__(self, blocks: BlockConstraints, targets: Targets) -> None:
        self._blocks, self._targets = blocks, targets
        self._tolerance = tolerance(targets.target.flatten(1))

    @classmethod
    def at(
        cls, blocks: BlockConstraints, path: PathState, rng: torch.Generator | None = None
    ) -> tuple["Bridges", Tensor]:
        """Those through `path`, and its position. What affects nothing is drawn, or else zero."""
        like, real = path.shocks, blocks.partition.real
        position = like.new_zeros(len(like), sum(blocks.sizes))
        shared, shocks, own = position.split(blocks.sizes, dim=1)
        shocks = shocks.view(len(like), -1, like.shape[2])
        if rng is not None:
            for spare in (shocks[:, : real.start], shocks[:, real.stop :], own):
                spare.copy_(normal(spare.shape, like.dtype, rng))
        shared.copy_(path.shared)
        shocks[:, real] = like
        bridges = cls(blocks, blocks.targets(path.states))
        return bridges, bridges.absorb(position)

    def absorb(self, position: Tensor) -> Tensor:
        """Change `position` so that its noise variables satisfy their rows."""
        rolled = self._blocks.roll(position, self._targets)
        rolled.own.copy_(torch.where(rolled.noise == 0, rolled.own, -rolled.gap / rolled.noise))
        return position

    def path(self, position: Tensor) -> PathState:
        """The inverse of `at`."""
        rolled, real = self._blocks.roll(position, self._targets), self._blocks.partition.real
        shared = position[:, : self._blocks.sizes[0]]
        return PathState(shared, rolled.shocks[:, real].flatten(2), rolled.states[:, real])

    def for_chains(self, chains: Tensor, total: int) -> "Bridges":
        if len(chains) == total:
            return self
        return Bridges(self._blocks, take(self._targets, chains))

    def for_problems(self, problems: Tensor) -> "Bridges":
        chains = chains_of(
            problems, len(self._tolerance) // len(self._blocks.partition.rows.values)
        )
        return Bridges(self._blocks, take(self._targets, chains))

    def constraint(self, position: Tensor) -> Tensor:
        return self._blocks.constraint(position, self._targets)

    def holds(self, constraint: Tensor) -> Tensor:
        return (constraint.abs() <= self._tolerance).all(-1)

    def linearise(self, position: Tensor) -> tuple[Tensor, BlockJacobian]:
        return self._blocks.linearise(position, self._targets)

    def factorise(self, block: BlockJacobian) -> BlockedGeometry:
        return BlockedGeometry.of(block, block.diagonal())

    def point(self, position: Tensor) -> ManifoldPoint:
        return self._blocks.point(position, self._targets)
