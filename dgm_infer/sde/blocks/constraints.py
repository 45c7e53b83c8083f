"""The constraints of a partition's blocks, their Jacobian, and the density on their manifold.

A position lists the shared inputs, the shocks of every block, and a noise variable `w` for each
row. A row's constraint is `value + noise × w - target`. With respect to surface measure the energy
is `|q|² / 2 + log |J Jᵀ| / 2` (Graham, Thiery & Beskos 2022, equation 4). Padding's shocks, and
the `w` of an exact row, are standard normals that affect nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.geometry.blocked import BlockedGeometry, BlockJacobian
from dgm_infer.geometry.jacobian import as_force
from dgm_infer.manifolds.system import ManifoldPoint
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series
from dgm_infer.sde.blocks.partition import Partition
from dgm_infer.targets.base import half_square


class Targets(NamedTuple):
    """What each chain's blocks start from and must meet."""

    anchors: Tensor  # (chain, block × length, X)
    target: Tensor  # (chain, block, m)
    noise: Tensor
    active: Tensor


class Rolled(NamedTuple):
    """A run of every block."""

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


class BlockConstraints:
    """Functions of positions `(chain, n)` and of `Targets`.

    Attributes:
        sizes: Of the three parts of a position.
    """

    def __init__(self, model: ConditionedSDE, partition: Partition) -> None:
        self.model, self.partition = model, partition
        shocks = partition.length * model.substeps * model.sizes.shocks
        self.sizes = [
            model.shared,
            partition.blocks * shocks,
            partition.blocks * partition.width,
        ]

    def targets(self, states: Tensor) -> Targets:
        """With anchors from `states` `(chain, time, X)`."""
        partition = self.partition
        chains = len(states) // len(partition.rows.values)
        values, noise, active = (x.repeat_interleave(chains, 0) for x in partition.rows)
        anchors = partition.padded(states)
        ends = anchors[:, partition.length - 1 :: partition.length]
        entries = ends.new_zeros(*ends.shape[:2], partition.length * partition.entries)
        return Targets(anchors, values + _chosen(partition, entries, ends), noise, active)

    def constraint(self, position: Tensor, tables: Targets) -> Tensor:
        return _residual(self.roll(position, tables))

    def linearise(self, position: Tensor, tables: Targets) -> tuple[Tensor, BlockJacobian]:
        rolled = self.roll(position, tables)
        return _residual(rolled), self._jacobian(rolled, tables)

    def point(self, position: Tensor, tables: Targets) -> ManifoldPoint:
        moving = position.detach().requires_grad_()
        jacobian = self._jacobian(self.roll(moving, tables), tables)
        diagonal = jacobian.diagonal()
        fixed = BlockJacobian(*(field.detach() for field in jacobian))
        geometry = BlockedGeometry.of(fixed, diagonal.detach())
        # One pull-back through the Gram matrix's parts, rather than through its factorisation.
        on_diagonal, on_common = geometry.log_det_cotangents()
        total = (diagonal * on_diagonal).sum() + (jacobian.common * on_common).sum()
        (gradient,) = torch.autograd.grad(total, moving)
        energy = half_square(position) + geometry.half_log_det
        return ManifoldPoint(position, geometry, energy, as_force(gradient))

    def roll(self, position: Tensor, tables: Targets) -> Rolled:
        model, partition = self.model, self.partition
        (blocks, length), substeps = partition.roots.shape, model.substeps
        chains, size = len(position), model.sizes.state
        shared, shocks, own = position.split(self.sizes, dim=1)
        settings, slopes = model.begin(shared[:, None])
        theta = settings[..., : model.parameters]
        anchors = tables.anchors[:, length - 1 :: length]
        last, steps = model.loops.roll(
            torch.cat([settings[..., -size:], anchors[:, :-1]], dim=1),
            theta.expand(-1, blocks, -1),
            partition.step_roots.expand(chains, -1, -1),
            shocks.view(chains, blocks, length * substeps, -1),
        )
        ends = torch.cat([steps[:, :, substeps::substeps], last[:, :, None]], dim=2).flatten(1, 2)
        states = torch.where(partition.cut, tables.anchors, ends)
        theta = theta.expand(-1, blocks * length, -1)
        seen, by_state, by_theta = model.observe(states, theta)
        active = tables.active != 0
        gap = (_chosen(partition, seen, last) - tables.target).where(active, 0.0)
        noise = tables.noise
        if partition.inferred is not None:
            noise = noise + settings[:, 0, partition.inferred].view_as(noise) * ~partition.is_pin
        shocks, steps = (x.view(chains, blocks * length, substeps, -1) for x in (shocks, steps))
        return Rolled(
            *(settings, slopes, theta, shocks, steps, states, by_state, by_theta, gap),
            noise.where(active, 1.0),
            own.view_as(gap),
        )

    def _jacobian(self, rolled: Rolled, tables: Targets) -> BlockJacobian:
        model = self.model
        partition = self.partition
        active = tables.active[..., None]
        chains, size, shape = len(active), model.sizes.state, partition.roots.shape
        roots = partition.roots.view(1, -1).expand(chains, -1)
        found = model.loops.sensitivities(rolled.theta, roots, rolled.steps, rolled.shocks)
        to_start, to_theta, response, covariance = (x.unflatten(1, shape) for x in found)
        identity = torch.eye(size, dtype=active.dtype, device=active.device)
        pins = identity.expand(chains, partition.blocks, -1, -1)
        zeros = pins.new_zeros(*pins.shape[:3], model.parameters)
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
        shared = (by_theta.flatten(1, 2) @ slopes[:, : model.parameters]).unflatten(
            1, active.shape[1:3]
        )
        by_start = rows[:, :1].mT @ slopes[:, None, -size:]
        shared = shared + pad(by_start, (0, 0, 0, 0, 0, partition.blocks - 1))
        if partition.inferred is not None:
            weights = rolled.own[..., None] * active * ~partition.is_pin[..., None]
            shared = shared + weights * slopes[:, partition.inferred].view_as(shared)
        # One block has no use for the Woodbury identity, and may need every column for its rank.
        common = (model.shared - model.sizes.initial) * (partition.blocks > 1)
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


def _residual(rolled: Rolled) -> Tensor:
    return torch.addcmul(rolled.gap, rolled.noise, rolled.own).flatten(1)


def partitions(
    model: ConditionedSDE,
    series: Series,
    pinned: Tensor,
    length: int,
    softness: Tensor | None = None,
) -> list[BlockConstraints]:
    """Two, each with its anchors inside the other's blocks; or one, where that is enough."""
    length = min(length, model.count)
    leads = [0] if length in (1, model.count) else [0, length // 2]
    return [
        BlockConstraints(model, Partition(model, series, pinned, length, k, softness))
        for k in leads
    ]
