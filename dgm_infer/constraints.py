"""Ready-made constraint functions for `Density`. Each is zero on its manifold."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError

__all__ = ["Distances", "Linear", "Orthonormal", "Sphere"]


def _finite(name: str, value: Any, positive: bool = False) -> Tensor:
    numbers = as_numbers(name, value)
    if not numbers.isfinite().all() or (positive and not (numbers > 0).all()):
        wanted = "positive, finite" if positive else "finite"
        raise ModelError(f"`{name}` is {value!r}. Pass {wanted} numbers.")
    return numbers


class Sphere(nn.Module):
    """Each vector along the last axis has length `radius`.

    >>> Sphere(5.0)(torch.tensor([3.0, 4.0]))
    tensor([0.])
    """

    radius: Tensor

    def __init__(self, radius: Any = 1.0) -> None:
        super().__init__()
        self.register_buffer("radius", _finite("radius", radius, positive=True)[..., None])

    def forward(self, x: Tensor) -> Tensor:
        radius = self.radius.to(x)
        return ((x * x).sum(-1, keepdim=True) / radius - radius) / 2


class Linear(nn.Module):
    """`matrix @ x = values`, along the last axis. The rows of `matrix` must be independent."""

    matrix: Tensor
    values: Tensor

    def __init__(self, matrix: Any, values: Any = 0.0) -> None:
        super().__init__()
        rows, sides = torch.atleast_2d(_finite("matrix", matrix)), _finite("values", values)
        if rows.ndim != 2 or sides.shape not in ((), (1,), rows.shape[:1]):
            raise ModelError(
                f"`matrix` has shape {tuple(rows.shape)} and `values` {tuple(sides.shape)}. Pass "
                "a row and a value for each equation."
            )
        self.register_buffer("matrix", rows)
        self.register_buffer("values", sides)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T - self.values.to(x)


class Distances(nn.Module):
    """Fixed distances between points, for `x` of shape `(point, axis)`.

    Args:
        pairs: The indices of the two points of each pair, such as `[(0, 1), (1, 2)]`.
        lengths: The distance within each pair, or one distance for all pairs.
    """

    pairs: Tensor
    lengths: Tensor

    def __init__(self, pairs: Any, lengths: Any) -> None:
        super().__init__()
        ends, apart = _finite("pairs", pairs), _finite("lengths", lengths, positive=True)
        whole = ends.ndim == 2 and ends.shape[1] == 2 and ((ends >= 0) & (ends % 1 == 0)).all()
        if not whole or (ends[:, 0] == ends[:, 1]).any() or apart.shape not in ((), ends.shape[:1]):
            raise ModelError(
                "Pass `pairs` of indices of different points, such as [(0, 1), (1, 2)], and "
                "`lengths` with one number for each pair or one for all."
            )
        self.register_buffer("pairs", ends.long().T.contiguous())
        self.register_buffer("lengths", apart)

    def forward(self, x: Tensor) -> Tensor:
        first, second = (x.index_select(-2, ends) for ends in self.pairs.to(x.device))
        lengths = self.lengths.to(x)
        return ((first - second).square().sum(-1) / lengths - lengths) / 2


class Orthonormal(nn.Module):
    """A matrix has orthonormal columns, or orthonormal rows if it is wide.

    It gives only the upper triangle of `XᵀX - I`, so that no equation repeats another.

    Args:
        blocks: Slices of rows. If given, each has orthonormal columns, and other rows are free.

    >>> Orthonormal()(torch.eye(3)[:, :2])
    tensor([0., 0., 0.])
    """

    def __init__(self, *blocks: slice) -> None:
        super().__init__()
        if not all(isinstance(each, slice) and each.step in (None, 1) for each in blocks):
            raise ModelError("Pass consecutive rows as slices, such as `slice(0, 10)`.")
        self.blocks = blocks

    def forward(self, x: Tensor) -> Tensor:
        x = x.mT if not self.blocks and x.shape[-1] > x.shape[-2] else x
        rows, columns = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
        parts = (x[..., first:last, :] for first, last in self._edges(*x.shape[-2:]))
        unit = (rows == columns).to(x.dtype)
        return torch.cat([(part.mT @ part)[..., rows, columns] - unit for part in parts], dim=-1)

    def _edges(self, rows: int, columns: int) -> list[tuple[int, int]]:
        edges = sorted(each.indices(rows)[:2] for each in self.blocks or (slice(None),))
        if any(b - a < columns for a, b in edges) or any(a[1] > b[0] for a, b in pairwise(edges)):
            raise ModelError(
                f"The blocks are rows {edges} of {rows}. Give each at least {columns} rows, as "
                "many as there are columns, and let none overlap."
            )
        return edges
