"""Read and check what the user says was observed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError


class Observation(NamedTuple):
    """One problem's data, on the CPU in float64.

    Complex data has one more axis, for its real and imaginary parts. Each counts as an entry.
    """

    data: Tensor
    rows: Tensor  # The flat indices of the known entries, (m,)
    noise: Tensor | None  # (m,), for a Gaussian likelihood whose noise is not a variable

    @property
    def values(self) -> Tensor:
        """The known entries, `(m,)`."""
        return self.data.flatten()[self.rows]

    def filled(self, blank: float) -> Tensor:
        """The data, with `blank` wherever it is unknown."""
        flat = self.data.new_full((self.data.numel(),), blank)
        return flat.index_copy(0, self.rows, self.values).view(self.data.shape)

    @property
    def exact_count(self) -> int:
        """How many values are observed without noise."""
        return 0 if self.noise is None else int((self.noise == 0).sum())


def same_layout(a: torch.Size, b: torch.Size) -> bool:
    """Whether two shapes order their entries alike: equal but for unit axes, or one is flat."""
    long_a, long_b = ([size for size in shape if size != 1] for shape in (a, b))
    return a.numel() == b.numel() and (long_a == long_b or min(len(long_a), len(long_b)) == 1)


def _broadcasts(own: torch.Size, shape: torch.Size) -> bool:
    sizes = zip(reversed(own), reversed(shape), strict=False)
    return same_layout(own, shape) or (
        len(own) <= len(shape) and all(a in (1, b) for a, b in sizes)
    )


def spread_over(name: str, value: Tensor, shape: torch.Size) -> Tensor:
    """`value` as a flat tensor with one entry for each entry of an observation of `shape`."""
    if not _broadcasts(value.shape, shape):
        raise ModelError(
            f"`{name}` has shape {tuple(value.shape)} but `observed` has shape {tuple(shape)}. "
            "Give it the same shape, or one that broadcasts to it."
        )
    return (value if same_layout(value.shape, shape) else value.expand(shape)).flatten()


def each_problem(data: Tensor, mask: Tensor | None, noise: Tensor | None) -> list[tuple[Any, ...]]:
    """The data, mask and noise of each problem along the leading axis of `data`."""
    masks, noises = _split("mask", mask, data.shape), _split("noise", noise, data.shape)
    return list(zip(data, masks, noises, strict=True))


def _split(name: str, value: Tensor | None, shape: torch.Size) -> list[Tensor | None]:
    """A mask or noise for each problem of a batch of `shape`, from one for each or one for all."""
    count, one = shape[0], shape[1:]
    if value is None:
        return [None] * count
    if value.ndim and len(value) in (1, count) and _broadcasts(value.shape[1:], one):
        if len(value) > 1 and value.ndim < len(shape) and _broadcasts(value.shape, one):
            raise ModelError(
                f"`{name}` has shape {tuple(value.shape)}, which could be one for each of the "
                f"{count} problems or one for all. Give it {len(shape)} axes, as `observed` has: "
                f"`{name}[None]` is one for all."
            )
        return list(value.expand(count, *value.shape[1:]))
    if not _broadcasts(value.shape, one):
        raise ModelError(
            f"`{name}` has shape {tuple(value.shape)} but `observed` has shape {tuple(shape)}. "
            "Give it the same shape, or that of one problem."
        )
    return [value] * count


def read_mask(mask: Any) -> Tensor:
    """The user's `mask` as booleans. It may also be given as 0 and 1, or as 0 and 255."""
    flags = as_numbers("mask", mask)
    if not any(((flags == 0) | (flags == true)).all() for true in (1, 255)):
        raise ModelError(
            "`mask` has values other than 0 and 1, or 0 and 255. Pass booleans that are true "
            "where observed, such as `mask > 127`."
        )
    return flags != 0


def read_observation(data: Tensor, mask: Tensor | None, noise: Tensor | None) -> Observation:
    """Combine the data's NaNs with the mask, and give each known entry its noise."""
    known = ~data.isnan().flatten()
    if mask is not None:
        known &= spread_over("mask", mask, data.shape)
    if not known.any():
        raise ModelError(
            "Nothing is observed: the mask is empty, or `observed` is NaN wherever it is true. "
            "Set `mask` true where observed, or draw from the prior with `generator.simulate(n)`."
        )
    rows = known.nonzero()[:, 0]
    if infinite := int(data.flatten()[rows].isinf().sum()):
        raise ModelError(
            f"`observed` has {infinite} infinite value(s). Correct them, or mark them as missing "
            "with NaN or with `mask`."
        )
    if noise is not None:
        noise = spread_over("noise", noise, data.shape)[rows]
        if not (noise.isfinite() & (noise >= 0)).all():
            raise ModelError(
                "`noise` is negative, infinite or NaN. It is a standard deviation: pass a "
                "positive number, or 0 for exact conditioning."
            )
    if data.is_complex():
        rows = torch.stack([2 * rows, 2 * rows + 1], dim=1).flatten()
        noise = None if noise is None else noise.repeat_interleave(2)
        data = torch.view_as_real(data)
    return Observation(data, rows, noise)
