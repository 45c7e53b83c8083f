"""An SDE's inputs, given its data and the anchors of a partition, as a density on a manifold.

A position lists the shared inputs, the shocks of every block, and a noise variable `w` for each
row. A row's constraint is `value + noise × w - target`. With respect to surface measure the energy
is `|q|² / 2 + log |J Jᵀ| / 2` (Graham, Thiery & Beskos 2022, equation 4). Padding's shocks, and
the `w` of an exact row, are standard normals that affect nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import chains_of, take
from dgm_infer.geometry.blocked import BlockedGeometry, BlockJacobian
from dgm_infer.problems.constraint import ManifoldPoint, tolerance
from dgm_infer.problems.diffusion import Diffusion
from dgm_infer.problems.partition import Partition
from dgm_infer.problems.posterior import half_square
from dgm_infer.randomness import normal


class Path(NamedTuple):
    """Each chain's state, whatever the partition."""

    shared: Tensor  # (chain, k)
    shocks: Tensor  # (chain, time, substep × V)
    states: Tensor  # (chain, time, X)


class _Tables(NamedTuple):
    anchors: Tensor  # (chain, block × length, X)
    target: Tensor  # (chain, block, m)
    noise: Tensor
    active: Tensor
    tolerance: Tensor


class _Rolled(NamedTuple):
    settings: Tensor  # (chain, 1, setting)
    slopes: Tensor  # (chain, 1, setting, k)
    theta: Tensor  # (chain, block × length, Z)
    shocks: Tensor  # (chain, block × length, substep, V)
    steps: Tensor  # (chain, block × length, substep, X): the state before each
    states: Tensor  # (chain, block × length, X): after each interval, or the anchor there
    by_state: Tensor  # The observations' Jacobians.
    by_theta: Tensor
    gap: Tensor  # (chain, block, m): the constraint without its noise
    noise: Tensor
    own: Tensor  # w


class Bridges:
    """The manifold of each chain, `chains` of them to a problem."""

    def __init__(
        self, diffusion: Diffusion, partition: Partition, tables: _Tables, chains: int
    ) -> None:
        self.diffusion, self.partition, self._tables = diffusion, partition, tables
        self._chains = chains

    @classmethod
    def through(cls, diffusion: Diffusion, partition: Partition, states: Tensor) -> "Bridges":
        """With anchors from `states` `(chain, time, X)`."""
        chains = len(states) // len(partition.rows.values)
        values, noise, active = (x.repeat_interleave(chains, 0) for x in partition.rows)
        anchors = partition.padded(states)
        ends = anchors[:, partition.length - 1 :: partition.length]
        entries = ends.new_zeros(*ends.shape[:2], partition.length * partition.entries)
        target = values + _chosen(partition, entries, ends)
        tables = _Tables(anchors, target, noise, active, tolerance(target.flatten(1)))
        return cls(diffusion, partition, tables, chains)

    @classmethod
    def at(
        cls,
        diffusion: Diffusion,
        partition: Partition,
        path: Path,
        rng: torch.Generator | None = None,
    ) -> tuple["Bridges", Tensor]:
        """Those through `path`, and its position. What affects nothing is drawn, or else zero."""
        bridges, like = cls.through(diffusion, partition, path.states), path.shocks
        shape = (len(like), sum(bridges._sizes))
        position = like.new_zeros(shape)
        shared, shocks, own = position.split(bridges._sizes, dim=1)
        shocks = shocks.view(len(like), -1, like.shape[2])
        if rng is not None:
            for spare in (shocks[:, : partition.real.start], shocks[:, partition.real.stop :], own):
                spare.copy_(normal(spare.shape, like.dtype, rng))
        shared.copy_(path.shared)
        shocks[:, partition.real] = like
        return bridges, bridges.absorb(position)

    def for_chains(self, chains: Tensor, total: int) -> "Bridges":
        if len(chains) == total:
            return self
        return Bridges(self.diffusion, self.partition, take(self._tables, chains), 1)

    def for_problems(self, problems: Tensor) -> "Bridges":
        tables = take(self._tables, chains_of(problems, self._chains))
        return Bridges(self.diffusion, self.partition, tables, self._chains)

    @property
    def _sizes(self) -> list[int]:
        diffusion, partition = self.diffusion, self.partition
        shocks = partition.length * diffusion.substeps * diffusion.sizes.shocks
        return [diffusion.shared, partition.blocks * shocks, partition.blocks * partition.width]

    def absorb(self, position: Tensor) -> Tensor:
        """`position`, changed so that its noise variables satisfy their rows."""
        rolled = self._roll(position)
        rolled.own.copy_(torch.where(rolled.noise == 0, rolled.own, -rolled.gap / rolled.noise))
        return position

    def path(self, position: Tensor) -> Path:
        """The inverse of `at`."""
        rolled, real = self._roll(position), self.partition.real
        shared = position[:, : self.diffusion.shared]
        return Path(shared, rolled.shocks[:, real].flatten(2), rolled.states[:, real])

    def constraint(self, position: Tensor) -> Tensor:
        return _residual(self._roll(position))

    def holds(self, constraint: Tensor) -> Tensor:
        return (constraint.abs() <= self._tables.tolerance).all(-1)

    def linearise(self, position: Tensor) -> tuple[Tensor, BlockJacobian]:
        rolled = self._roll(position)
        return _residual(rolled), self._jacobian(rolled)

    def factorise(self, block: BlockJacobian) -> BlockedGeometry:
        return BlockedGeometry.of(block, block.diagonal())

    def point(self, position: Tensor) -> ManifoldPoint:
        moving = position.detach().requires_grad_()
        jacobian = self._jacobian(self._roll(moving))
        diagonal = jacobian.diagonal()
        fixed = BlockJacobian(*(field.detach() for field in jacobian))
        geometry = BlockedGeometry.of(fixed, diagonal.detach())
        # One pull-back through the Gram matrix's parts, rather than through its factorisation.
        on_diagonal, on_common = geometry.log_det_cotangents()
        total = (diagonal * on_diagonal).sum() + (jacobian.common * on_common).sum()
        (gradient,) = torch.autograd.grad(total, moving)
        energy = half_square(position) + geometry.half_log_det
        return ManifoldPoint(position, geometry, energy, gradient)

    def _roll(self, position: Tensor) -> _Rolled:
        diffusion, partition, tables = self.diffusion, self.partition, self._tables
        (blocks, length), substeps = partition.roots.shape, diffusion.substeps
        chains, size = len(position), diffusion.sizes.state
        shared, shocks, own = position.split(self._sizes, dim=1)
        settings, slopes = diffusion.begin(shared[:, None])
        theta = settings[..., : diffusion.parameters]
        anchors = tables.anchors[:, length - 1 :: length]
        last, steps = diffusion.flow.roll(
            torch.cat([settings[..., -size:], anchors[:, :-1]], dim=1),
            theta.expand(-1, blocks, -1),
            partition.step_roots.expand(chains, -1, -1),
            shocks.view(chains, blocks, length * substeps, -1),
        )
        ends = torch.cat([steps[:, :, substeps::substeps], last[:, :, None]], dim=2).flatten(1, 2)
        states = torch.where(partition.cut, tables.anchors, ends)
        theta = theta.expand(-1, blocks * length, -1)
        seen, by_state, by_theta = diffusion.observe(states, theta)
        active = tables.active != 0
        gap = (_chosen(partition, seen, last) - tables.target).where(active, 0.0)
        noise = tables.noise
        if partition.inferred is not None:
            noise = noise + settings[:, 0, partition.inferred].view_as(noise) * ~partition.is_pin
        shocks, steps = (x.view(chains, blocks * length, substeps, -1) for x in (shocks, steps))
        return _Rolled(
            *(settings, slopes, theta, shocks, steps, states, by_state, by_theta, gap),
            noise.where(active, 1.0),
            own.view_as(gap),
        )

    def _jacobian(self, rolled: _Rolled) -> BlockJacobian:
        diffusion, partition, active = (
            self.diffusion,
            self.partition,
            self._tables.active[..., None],
        )
        chains, size, shape = len(active), diffusion.sizes.state, partition.roots.shape
        roots = partition.roots.view(1, -1).expand(chains, -1)
        found = diffusion.flow.sensitivities(rolled.theta, roots, rolled.steps, rolled.shocks)
        to_start, to_theta, response, covariance = (x.unflatten(1, shape) for x in found)
        identity = torch.eye(size, dtype=active.dtype, device=active.device)
        pins = identity.expand(chains, partition.blocks, -1, -1)
        zeros = pins.new_zeros(*pins.shape[:3], diffusion.parameters)
        by_state, by_theta = (
            _chosen(partition, *pair).where(active != 0, 0.0)
            for pair in ((rolled.by_state, pins), (rolled.by_theta, zeros))
        )
        # Backwards through the intervals, each row joining in at its own time.
        entering = (by_state.mT[:, :, None] * partition.entering[:, :, None]).unbind(2)
        carried, rows = [], torch.zeros_like(entering[0])
        for own, slope in zip(entering[::-1], to_start.unbind(2)[::-1], strict=True):
            carried.append(rows + own)
            rows = slope.mT @ carried[-1]
        columns = torch.stack(carried[::-1], dim=2)
        by_theta = by_theta + columns.flatten(2, 3).mT @ to_theta.flatten(2, 3)
        slopes = rolled.slopes[:, 0]
        shared = (by_theta.flatten(1, 2) @ slopes[:, : diffusion.parameters]).unflatten(
            1, active.shape[1:3]
        )
        shared[:, 0] += rows[:, 0].mT @ slopes[:, -size:]
        if partition.inferred is not None:
            weights = rolled.own[..., None] * active * ~partition.is_pin[..., None]
            shared = shared + weights * slopes[:, partition.inferred].view_as(shared)
        # One block has no use for the Woodbury identity, and may need every column for its rank.
        common = (diffusion.shared - diffusion.sizes.initial) * (partition.blocks > 1)
        first = shared[..., common:]
        return BlockJacobian(
            shared[..., :common], first, columns, response, covariance, rolled.noise
        )


def _chosen(partition: Partition, observed: Tensor, pins: Tensor) -> Tensor:
    """The rows `(chain, block, m, ...)`, out of those for all observations and last states."""
    chains, blocks, _, *rest = pins.shape
    observed = observed.reshape(chains, blocks, partition.length * partition.entries, *rest)
    rows = torch.cat([observed, pins], dim=2).flatten(1, 2).index_select(1, partition.chosen)
    return rows.unflatten(1, (blocks, partition.width))


def _residual(rolled: _Rolled) -> Tensor:
    return torch.addcmul(rolled.gap, rolled.noise, rolled.own).flatten(1)
