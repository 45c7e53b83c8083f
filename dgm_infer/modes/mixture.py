"""A Gaussian for each mode of each problem, and the share of a point that belongs to each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem

FREEDOM = 5.0  # Of the Student's t by which points are shared out, so that no border is a wall.


class Gaussians(NamedTuple):
    """`x = mean + y @ root` for standard-normal `y`. The leading axes are `(problem, mode)`."""

    means: Tensor
    roots: Tensor
    whiteners: Tensor
    log_determinants: Tensor

    @classmethod
    def fitted(cls, points: Tensor) -> "Gaussians":
        """From `(..., n, d)` in float64. Roots are symmetric in units of each coordinate's sd."""
        means = points.mean(-2)
        sd = points.std(-2, keepdim=True).clamp(min=1e-12)
        standard = (points - means[..., None, :]) / sd
        variances, axes = torch.linalg.eigh(standard.mT @ standard / (points.shape[-2] - 1))
        widths = variances.clamp(min=1e-6).sqrt()[..., None, :]
        roots = (axes * widths) @ axes.mT * sd
        whiteners = (axes / widths) @ axes.mT / sd.mT
        return cls(means, roots, whiteners, (widths * sd).log().sum((-2, -1)))

    @classmethod
    def named(cls, tables: Mapping[str, Tensor], prefix: str = "") -> "Gaussians":
        """From `tables` that have each field's name after `prefix`."""
        return cls(*(tables[prefix + name] for name in cls._fields))

    def log_shares(self, inputs: Tensor, is_present: Tensor | None = None) -> Tensor:
        """The log of each mode's share `(chain, mode)` of `inputs` `(chain, d)`."""
        size = self.means.shape[-1]
        offsets = by_problem(inputs[:, :size], len(self.means))[:, None] - self.means[:, :, None]
        squares = (offsets @ self.whiteners).square().sum(-1)
        scores = -(FREEDOM + size) / 2 * (squares / FREEDOM).log1p()
        scores = scores - self.log_determinants[..., None]
        if is_present is not None:
            scores = scores.masked_fill(~is_present[..., None], -torch.inf)
        return scores.log_softmax(1).mT.flatten(0, 1)

    def transported(
        self, points: Tensor, source: Tensor, destination: Tensor, signs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each of `points` at the like place in another mode, and the log Jacobian of that map."""
        offsets = (points - of_mode(self.means, source))[:, None]
        white = offsets @ of_mode(self.whiteners, source) * signs[:, None, None]
        moved = of_mode(self.means, destination) + (white @ of_mode(self.roots, destination))[:, 0]
        volumes = (of_mode(self.log_determinants, each) for each in (destination, source))
        return moved, torch.sub(*volumes)


def of_mode(table: Tensor, labels: Tensor) -> Tensor:
    """Each chain's entry of `table` `(problem, mode, ...)`, for the modes `labels` `(chain,)`."""
    problems, modes = table.shape[:2]
    first = modes * torch.arange(problems, device=labels.device)[:, None]
    return table.flatten(0, 1)[(by_problem(labels, problems) + first).flatten()]


def padded_tables(each: Sequence[Mapping[str, Tensor] | None], like: Tensor) -> dict[str, Tensor]:
    """Tables `(problem, mode, ...)` on the device of `like`, from each problem's `(mode, ...)`.

    Absent modes repeat a present one and have the weight 0. A problem with none gets one.
    """
    present = [tables for tables in each if tables is not None]
    most = max(len(tables["weights"]) for tables in present)
    rows = []
    for tables in each:
        count = 1 if tables is None else len(tables["weights"])
        places = torch.arange(most, device="cpu")
        row = {k: v[places.clamp(max=count - 1)] for k, v in (tables or present[0]).items()}
        weights = row["weights"].clamp(min=1e-6) * (places < count)
        rows.append(row | {"weights": weights / weights.sum()})
    return {k: torch.stack([row[k] for row in rows]).to(like.dtype).to(like.device) for k in row}
