"""Ready-made measurement operators, for `condition(..., operator=)`.

Each takes images `(..., height, width)` with any leading axes, so it can also simulate test data.
"""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor, nn

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.generators.base import as_shape
from dgm_infer.generators.copies.placement import CPU
from dgm_infer.randomness import make_rng, normal

__all__ = ["Blur", "Downsample", "Greyscale", "RandomProjection"]

LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601
MAX_ENTRIES = 2**28  # In the matrix of a `RandomProjection`.


class Downsample(nn.Module):
    """The mean of each block of `factor × factor` pixels.

    >>> Downsample(2)(torch.arange(8.0).view(2, 4))
    tensor([[2.5000, 4.5000]])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = whole_number("factor", factor, 1)

    def forward(self, images: Tensor) -> Tensor:
        height, width = _image_size(images)
        if height % self.factor or width % self.factor:
            raise ModelError(
                f"Cannot divide {height}×{width} pixels into blocks of {self.factor}. Choose a "
                "`factor` that divides both."
            )
        blocks = images.unflatten(-1, (-1, self.factor)).unflatten(-3, (-1, self.factor))
        return blocks.mean((-3, -1))


class Blur(nn.Module):
    """A Gaussian blur with a standard deviation of `sigma` pixels, mirrored at the edges."""

    def __init__(self, sigma: float) -> None:
        super().__init__()
        if not (isinstance(sigma, Real) and 0 < sigma <= 1000):
            raise ModelError(f"`sigma` is {sigma!r}. Pass a positive number of pixels, up to 1000.")
        self.sigma: float = float(sigma)

    def forward(self, images: Tensor) -> Tensor:
        down, across = (self._matrix(size, images) for size in _image_size(images))
        return down @ images @ across.T

    def _matrix(self, size: int, like: Tensor) -> Tensor:
        radius = math.ceil(4 * self.sigma)
        offsets = torch.arange(-radius, radius + 1, device=like.device)
        weights = (-((offsets.to(like.real.dtype) / self.sigma) ** 2) / 2).softmax(0)
        sources = (torch.arange(size, device=like.device)[:, None] + offsets) % (2 * size)
        mirrored = torch.minimum(sources, 2 * size - 1 - sources)
        matrix = weights.new_zeros(size, size).scatter_add(1, mirrored, weights.expand(size, -1))
        return matrix.to(like.dtype)


class Greyscale(nn.Module):
    """The brightness `(..., height, width)` of RGB images `(..., 3, height, width)`."""

    def forward(self, images: Tensor) -> Tensor:
        _image_size(images)
        if images.shape[-3:-2] != (3,):
            raise ModelError(
                f"Greyscale got shape {tuple(images.shape)}. Give it `(..., 3, height, width)`."
            )
        red, green, blue = images.unbind(-3)
        return LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue


class RandomProjection(nn.Module):
    """`count` random linear measurements `(..., count)` of arrays `(..., *shape)`.

    The entries of `matrix` are normal with variance `1 / count`, which keeps lengths on average.
    """

    matrix: Tensor

    def __init__(self, shape: int | Sequence[int], count: int, *, seed: int = 0) -> None:
        super().__init__()
        self.shape = as_shape("shape", shape)
        size = (whole_number("count", count, 1), math.prod(self.shape))
        if math.prod(size) > MAX_ENTRIES:
            raise ModelError(
                f"The matrix would have {math.prod(size):,} entries, past the limit of "
                f"{MAX_ENTRIES:,}. Take fewer measurements."
            )
        matrix = normal(size, torch.float32, make_rng(seed, CPU)) / count**0.5
        self.register_buffer("matrix", matrix)

    def forward(self, arrays: Tensor) -> Tensor:
        leading = arrays.ndim - len(self.shape)
        if arrays.shape[leading:] != self.shape:
            raise ModelError(
                f"RandomProjection was made for shape {self.shape} but got "
                f"{tuple(arrays.shape)}. Give it the shape of one output."
            )
        flat = _require_floats(arrays).reshape(*arrays.shape[:leading], -1)
        return flat @ self.matrix.to(arrays).T


def _require_floats(images: Tensor) -> Tensor:
    if not (images.is_floating_point() or images.is_complex()):
        raise ModelError(f"The operator got {images.dtype}. Scale to floats first: `image / 255`.")
    return images


def _image_size(images: Tensor) -> tuple[int, int]:
    if _require_floats(images).ndim < 2:
        raise ModelError(
            f"The operator got shape {tuple(images.shape)}, not images. Reshape the decoder's "
            "output, as in `lambda z: model(z).view(-1, 28, 28)`."
        )
    return images.shape[-2], images.shape[-1]
