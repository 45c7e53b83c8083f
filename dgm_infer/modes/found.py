"""The modes that a start has found for one problem."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.modes.clusters import FEWEST_POINTS, find_cuts, labels_by
from dgm_infer.modes.mixture import Gaussians

MEMBERS = 512  # Of each mode, where they are only the clusters of some particles.


class Modes(NamedTuple):
    """One problem's modes, in float64 on the CPU.

    Attributes:
        members: Draws of each, `(mode, n, d)`.
        errors: The standard errors of the `weights`, or NaN.
        scales, step_sizes: The root of each one's inverse metric, and a step that suits it.
    """

    members: Tensor
    weights: Tensor
    errors: Tensor
    scales: Any = None
    step_sizes: Any = None

    @classmethod
    def among(cls, particles: Tensor) -> "Modes | None":
        """The clusters of `particles` `(n, d)`, weighed by their counts, if there are several."""
        if len(groups := clusters_of(particles)) == 1:
            return None
        weights = particles.new_tensor([len(each) / len(particles) for each in groups])
        members = torch.stack([evenly(each, MEMBERS) for each in groups])
        return cls(members, weights, torch.full_like(weights, torch.nan))

    def shares_of(self, points: Tensor) -> Tensor:
        """Each mode's share `(n, mode)` of each of `points`."""
        return Gaussians.fitted(self.members[None]).log_shares(points).exp()

    def best_draws(self, particles: Tensor) -> list[Tensor]:
        """Each mode's own `particles`, which have had longer to mix; if too few, its members."""
        fits, labels = Gaussians.fitted(self.members), self.shares_of(particles).argmax(1)
        groups = []
        for k, members in enumerate(self.members):
            own, usual = (
                ((each - fits.means[k]) @ fits.whiteners[k]).norm(dim=1)
                for each in (particles, members)
            )
            group = particles[(labels == k) & (own < 2 * usual.quantile(0.99))]
            enough = max(FEWEST_POINTS, float(self.weights[k]) * len(particles) / 8)
            groups.append(group if len(group.sum(1).unique()) >= enough else members)
        return groups


def in_proportion(groups: Iterable[Tensor], weights: Tensor, count: int) -> Tensor:
    """`count` rows of `groups`, by their `weights`, with those of a group side by side."""
    edges = (count * weights.cumsum(0) / weights.sum()).round().long()
    sizes = edges.diff(prepend=edges.new_zeros(1)).tolist()
    return torch.cat([evenly(*pair) for pair in zip(groups, sizes, strict=True)])


def shared_out(particles: Tensor, found: list[Modes | None]) -> Tensor:
    """`particles` `(problem × n, d)`, with each problem's resampled to its modes' weights."""
    blocks = by_problem(particles, len(found)).clone()
    for block, modes in zip(blocks, found, strict=True):
        if modes is not None:
            groups = modes.best_draws(block.cpu().double())
            block.copy_(in_proportion(groups, modes.weights, len(block)).to(block.dtype))
    return blocks.flatten(0, 1)


def evenly(rows: Tensor, count: int) -> Tensor:
    """`count` of `rows`, evenly spaced, and repeated if they are too few."""
    return rows[torch.arange(count, device=rows.device) * len(rows) // max(count, 1)]


def cluster_labels(points: Tensor) -> Tensor:
    """The cluster of each of `points` `(n, d)`, which are in float64 on the CPU."""
    return torch.from_numpy(labels_by(find_cuts(points.numpy()), points.numpy()))


def clusters_of(points: Tensor) -> list[Tensor]:
    """`points`, as for `cluster_labels`, split by cluster."""
    labels = cluster_labels(points)
    return [points[labels == label] for label in labels.unique()]
