"""Each chain's Jacobian of a batched function, from `torch.func`.

Chains do not affect one another, so one basis vector, given to every chain at once, yields one
column or row of all their Jacobians. The function itself runs once, outside `vmap`.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import vjp, vmap

# From inputs (chain, d): values (chain, m), and a by-product that is not differentiated here.
Function = Callable[[Tensor], tuple[Tensor, Tensor]]
# From a function and its inputs: the values, the Jacobians (chain, m, d) and the by-product.
Jacobian = Callable[[Function, Tensor], tuple[Tensor, Tensor, Tensor]]


def _basis(like: Tensor) -> Tensor:
    chains, size = like.shape
    return torch.eye(size, dtype=like.dtype, device=like.device)[:, None].expand(-1, chains, -1)


def forward_jacobian(function: Function, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One pass for each input.

    The pull-back is linear, so its own pull-back is the push-forward. That is faster than
    `torch.func.jvp`, which spends milliseconds on the zero tangents of the weights.
    """
    values, pull_back, *extra = vjp(function, inputs, has_aux=True)
    push_forward = vjp(lambda cotangent: pull_back(cotangent)[0], torch.zeros_like(values))[1]
    (columns,) = vmap(push_forward)(_basis(inputs))
    return values, columns.transpose(0, 1).contiguous().mT, extra[0]


def reverse_jacobian(function: Function, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One pass for each output."""
    values, pull_back, *extra = vjp(function, inputs, has_aux=True)
    (rows,) = vmap(pull_back)(_basis(values))
    return values, rows.transpose(0, 1).contiguous(), extra[0]
