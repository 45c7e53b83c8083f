"""Each chain's Jacobian of a batched function, and gradients through that Jacobian.

Chains do not affect one another, so one basis vector, given to every chain at once, yields one
column or row of all their Jacobians. The function itself runs outside `vmap`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import vjp, vmap

# From inputs (chain, d): values (chain, m), and an auxiliary output that is not differentiated.
# Given several consecutive rows for each chain, it treats each as that chain's.
Function = Callable[[Tensor], tuple[Tensor, Tensor]]
Linear = Callable[[Tensor], Tensor]

RETAINED, RECOMPUTED, DIFFERENCES = "retained", "recomputed", "differences"


class DifferentiationMode(NamedTuple):
    """One way to differentiate a model twice.

    Attributes:
        forward: Forward mode, with a pass for each input; else reverse, one for each output.
        batched: Whether passes run by `torch.func`, or else by a loop of plain autograd calls.
        passes: How many passes run at once, which bounds the memory.
        force: How to differentiate the Jacobian: through its `RETAINED` graph; `RECOMPUTED` by
            reverse mode twice; or by central `DIFFERENCES` of first derivatives.
        width: The step to each side in the central differences.
    """

    forward: bool
    batched: bool
    passes: int
    force: str = RETAINED
    width: float = 0.0

    def jacobian(
        self, function: Function, inputs: Tensor, seeds: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The values `(chain, m)`, the Jacobians `(chain, m, d)` and the auxiliary output.

        In forward mode, `seeds` `(k, d)` may replace the `d` unit directions.
        """
        values, linear, aux = self._vjp(function, inputs)
        if self.forward:
            # The pull-back is linear, so its own pull-back is the push-forward. That is faster
            # than `torch.func.jvp`, which spends milliseconds on the zero tangents of the weights.
            pull_back = linear
            linear = self._vjp(lambda w: (pull_back(w), aux), torch.zeros_like(values))[1]
        like = inputs if self.forward else values
        chunks = self._chunks(like.shape[1] if seeds is None else len(seeds))
        parts = [self._map(linear, _basis(like, chunk, seeds)) for chunk in chunks]
        block = (parts[0] if len(parts) == 1 else torch.cat(parts)).transpose(0, 1).contiguous()
        return values, block.mT if self.forward else block, aux

    def pull_back(
        self, function: Function, inputs: Tensor, cotangent: Tensor, seeds: Tensor | None = None
    ) -> Tensor:
        """The gradient `(chain, d)` of `Σ cotangent ∘ Jacobian`, without the Jacobian's graph."""
        gradient = torch.zeros_like(inputs)
        pairs = self._rank_one_terms(cotangent, inputs, seeds)
        if self.force == DIFFERENCES:
            for left, right in pairs:
                gradient = gradient + _differences(function, inputs, left, right, self.width)
            return gradient
        points = inputs.clone().requires_grad_()
        linear = self._vjp(function, points)[1]
        for left, right in pairs:
            gradient = gradient + gradient_of((self._map(linear, left) * right).sum(), points)
        return gradient

    def _rank_one_terms(
        self, matrix: Tensor, inputs: Tensor, seeds: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """`(k, chain, m)` and unit `(k, chain, d)`, whose outer products add up to `matrix`."""
        _, rows, columns = matrix.shape
        for chunk in self._chunks(min(rows, columns)):
            if columns <= rows:
                yield matrix[..., chunk].permute(2, 0, 1), _basis(inputs, chunk, seeds)
            else:
                right = matrix[:, chunk].transpose(0, 1)
                length = right.norm(dim=-1, keepdim=True).clamp(min=1e-30)
                yield _basis(matrix[..., 0], chunk) * length, right / length

    def _chunks(self, count: int) -> list[slice]:
        return [slice(k, min(k + self.passes, count)) for k in range(0, count, self.passes)]

    def _map(self, linear: Linear, vectors: Tensor) -> Tensor:
        return vmap(linear)(vectors) if self.batched else torch.stack([linear(v) for v in vectors])

    def _vjp(self, function: Function, inputs: Tensor) -> tuple[Tensor, Linear, Tensor]:
        if self.batched:
            found: Any = vjp(function, inputs, has_aux=True)
            return found[0], lambda cotangent: found[1](cotangent)[0], found[2]
        points = inputs if inputs.requires_grad else inputs.detach().requires_grad_()
        with torch.enable_grad():
            values, aux = function(points)

        def pull_back(cotangent: Tensor) -> Tensor:
            return torch.autograd.grad(values, points, cotangent, True, torch.is_grad_enabled())[0]

        return values.detach(), pull_back, aux.detach()


def gradient_of(total: Tensor, inputs: Tensor) -> Tensor:
    """The gradient of a scalar, which is zero if it does not depend on `inputs`."""
    if not total.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)[0]


def as_force(gradient: Tensor) -> Tensor:
    """`gradient` with zeros where it is not finite.

    Any force that depends on the position alone leaves a sampler exact, but with a NaN no
    trajectory could enter or leave that position.
    """
    return gradient.nan_to_num(0.0, 0.0, 0.0)


def force_of(energy: Tensor, inputs: Tensor) -> Tensor:
    """The gradient of a scalar `energy`, with zeros where it is not finite."""
    return as_force(gradient_of(energy, inputs))


def _basis(like: Tensor, chunk: slice, seeds: Tensor | None = None) -> Tensor:
    """A `chunk` of the unit vectors or `seeds`, `(k, chain, size)`. All of them might not fit."""
    if seeds is not None:
        return seeds[chunk, None].expand(-1, len(like), -1)
    positions = torch.arange(like.shape[1], device=like.device)
    return (positions[chunk, None] == positions).to(like.dtype)[:, None].expand(-1, len(like), -1)


def _differences(
    function: Function, inputs: Tensor, left: Tensor, right: Tensor, width: float
) -> Tensor:
    """`Σ ∇²(left · function) right`, from gradients at `inputs ± width × right`."""
    offsets, weights = (torch.cat([x, -x]).transpose(0, 1) for x in (right, left))
    points = (inputs[:, None] + width * offsets).flatten(0, 1).requires_grad_()
    (slopes,) = torch.autograd.grad(function(points)[0], points, weights.flatten(0, 1))
    return slopes.unflatten(0, offsets.shape[:2]).sum(1) / (2 * width)
