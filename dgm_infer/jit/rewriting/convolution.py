"""A two-dimensional convolution with constant weights, and the forms in which it can run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

Box = tuple[tuple[int, int], ...]  # Two numbers for the rows, and two for the columns.
Layer = Callable[[Tensor], Tensor]
FEW_CHANNELS = 4  # With no more outputs than this, oneDNN leaves most of its vector lanes idle.


def padded(values: Tensor, widths: Box) -> Tensor:
    """`values` with zeros around its last two axes. Negative widths trim. The layout stays."""
    flat = [*widths[1], *widths[0]]
    return functional.pad(values, flat) if any(flat) else values


def trimmed(values: Tensor, widths: Box) -> Tensor:
    """`values`, less `widths` entries at the ends of its last two axes."""
    return padded(values, tuple((-before, -after) for before, after in widths))


@dataclass(frozen=True, eq=False)
class Convolution:
    """As torch's convolution, but its `padding` may differ between the two ends of an axis.

    As in torch, a transposed convolution's padding is what it trims from its output.
    """

    weight: Tensor
    bias: Tensor
    stride: tuple[int, ...]
    padding: Box
    dilation: tuple[int, ...]
    transposed: bool
    groups: int

    @classmethod
    def of(
        cls,
        weight: Tensor,
        bias: Tensor | None,
        stride: Sequence[int],
        padding: Sequence[int],
        dilation: Sequence[int],
        transposed: bool,
        output_padding: Sequence[int],
        groups: int,
    ) -> "Convolution":
        """From the arguments of ATen's `convolution`. One of sequences gains an axis of one row."""
        is_flat = weight.ndim == 3

        def pair(values: Sequence[int], neutral: int) -> tuple[int, ...]:
            return (neutral if is_flat else values[0], values[-1])

        extra = pair(output_padding, 0) if transposed else (0, 0)
        ends = tuple((n, n - more) for n, more in zip(pair(padding, 0), extra, strict=True))
        if bias is None:
            bias = weight.new_zeros(weight.shape[1] * groups if transposed else len(weight))
        weight = weight[:, :, None] if is_flat else weight
        return cls(weight, bias, pair(stride, 1), ends, pair(dilation, 1), transposed, groups)

    @property
    def is_plain(self) -> bool:
        """Whether it has neither groups nor dilation."""
        return self.groups == 1 and self.dilation == (1, 1)

    def __call__(self, inputs: Tensor) -> Tensor:
        shared = [max(0, min(ends)) for ends in self.padding]
        rest = tuple((a - n, b - n) for (a, b), n in zip(self.padding, shared, strict=True))
        settings: Any = {"stride": self.stride, "dilation": self.dilation, "groups": self.groups}
        if not self.transposed:
            wider = padded(inputs, rest)
            return functional.conv2d(wider, self.weight, self.bias, padding=shared, **settings)
        extends = min(map(min, rest)) < 0  # Entries that no input reaches hold only the bias.
        bias = None if extends else self.bias
        full = functional.conv_transpose2d(inputs, self.weight, bias, padding=shared, **settings)
        return trimmed(full, rest) + self.bias[:, None, None] if extends else trimmed(full, rest)

    def followed_by(self, scale: Tensor, shift: Tensor) -> "Convolution":
        """This convolution, and then an affine map of each channel."""
        if self.transposed:
            blocks = self.weight.unflatten(0, (self.groups, -1))
            weight = (blocks * scale.view(self.groups, 1, -1, 1, 1)).flatten(0, 1)
        else:
            weight = self.weight * scale.view(-1, 1, 1, 1)
        return replace(self, weight=weight, bias=self.bias * scale + shift)

    def as_transposed(self, factors: Sequence[int] = (1, 1)) -> "Convolution":
        """The transposed form of a plain convolution of stride 1.

        With `factors`, it stands for nearest-neighbour upsampling and then the convolution. Taps
        that would read copies of one input are summed: 3×3 after doubling takes 4 products, not 9.
        """
        flipped = self.weight.transpose(0, 1).flip(2, 3)
        rows, columns = factors
        weight = torch.stack(
            [
                padded(flipped, ((i, rows - 1 - i), (j, columns - 1 - j)))
                for i in range(rows)
                for j in range(columns)
            ]
        ).sum(0)
        sizes = zip(self.weight.shape[2:], self.padding, strict=True)
        ends = tuple((size - 1 - before, size - 1 - after) for size, (before, after) in sizes)
        return replace(self, weight=weight, stride=tuple(factors), padding=ends, transposed=True)

    def within(self, box: Box, sizes: Sequence[int]) -> tuple["Convolution", Box]:
        """The convolution that gives only `box`, and the box that it reads of inputs of `sizes`."""
        reads, ends = [], []
        for axis, (begin, end) in enumerate(box):
            stride, before, size = self.stride[axis], self.padding[axis][0], sizes[axis]
            extent = self.dilation[axis] * (self.weight.shape[2 + axis] - 1) + 1
            if self.transposed:
                low, high = begin + before, end + before  # In the untrimmed output.
                first = min(max(0, (low - extent) // stride + 1), size - 1)
                last = max(min(size, (high - 1) // stride + 1), first + 1)
                ends.append((low - first * stride, (last - 1) * stride + extent - high))
            else:
                low, high = begin * stride - before, (end - 1) * stride - before + extent
                first = min(max(0, low), size - 1)
                last = max(min(size, high), first + 1)
                ends.append((first - low, high - last))
            reads.append((first, last))
        return replace(self, padding=tuple(ends)), tuple(reads)

    def fastest_form(self, sizes: Sequence[int], dtype: torch.dtype) -> Layer:
        """A layer that works in `dtype`, for inputs of these `sizes`.

        The choice follows from the shapes and not from timing, so that a seed repeats its draws.
        """
        weight = self.weight.to(dtype)
        cast = replace(self, weight=weight, bias=self.bias.to(dtype))
        if self.is_plain and self.transposed and tuple(sizes) == (1, 1):
            return _as_product(cast)
        if not weight.is_cpu or dtype == torch.float64:  # The rest suits oneDNN.
            return cast
        if self.is_plain and len(self.bias) == 1 and (self.transposed or self.stride == (1, 1)):
            return _as_overlap_add(cast if self.transposed else cast.as_transposed(), sizes)
        if self.is_plain and self.transposed and len(self.bias) <= FEW_CHANNELS:
            return _as_pixel_shuffle(cast)
        return _channels_last(cast)


def _channels_last(convolution: Convolution) -> Layer:
    weight = convolution.weight.contiguous(memory_format=torch.channels_last)
    return replace(convolution, weight=weight)  # Torch's output takes the layout of the weights.


def _as_product(convolution: Convolution) -> Layer:
    """A transposed convolution of a single pixel is a linear layer."""
    kernel = trimmed(convolution.weight, convolution.padding).permute(0, 2, 3, 1)
    shape = kernel.shape[1:]
    matrix, bias = kernel.flatten(1), convolution.bias.expand(shape).flatten()
    return lambda x: torch.addmm(bias, x.flatten(1), matrix).unflatten(1, shape).permute(0, 3, 1, 2)


def _as_overlap_add(convolution: Convolution, sizes: Sequence[int]) -> Layer:
    """A transposed convolution as one product for the patches of all pixels, and their sum."""
    kernel, stride = convolution.weight.shape[2:], convolution.stride
    matrix = convolution.weight.flatten(1).contiguous()
    full = [(n - 1) * step + k for n, step, k in zip(sizes, stride, kernel, strict=True)]

    def layer(inputs: Tensor) -> Tensor:
        patches = inputs.permute(0, 2, 3, 1).flatten(1, 2) @ matrix
        summed = functional.fold(patches.mT, tuple(full), kernel, stride=stride)
        return trimmed(summed, convolution.padding) + convolution.bias[:, None, None]

    return layer


def _as_pixel_shuffle(convolution: Convolution) -> Layer:
    """A transposed convolution as a plain one, with a channel for each phase of its stride."""
    rows, columns = convolution.stride
    spare = [
        -k % step for k, step in zip(convolution.weight.shape[2:], (rows, columns), strict=True)
    ]
    weight = padded(convolution.weight, ((0, spare[0]), (0, spare[1])))
    phases = weight.unflatten(3, (-1, columns)).unflatten(2, (-1, rows)).flip(2, 4)
    weight = phases.permute(1, 3, 5, 0, 2, 4).flatten(0, 2)
    bias = convolution.bias.repeat_interleave(rows * columns)
    full = tuple((taps - 1, taps - 1) for taps in weight.shape[2:])
    plain = _channels_last(Convolution(weight, bias, (1, 1), full, (1, 1), False, 1))
    ends = tuple((a, b + n) for (a, b), n in zip(convolution.padding, spare, strict=True))

    def layer(inputs: Tensor) -> Tensor:
        blocks = plain(inputs).unflatten(1, (-1, rows, columns)).permute(0, 1, 4, 2, 5, 3)
        return trimmed(blocks.flatten(4, 5).flatten(2, 3), ends)

    return layer
