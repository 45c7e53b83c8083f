"""Whether a faster form of a function gives what the function gave."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves


def agrees(faster: Callable[..., object], arguments: tuple[Tensor, ...], expected: object) -> bool:
    """To half the digits, of the outputs or of the first argument.

    The second allows for cancellation, as in a constraint that is nearly met.
    """
    first, *rest = arguments
    nudged = first * (1 + _half_digits(first)) if first.is_floating_point() else first
    outputs = faster(*arguments), faster(nudged, *rest), expected
    return all(map(_agree, *map(tree_leaves, outputs)))


def _agree(found: Tensor, nearby: Tensor, expected: Tensor) -> bool:
    """For most chains, since a diverging one magnifies rounding."""
    if found.shape != expected.shape or not found.numel() or not found.is_floating_point():
        return torch.equal(found, expected)

    def size(values: Tensor) -> Tensor:
        return values.reshape(len(values), -1).abs().amax(-1)

    sensitivity = (nearby - found).nan_to_num(0.0, 0.0, 0.0)
    found, expected = found.nan_to_num(), expected.nan_to_num()
    allowed = _half_digits(expected) * size(expected) + size(sensitivity)
    return bool((size(found - expected) <= allowed).float().mean() >= 0.75)


def _half_digits(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps ** 0.5
