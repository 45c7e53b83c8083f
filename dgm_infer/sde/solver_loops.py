"""Many steps of an SDE and their derivatives, for a batch `(chain, segment)` of path segments.

No derivative is taken through a loop. Each step `x' = f(x, θ, v)` has local Jacobians
`A = ∂f/∂x`, `B = ∂f/∂v` and `C = ∂f/∂θ`, and the recurrences here combine them. A name
`on_y` is the cotangent of `y`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.func import grad, jacrev

from dgm_infer.jit.jacobians import plain_jacobians
from dgm_infer.jit.loop import Loop, needs_gradient
from dgm_infer.jit.state import part_name
from dgm_infer.jit.torch_internals import MISSING

Step = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # From x, θ, v and √δ to the next x.
MOST_PLAIN_PASSES = 8  # Entries of the state. More are differentiated in one pass.


class Sensitivities(NamedTuple):
    """Jacobians of each segment's last state. `x`, `θ` and `v` have `X`, `Z` and `V` entries."""

    to_start: Tensor  # (chain, segment, X, X)
    to_theta: Tensor  # (chain, segment, X, Z)
    to_shocks: Tensor  # (chain, segment, step × V, X): `Wᵀ`. No gradient passes through it.
    covariance: Tensor  # (chain, segment, X, X): `W Wᵀ`


class SolverLoops:
    """The loops that repeat a solver's `step` and differentiate it, each built on first use."""

    def __init__(self, step: Step, compiles: bool, *, name: str | None = None) -> None:
        def loop(part: str, *arguments: Any, reverse: bool = False) -> Loop:
            return Loop(*arguments, reverse=reverse, compiles=compiles, name=part_name(name, part))

        def advance(x: Tensor, theta: Tensor, root: Tensor, v: Tensor) -> Any:
            return step(x, theta, v, root), x

        def jacobians(theta: Tensor, root: Tensor, x: Tensor, v: Tensor, *rest: Tensor) -> Any:
            return *jacrev(step, (0, 2, 1))(x, theta, v, root), *rest

        def for_adjoint(theta: Tensor, root: Tensor, x: Tensor, v: Tensor, own: Tensor) -> Any:
            if len(x) > MOST_PLAIN_PASSES or MISSING:
                return jacobians(theta, root, x, v, own)
            a, c, b, _ = plain_jacobians(step, x, theta, v, root)
            return a, b, c, own

        def tangent_terms(theta: Tensor, root: Tensor, *given: Tensor) -> Any:
            on_theta, on_covariance, x, v, w = given
            a, b, c = jacobians(theta, root, x, v)
            return a, b @ (w @ on_covariance) + c @ on_theta.T

        def curvature(theta: Tensor, root: Tensor, *given: Tensor) -> Any:
            on_theta, on_covariance, x, v, w, onward, tangent = given

            def paired(theta: Tensor, x: Tensor, v: Tensor) -> Tensor:
                a, forcing = tangent_terms(theta, root, on_theta, on_covariance, x, v, w)
                return (onward.T * (a @ tangent + forcing)).sum()

            return grad(paired, (0, 1, 2))(theta, x, v)

        self.forward = loop("rolled", None, advance, 1, 1)
        self.adjoint = loop("adjoint", for_adjoint, _adjoint, 2, 1, reverse=True)
        self.products = loop(
            "products", jacobians, lambda *x: _products(*x)[:-1], 3, 2, reverse=True
        )
        self.kept_products = loop("kept_products", jacobians, _products, 3, 2, reverse=True)
        self.tangents = loop(
            "tangents", tangent_terms, lambda t, a, forcing: (a @ t + forcing, t), 1, 4
        )
        self.curvature = loop("curvature", curvature, None, 0, 4)

    def integrate(
        self, start: Tensor, theta: Tensor, roots: Tensor, shocks: Tensor
    ) -> Sequence[Tensor]:
        """Integrate from `start` `(chain, segment, X)`, with `theta` `(chain, segment, Z)`.

        `roots` `(chain, segment, step)` are the square roots of the time steps, and `shocks` are
        `(chain, segment, step, V)`. Gives the last state, and the state before each step.
        """
        if not needs_gradient(start, theta, shocks):
            return self.forward(start, theta, roots, shocks)
        return _Integration.apply(self, start, theta, roots, shocks)

    def sensitivities(
        self, theta: Tensor, root: Tensor, states: Tensor, shocks: Tensor
    ) -> Sensitivities:
        """The derivatives along the `states` of `integrate`, with a `root` for each segment."""
        if needs_gradient(theta, states, shocks):
            return Sensitivities(*_Sensitivities.apply(self, theta, root, states, shocks))
        return _accumulate(self.products, theta, root, states, shocks)[0]


def _accumulate(loop: Loop, *given: Tensor) -> tuple[Sensitivities, list[Tensor]]:
    """Run a loop of `_products`. Gives the sensitivities, and its outputs for each step."""
    theta, _, states, _ = given
    size = states.shape[-1]
    identity = torch.eye(size, dtype=theta.dtype, device=theta.device)
    firsts = (identity, theta.new_zeros(size, theta.shape[-1]), torch.zeros_like(identity))
    carried = (x.expand(*theta.shape[:2], -1, -1) for x in firsts)
    to_start, to_theta, covariance, *steps = loop(*carried, *given)
    return Sensitivities(to_start, to_theta, steps[0].flatten(2, 3), covariance), steps


def _adjoint(on_x: Tensor, on_theta: Tensor, a: Tensor, b: Tensor, c: Tensor, own: Tensor) -> Any:
    on_start, on_shocks, more = ((on_x.unsqueeze(-1) * each).sum(-2) for each in (a, b, c))
    return on_start + own, on_theta + more, on_shocks


def _products(onward: Tensor, to_theta: Tensor, covariance: Tensor, *jacobians: Tensor) -> Any:
    a, b, c = (onward @ each for each in jacobians)
    return a, to_theta + c, covariance + b @ b.mT, b.mT, onward


class _Integration(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loops: SolverLoops, *given: Tensor) -> tuple[Tensor, Tensor]:
        last, states = loops.forward(*given)
        ctx.loops = loops
        ctx.save_for_backward(*given[1:], states)
        return last, states

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_last: Tensor, on_states: Tensor) -> tuple[Tensor | None, ...]:
        theta, roots, shocks, states = ctx.saved_tensors
        on_start, on_theta, on_shocks = ctx.loops.adjoint(
            on_last, torch.zeros_like(theta), theta, roots, states, shocks, on_states
        )
        return None, on_start, on_theta, None, on_shocks


class _Sensitivities(torch.autograd.Function):
    """Differentiates the sensitivities. A cotangent of a Jacobian has a direction for each row.

    The backward pass carries them through the steps, and then differentiates each step alone.
    """

    @staticmethod
    def forward(ctx: Any, loops: SolverLoops, *given: Tensor) -> tuple[Tensor, ...]:
        found, steps = _accumulate(loops.kept_products, *given)
        ctx.loops = loops
        ctx.save_for_backward(*given, *steps)
        ctx.mark_non_differentiable(found.to_shocks)
        ctx.set_materialize_grads(False)  # Zeros for `to_shocks` would be as large as the path.
        return tuple(found)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        theta, root, states, shocks, w, onward = ctx.saved_tensors
        *batch, _, size = states.shape
        on_start, on_theta, on_covariance = (
            theta.new_zeros(*batch, size, columns) if (found := cotangents[k]) is None else found
            for k, columns in ((0, size), (1, theta.shape[-1]), (3, size))
        )
        given = (theta, root, on_theta, on_covariance + on_covariance.mT, states, shocks, w)
        tangents = ctx.loops.tangents(on_start.mT, *given)[1]
        for_theta, for_states, for_shocks = ctx.loops.curvature(*given, onward, tangents)
        return None, for_theta.sum(2), None, for_states, for_shocks
