"""Many steps of an SDE and their derivatives, for a batch `(chain, lane)` of path segments.

No derivative is taken through a loop. Each step `x' = f(x, θ, v)` has local Jacobians
`A = ∂f/∂x`, `B = ∂f/∂v` and `C = ∂f/∂θ`, and the recurrences here combine them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.func import grad, jacrev

from dgm_infer.jit.loop import Loop, needs_gradient
from dgm_infer.jit.state import part_name

Step = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # From x, θ, v and √δ to the next x.


class Sensitivities(NamedTuple):
    """The derivatives of each segment's last state, for `X` states, `Z` parameters, `V` shocks."""

    to_start: Tensor  # (chain, lane, X, X)
    to_theta: Tensor  # (chain, lane, X, Z)
    to_shocks: Tensor  # (chain, lane, step × V, X): `Wᵀ`. No gradient passes through it.
    covariance: Tensor  # (chain, lane, X, X): `W Wᵀ`


class SolverLoops:
    """The loops that repeat a solver's `step` and differentiate it, each built on first use."""

    def __init__(self, step: Step, compiles: bool, *, name: str | None = None) -> None:
        def loop(part: str, *arguments: Any, reverse: bool = False) -> Loop:
            return Loop(*arguments, reverse=reverse, compiles=compiles, name=part_name(name, part))

        def local(theta: Tensor, root: Tensor, x: Tensor, v: Tensor, *rest: Tensor) -> Any:
            return *jacrev(step, (0, 2, 1))(x, theta, v, root), *rest

        def tangent_terms(theta: Tensor, root: Tensor, *weights_x_v_w: Tensor) -> Any:
            on_theta, on_covariance, x, v, w = weights_x_v_w
            a, b, c = local(theta, root, x, v)
            return a, b @ (w @ on_covariance) + c @ on_theta.T

        def curvature(theta: Tensor, root: Tensor, *given: Tensor) -> Any:
            on_theta, on_covariance, x, v, w, onward, tangent = given

            def paired(theta: Tensor, x: Tensor, v: Tensor) -> Tensor:
                a, forcing = tangent_terms(theta, root, on_theta, on_covariance, x, v, w)
                return (onward.T * (a @ tangent + forcing)).sum()

            return grad(paired, (0, 1, 2))(theta, x, v)

        self.rolled = loop(
            "rolled", None, lambda x, theta, root, v: (step(x, theta, v, root), x), 1, 1
        )
        self.adjoint = loop("adjoint", local, _adjoint, 2, 1, reverse=True)
        self.products = loop(
            "products", local, lambda *given: _products(*given)[:-1], 3, 2, reverse=True
        )
        self.kept_products = loop("kept_products", local, _products, 3, 2, reverse=True)
        self.tangents = loop(
            "tangents", tangent_terms, lambda t, a, forcing: (a @ t + forcing, t), 1, 4
        )
        self.curvature = loop("curvature", curvature, None, 0, 4)

    def roll(self, start: Tensor, theta: Tensor, roots: Tensor, shocks: Tensor) -> Sequence[Tensor]:
        """Integrate from `start` `(chain, lane, X)`, with `theta` `(chain, lane, Z)`.

        `roots` `(chain, lane, step)` are the square roots of the time steps, and `shocks` are
        `(chain, lane, step, V)`. Gives the last state, and the state before each step.
        """
        if not needs_gradient(start, theta, shocks):
            return self.rolled(start, theta, roots, shocks)
        return _Roll.apply(self, start, theta, roots, shocks)

    def sensitivities(
        self, theta: Tensor, root: Tensor, states: Tensor, shocks: Tensor
    ) -> Sensitivities:
        """The derivatives along the `states` from `roll`, given one `root` `(chain, lane)` each."""
        if needs_gradient(theta, states, shocks):
            return Sensitivities(*_Sensitivities.apply(self, theta, root, states, shocks))
        return _combined(self.products, theta, root, states, shocks)[0]


def _combined(loop: Loop, *given: Tensor) -> tuple[Sensitivities, list[Tensor]]:
    """The sensitivities, and the loop's outputs for each step."""
    theta, _, states, _ = given
    leading = theta.shape[:2]
    size = states.shape[-1]
    identity = torch.eye(size, dtype=theta.dtype, device=theta.device)
    firsts = (identity, theta.new_zeros(size, theta.shape[-1]), torch.zeros_like(identity))
    to_start, to_theta, covariance, *steps = loop(
        *(x.expand(*leading, -1, -1) for x in firsts), *given
    )
    return Sensitivities(to_start, to_theta, steps[0].flatten(2, 3), covariance), steps


def _adjoint(on_x: Tensor, on_theta: Tensor, a: Tensor, b: Tensor, c: Tensor, own: Tensor) -> Any:
    on_start, on_shocks, more = ((on_x.unsqueeze(-1) * each).sum(-2) for each in (a, b, c))
    return on_start + own, on_theta + more, on_shocks


def _products(onward: Tensor, to_theta: Tensor, covariance: Tensor, *local: Tensor) -> Any:
    a, b, c = (onward @ each for each in local)
    return a, to_theta + c, covariance + b @ b.mT, b.mT, onward


class _Roll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loops: SolverLoops, *given: Tensor) -> tuple[Tensor, Tensor]:
        last, states = loops.rolled(*given)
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
        found, steps = _combined(loops.kept_products, *given)
        ctx.loops = loops
        ctx.save_for_backward(*given, *steps)
        ctx.mark_non_differentiable(found.to_shocks)
        return tuple(found)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        theta, root, states, shocks, w, onward = ctx.saved_tensors
        on_start, on_theta, _, on_covariance = cotangents
        given = (theta, root, on_theta, on_covariance + on_covariance.mT, states, shocks, w)
        tangents = ctx.loops.tangents(on_start.mT, *given)[1]
        for_theta, for_states, for_shocks = ctx.loops.curvature(*given, onward, tangents)
        return None, for_theta.sum(2), None, for_states, for_shocks
