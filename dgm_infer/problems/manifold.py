"""A conditioned generator as a density on a manifold (Graham & Storkey 2017, equation 11).

A position is `q = (u, n)`: the model's inputs, then one standard normal for each noisy
observation. With `r` the residual in units of the noise, the constraint is `r(u) + n = 0`, and
`r(u) = 0` for an exact observation. With respect to surface measure, the energy is

    |q|² / 2 + log |J Jᵀ| / 2 + Σ log noise(u).
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.geometry.base import Geometry
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.jacobian import Jacobian, forward_jacobian, reverse_jacobian
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.problems.posterior import Posterior, half_square
from dgm_infer.problems.warp import fit_warp
from dgm_infer.replay.record import Replayed


class ManifoldPoint(NamedTuple):
    """A batch of positions with all that has been computed there."""

    position: Tensor  # (chain, n)
    geometry: Geometry
    energy: Tensor  # (chain,)
    gradient: Tensor  # (chain, n), of the energy less the prior's |q|² / 2


class Manifold:
    """The constraint, geometry and energy of a problem with Gaussian or zero noise."""

    def __init__(self, posterior: Posterior, probes: Tensor) -> None:
        self.posterior = posterior
        self.input_dim = posterior.input_dim
        self.constraints = len(posterior.values)
        self._noisy = (~posterior.exact).nonzero()[:, 0]
        self.size = self.input_dim + len(self._noisy)
        self.low_rank = self.input_dim < self.constraints == len(self._noisy)
        self._noise_block: Tensor | None = None
        if not self.low_rank:
            rows = torch.arange(self.constraints, device=probes.device)
            self._noise_block = (rows[:, None] == self._noisy).to(probes.dtype)
        self._warp = fit_warp(posterior, probes)
        # The size, in the data's units, of one unit of each constraint near the manifold.
        self.unit = posterior.unit / (1 if self._warp is None else self._warp.slope)
        self._jacobian = self._choose_jacobian(probes[:4])
        self.constraint = Replayed(self._constraint)
        self.linearise = Replayed(self._linearise)
        self.point = Replayed(partial(self._point, jacobian=self._jacobian))

    def residual(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """`r(u)`, `(chain, m)`, and `Σ log noise(u)`."""
        return self.posterior.residual(inputs, self._warp.difference if self._warp else None)

    def lift(self, inputs: Tensor) -> Tensor:
        """Positions whose noise variables absorb the noisy residuals at `inputs`."""
        with torch.no_grad():
            return torch.cat([inputs, -self.residual(inputs)[0][:, self._noisy]], dim=-1)

    def _constraint(self, position: Tensor) -> Tensor:
        """`(chain, m)`, zero on the manifold."""
        with torch.no_grad():
            residual = self.residual(position[:, : self.input_dim])[0]
        return self._add_noise(residual, position)

    def _linearise(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The constraint, and the block `A` `(chain, m, d)` of its Jacobian."""
        with torch.no_grad():
            inputs = position[:, : self.input_dim].contiguous()
            residual, block, _ = self._jacobian(self.residual, inputs)
        return self._add_noise(residual, position), block

    def factorise(self, block: Tensor) -> Geometry:
        """The geometry that works in the smaller of the two dimensions."""
        if self._noise_block is None:
            return LowRankGeometry.of(block)
        return DenseGeometry.of(block, self._noise_block)

    def geometry(self, position: Tensor) -> Geometry:
        """The geometry alone, at about half the cost of `point`."""
        return self.factorise(self.linearise(position)[1])

    def _point(self, position: Tensor, jacobian: Jacobian) -> ManifoldPoint:
        """Geometry, energy and gradient at `position`."""
        inputs = position[:, : self.input_dim].clone().requires_grad_()
        _, block, log_scale = jacobian(self.residual, inputs)
        geometry = self.factorise(block.detach())
        # One pull-back through the Jacobian, rather than through its factorisation
        # (Graham 2018, section 4.9.3). A linear model has nothing to pull back.
        pairs = [(block, geometry.log_det_cotangent), (log_scale, torch.ones_like(log_scale))]
        gradient = torch.zeros_like(position)
        if live := [pair for pair in pairs if pair[0].requires_grad]:
            outputs, cotangents = zip(*live, strict=True)
            gradient[:, : self.input_dim] = torch.autograd.grad(
                outputs, inputs, cotangents, materialize_grads=True
            )[0]
        energy = half_square(position) + geometry.half_log_det + log_scale.detach()
        return ManifoldPoint(position, geometry, energy, gradient)

    def _add_noise(self, residual: Tensor, position: Tensor) -> Tensor:
        noise = position[:, self.input_dim :]
        if noise.shape == residual.shape:
            return residual + noise
        return residual.index_add(1, self._noisy, noise)

    def _choose_jacobian(self, inputs: Tensor) -> Jacobian:
        """The mode with fewer passes, unless it fails or its second derivatives are wrong."""
        routes: list[Jacobian] = [reverse_jacobian, forward_jacobian]
        if self.input_dim < self.constraints:
            routes.reverse()
        position, cause = self.lift(inputs), None
        for route in routes:
            try:
                self._point(position, route)
                if route is reverse_jacobian or self._forward_mode_agrees(inputs):
                    return route
            except RuntimeError as error:
                cause = cause or error
        raise ModelError(
            f"ConstrainedHMC needs the model to be twice differentiable by `torch.func`: {cause}\n"
            "Replace that operation with a smooth one, or give a positive `noise` and use `HMC()`."
        ) from cause

    def _forward_mode_agrees(self, inputs: Tensor) -> bool:
        """Compare the modes on one output: through LayerNorm, forward mode is silently wrong."""

        def total(points: Tensor) -> tuple[Tensor, Tensor]:
            residual, extra = self.residual(points)
            return residual.square().sum(-1, keepdim=True), extra

        curvatures = []
        for route in (forward_jacobian, reverse_jacobian):
            points = inputs.clone().requires_grad_()
            slope = route(total, points)[1]
            curvatures.append(torch.autograd.grad(slope.sum(), points)[0].nan_to_num())
        forward, reverse = curvatures
        return bool((forward - reverse).norm() <= 1e-3 * reverse.norm())
