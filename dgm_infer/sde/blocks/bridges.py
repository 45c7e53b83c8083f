"""The manifold on which an SDE's chains move, while the anchors of one partition are held.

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
from dgm_infer.geometry.jacobian import as_force
from dgm_infer.manifolds.system import ManifoldPoint, tolerance
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.partition import Partition, Rows
from dgm_infer.targets.base import half_square


class PathState(NamedTuple):
    """Each chain's state, whatever the partition."""

    shared: Tensor  # (chain, k)
    shocks: Tensor  # (chain, time, substep × V)
    states: Tensor  # (chain, time, X)


class _Solution(NamedTuple):
    """All that is computed in integrating every block from its start."""

    slopes: Tensor  # (chain, 1, value, k): the Jacobian of the shared values
    theta: Tensor  # (chain, block × length, Z)
    shocks: Tensor  # (chain, block × length, substep, V)
    steps: Tensor  # (chain, block × length, substep, X): the state before each step
    states: Tensor  # (chain, block × length, X): after each interval, or the anchor there
    by_state: Tensor  # The observations' Jacobians.
    by_theta: Tensor
    gap: Tensor  # (chain, block, m): the constraint without its noise
    noise: Tensor
    w: Tensor

    def constraint(self) -> Tensor:
        return torch.addcmul(self.gap, self.noise, self.w).flatten(1)


class Bridges:
    """The `ConstrainedSystem` of paths between held `anchors` `(chain, block × length, X)`."""

    def __init__(self, partition: Partition, anchors: Tensor, rows: Rows) -> None:
        self._partition = partition
        self._anchors, self._rows = anchors, rows
        self._tolerance = tolerance(rows.values.flatten(1))

    @classmethod
    def at(
        cls, partition: Partition, path: PathState, rng: torch.Generator | None = None
    ) -> tuple["Bridges", Tensor]:
        """The manifold through `path`, and the path's position `(chain, n)` on it.

        Entries that affect nothing are drawn from `rng`, or without one are zero.
        """
        like, unpadded = path.shocks, partition.unpadded
        position = like.new_zeros(len(like), sum(partition.sizes))
        shared, shocks, w = position.split(partition.sizes, dim=1)
        shocks = shocks.view(len(like), -1, like.shape[2])
        if rng is not None:
            for spare in (shocks[:, : unpadded.start], shocks[:, unpadded.stop :], w):
                spare.copy_(normal(spare.shape, like.dtype, rng))
        shared.copy_(path.shared)
        shocks[:, unpadded] = like
        chains = len(like) // partition.model.problems
        values, noise, active = (x.repeat_interleave(chains, 0) for x in partition.rows)
        anchors = partition.padded(path.states)
        ends = anchors[:, partition.length - 1 :: partition.length]
        entries = ends.new_zeros(*ends.shape[:2], partition.length * partition.entries)
        rows = Rows(values + partition.chosen_rows(entries, ends), noise, active)
        bridges = cls(partition, anchors, rows)
        return bridges, bridges.solve_for_noise(position)

    def solve_for_noise(self, position: Tensor) -> Tensor:
        """Change `position` in place, so that its noise variables satisfy their rows."""
        found = self._integrate(position)
        found.w.copy_(torch.where(found.noise == 0, found.w, -found.gap / found.noise))
        return position

    def path(self, position: Tensor) -> PathState:
        """The paths at `position` `(chain, n)`, without their padding."""
        found, unpadded = self._integrate(position), self._partition.unpadded
        shared = position[:, : self._partition.model.shared]
        return PathState(shared, found.shocks[:, unpadded].flatten(2), found.states[:, unpadded])

    def for_chains(self, chains: Tensor, total: int) -> "Bridges":
        if len(chains) == total:
            return self
        return Bridges(self._partition, *take((self._anchors, self._rows), chains))

    def for_problems(self, problems: Tensor) -> "Bridges":
        chains = chains_of(problems, len(self._anchors) // self._partition.model.problems)
        return Bridges(self._partition, *take((self._anchors, self._rows), chains))

    def constraint(self, position: Tensor) -> Tensor:
        return self._integrate(position).constraint()

    def holds(self, constraint: Tensor) -> Tensor:
        return (constraint.abs() <= self._tolerance).all(-1)

    def linearise(self, position: Tensor) -> tuple[Tensor, BlockJacobian]:
        found = self._integrate(position)
        return found.constraint(), self._jacobian(found)

    def factorise(self, block: BlockJacobian) -> BlockedGeometry:
        return self._partition.algebra.geometry(block, block.diagonal())

    def geometry(self, position: Tensor) -> BlockedGeometry:
        """The factorised Gram matrix at `position`, without the gradient that `point` adds."""
        return self.factorise(self.linearise(position)[1])

    def point(self, position: Tensor) -> ManifoldPoint:
        moving = position.detach().requires_grad_()
        jacobian = self._jacobian(self._integrate(moving))
        diagonal = jacobian.diagonal()
        fixed = BlockJacobian(*(field.detach() for field in jacobian))
        geometry = self._partition.algebra.geometry(fixed, diagonal.detach())
        # One pull-back through the Gram matrix's parts, rather than through its factorisation.
        on_diagonal, on_common = geometry.log_det_cotangents()
        total = (diagonal * on_diagonal).sum() + (jacobian.common * on_common).sum()
        (gradient,) = torch.autograd.grad(total, moving)
        energy = half_square(position) + geometry.half_log_det
        return ManifoldPoint(position, geometry, energy, as_force(gradient))

    def _integrate(self, position: Tensor) -> _Solution:
        partition, model = self._partition, self._partition.model
        blocks, length, substeps = partition.blocks, partition.length, model.substeps
        chains = len(position)
        shared, shocks, w = position.split(partition.sizes, dim=1)
        values, slopes = model.shared_values(shared[:, None])
        theta = values[..., : model.parameters]
        anchors = self._anchors[:, length - 1 :: length]
        last, steps = model.loops.integrate(
            torch.cat([values[..., -model.sizes.state :], anchors[:, :-1]], dim=1),
            theta.expand(-1, blocks, -1),
            partition.step_roots.expand(chains, -1, -1),
            shocks.view(chains, blocks, length * substeps, -1),
        )
        ends = torch.cat([steps[:, :, substeps::substeps], last[:, :, None]], dim=2).flatten(1, 2)
        states = torch.where(partition.cut, self._anchors, ends)
        theta = theta.expand(-1, blocks * length, -1)
        seen, by_state, by_theta = model.observe(states, theta)
        active = self._rows.active != 0
        gap = (partition.chosen_rows(seen, last) - self._rows.values).where(active, 0.0)
        noise = self._rows.noise
        if partition.inferred is not None:
            noise = noise + values[:, 0, partition.inferred].view_as(noise) * ~partition.is_anchor
        shocks, steps = (x.view(chains, blocks * length, substeps, -1) for x in (shocks, steps))
        noise, w = noise.where(active, 1.0), w.view_as(gap)
        return _Solution(slopes, theta, shocks, steps, states, by_state, by_theta, gap, noise, w)

    def _jacobian(self, found: _Solution) -> BlockJacobian:
        partition, model = self._partition, self._partition.model
        active = self._rows.active[..., None]
        chains, size, shape = len(active), model.sizes.state, partition.roots.shape
        roots = partition.roots.view(1, -1).expand(chains, -1)
        local = model.loops.sensitivities(found.theta, roots, found.steps, found.shocks)
        to_start, to_theta, response, covariance = (x.unflatten(1, shape) for x in local)
        identity = torch.eye(size, dtype=active.dtype, device=active.device)
        identity = identity.expand(chains, partition.blocks, -1, -1)
        zeros = identity.new_zeros(*identity.shape[:3], model.parameters)
        by_state = partition.chosen_rows(found.by_state, identity).where(active != 0, 0.0)
        by_theta = partition.chosen_rows(found.by_theta, zeros).where(active != 0, 0.0)
        slopes = found.slopes[:, 0]
        carried, shared = partition.algebra.chain_rule(
            by_state, by_theta, to_start, to_theta, slopes, partition.entering
        )
        if partition.inferred is not None:
            weights = found.w[..., None] * active * ~partition.is_anchor[..., None]
            shared = shared + weights * slopes[:, partition.inferred].view_as(shared)
        # One block has no use for the Woodbury identity, and may need every column for its rank.
        common = model.shared - model.sizes.initial if partition.blocks > 1 else 0
        for_all, first = shared[..., :common].contiguous(), shared[..., common:].contiguous()
        return BlockJacobian(for_all, first, carried, response, covariance, found.noise)
