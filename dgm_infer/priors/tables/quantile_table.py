"""Quantile functions that have no closed form, as piecewise quintics of a normal input.

A table is fitted once. It stays on the device, and works under every `torch.func` transform.
"""

from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

Array = NDArray[np.float64]

# The last knot. The prior's energy there, 6e17, rounds by more than 100 even in float64.
FURTHEST = 2.0**30
MAX_COEFFICIENTS = 2**25  # In one table.
# Chebyshev points that include both ends, so that neighbouring pieces meet.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES))  # From a quintic's values at the nodes.
POWERS = np.arange(5, -1, -1)


class QuantileTable(nn.Module):
    """Evaluates, for each element of the inputs, the polynomials in its row.

    Args:
        knots: The pieces' ends. Past the outermost, the table goes on as a straight line.
        scales: A piece is a polynomial in `scale * (u - left knot)`. These and the knots must be
            exact in float32.
        pieces: Coefficients `(row, piece, 6)`, highest power first.
        rows: The row of each element.
        like: A tensor with the table's device and dtype.
    """

    knots: Tensor
    origins: Tensor
    scales: Tensor
    rows: Tensor

    def __init__(
        self, knots: Array, scales: Array, pieces: Array, rows: NDArray[np.intp], like: Tensor
    ) -> None:
        super().__init__()
        table = np.pad(pieces, ((0, 0), (1, 1), (0, 0)))
        width = (knots[-1] - knots[-2]) * scales[-1]
        table[:, 0, 4:] = pieces[:, 0, 4:]
        table[:, -1, 4] = pieces[:, -1, :5] @ (POWERS[:5] * width ** POWERS[1:])
        table[:, -1, 5] = pieces[:, -1] @ width**POWERS
        self.register_parts("pieces", table, like)
        origins, scales = np.pad(knots, (1, 0), "edge"), np.pad(scales, 1, "edge")
        for name, values in (("knots", knots), ("origins", origins), ("scales", scales)):
            self.register_buffer(name, torch.from_numpy(values.copy()).to(like))
        self.register_buffer("rows", torch.from_numpy(rows).to(like.device))

    def register_parts(self, name: str, values: Array, like: Tensor) -> None:
        """Hold `values` as a sum of two, so that float32 buffers still serve a run in float64."""
        exact = torch.from_numpy(values)
        high = exact.to(like.dtype)
        self.register_buffer(f"{name}_high", high.to(like.device))
        self.register_buffer(f"{name}_low", (exact - high).to(like))

    def parts(self, name: str) -> tuple[Tensor, Tensor]:
        return getattr(self, f"{name}_high"), getattr(self, f"{name}_low")

    def identifying(self) -> list[Tensor]:
        """The tensors whose sums tell this table from another in a checkpoint."""
        return []  # Refining is adaptive, so another machine may choose other pieces.

    def locate(self, u: Tensor) -> Tensor:
        """The number of knots at or below each input."""
        flat = u.flatten() * 1  # The product is contiguous under `vmap` too, as the search needs.
        return torch.bucketize(flat, self.knots.to(u.dtype), right=True).reshape(u.shape)

    def forward(self, u: Tensor) -> Tensor:
        dtype = u.dtype
        u = u[..., None]  # `vmap` refuses a 0-d index.
        piece = self.locate(u.detach())
        offset = ((u - self.origins[piece].to(dtype)) * self.scales[piece].to(dtype))[..., 0]
        high, low = (part[self.rows[..., None], piece].to(dtype) for part in self.parts("pieces"))
        value, *rest = (high + low).squeeze(-2).unbind(-1)
        for coefficient in rest:
            value = value * offset + coefficient
        return value


def identifying_tensors(module: nn.Module) -> list[Tensor]:
    """The module's parameters and buffers, with each table's replaced by those that identify it."""
    replaced: dict[int, list[Tensor]] = {}
    for table in module.modules():
        if isinstance(table, QuantileTable):
            replaced |= {id(buffer): [] for buffer in table.buffers()}
            replaced[id(table.rows)] = table.identifying()
    tensors = chain(module.parameters(), module.buffers())
    return [each for tensor in tensors for each in replaced.get(id(tensor), [tensor])]


def geometric_knots(first: float, per_doubling: int) -> Array:
    """Knots from a power of two to `FURTHEST`, in equal ratios but exact in float32."""
    count = per_doubling * round(np.log2(FURTHEST / first)) + 1
    return np.geomspace(first, FURTHEST, count).astype(np.float32).astype(np.float64)


def nodes_of(left: Array, right: Array, nodes: Array = NODES) -> Array:
    """The inputs `(piece, node)` at which pieces with these ends are fitted."""
    return left[:, None] + (right - left)[:, None] * nodes


def scales_of(knots: Array) -> Array:
    """For each piece, the power of two that brings its width nearest to one."""
    return np.exp2(-np.round(np.log2(np.diff(knots))))


def interpolated(knots: Array, values: Array) -> Array:
    """Coefficients `(..., piece, 6)` of the quintics through `values` at the pieces' nodes."""
    coefficients = (values - values[..., :1]) @ TO_COEFFICIENTS.T
    coefficients[..., -1] = values[..., 0]
    return coefficients / (np.diff(knots) * scales_of(knots))[:, None] ** POWERS
