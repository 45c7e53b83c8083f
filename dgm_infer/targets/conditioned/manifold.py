"""A conditioned generator as a density on a manifold (Graham & Storkey 2017, equation 11).

A position is `q = (u, n)`: the model's inputs, then one standard normal for each noisy
observation. With `r` the residual in units of the noise, the constraint is `r(u) + n = 0`, and
`r(u) = 0` for an exact observation. With respect to surface measure, the energy is

    |q|² / 2 + log |J Jᵀ| / 2 + Σ log noise(u).
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.batch import by_problem, tables_for, take
from dgm_infer.geometry.base import InputGeometry
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.jacobian import RETAINED, as_force, gradient_of
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.mixed import MixedGeometry
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.manifolds.system import ManifoldPoint, tolerance
from dgm_infer.probing.differentiation import plain_attention
from dgm_infer.probing.sparsity import is_singular
from dgm_infer.targets.base import half_square
from dgm_infer.targets.conditioned.data import fit_warp, warp_slope
from dgm_infer.targets.conditioned.posterior import Posterior

Output = TypeVar("Output")


class Manifold:
    """The `ConstrainedSystem` of problems with Gaussian or zero noise.

    Attributes:
        fused_steps: A kernel's way to take whole steps on this manifold and on its copies.
    """

    fused_steps: Any = None

    def __init__(self, posterior: Posterior) -> None:
        assert posterior.derivatives is not None
        self.derivatives = derivatives = posterior.derivatives
        self.input_dim, self.constraints = posterior.input_dim, posterior.observed_count
        self.exact_count = posterior.exact_count
        self.size = self.input_dim + self.constraints - self.exact_count
        self.low_rank = self.input_dim < self.constraints
        data = posterior.data
        if self.exact_count:
            data = fit_warp(data, self.exact_count, posterior.probes.predicted)
        self._warped = bool((data.near_zero | data.near_one).any())
        self.posterior = posterior.given(*data)
        self.structure = derivatives.structure
        self._seeds = derivatives.seeds
        chunk, passes = derivatives.chunk, derivatives.mode.passes
        self._log_scales = posterior.jit(self._for_tables(Manifold._log_scale), "log noise")
        self._constraints = posterior.jit(self._for_tables(Manifold._constraint), "constraint")
        self._linearised = posterior.jit(
            self._for_tables(Manifold._linearise), "jacobian", chunk, passes
        )
        point = self._for_tables(Manifold._point)  # Its factorisation has no fused form.
        self._points = posterior.jit(point, "point", chunk, passes, fuses=False)

    def _for_tables(self, method: Callable[["Manifold", Tensor], Output]) -> Callable[..., Output]:
        def call(position: Tensor, *tables: Tensor) -> Output:
            with plain_attention():
                return method(self.given(*tables), position)

        return call

    def given(self, *tables: Tensor) -> "Manifold":
        """This manifold with other rows in the posterior's `data`."""
        twin = copy.copy(self)
        vars(twin).pop("tolerance", None)
        twin.posterior = self.posterior.given(*tables)
        return twin

    def for_problems(self, problems: Tensor) -> "Manifold":
        return self.given(*take(self.posterior.data, problems))

    def for_chains(self, chains: Tensor, total: int) -> "Manifold":
        data = self.posterior.data
        return self if len(data.values) == 1 else self.given(*tables_for(data, chains, total))

    @property
    def unit(self) -> Tensor:
        """The size, in the data's units, of one unit of each constraint. `(problem, m)`."""
        data = self.posterior.data
        return 1 / (data.weight.masked_fill(data.weight == 0, 1.0) * warp_slope(data))

    @cached_property
    def tolerance(self) -> Tensor:
        """How near zero each constraint must be, `(problem, 1, m)`."""
        return (tolerance(self.posterior.data.values) / self.unit)[:, None]

    def holds(self, constraint: Tensor) -> Tensor:
        allowed = self.tolerance
        return (by_problem(constraint, len(allowed)).abs() <= allowed).all(-1).flatten()

    def residual(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """`r(u)`, `(chain, m)`, and `Σ log noise(u)`."""
        return self.posterior.residual(inputs, self._warped)

    def residual_at(self, inputs: Tensor) -> Tensor:
        """`r(u)` without gradients, within the working memory."""
        return self.posterior.evaluate(lambda part, x: part.residual(x, self._warped)[0], inputs)

    def lift(self, inputs: Tensor) -> Tensor:
        """Positions whose noise variables absorb the noisy residuals at `inputs`."""
        return torch.cat([inputs, -self.residual_at(inputs)[:, self.exact_count :]], dim=-1)

    def constraint(self, position: Tensor) -> Tensor:
        return self._constraints(position, self.posterior.data)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The constraint, and the block `A` `(chain, m, d)` of its Jacobian, or along the seeds."""
        return self._unless_broken(*self._linearised(position, self.posterior.data))

    def point(self, position: Tensor) -> ManifoldPoint:
        return self._unless_broken(*self._points(position, self.posterior.data))

    def energy(self, position: Tensor, geometry: InputGeometry) -> Tensor:
        """The energy at a `position` whose `geometry` is known."""
        if not self.posterior.problem.predictor.adds_energy:
            return _energy(position, geometry, 0.0)
        return _energy(position, geometry, self._log_scales(position, self.posterior.data))

    @torch.no_grad()
    def _log_scale(self, position: Tensor) -> Tensor:
        return self.residual(position[:, : self.input_dim])[1]

    def _unless_broken(self, output: Output, broken: Tensor) -> Output:
        if self.structure is not None and broken.any():
            raise StructureBroken
        return output

    def _broken(self, block: Tensor, on_manifold: bool) -> Tensor:
        if self.structure is None:
            return torch.zeros_like(block[:, 0, 0], dtype=torch.bool)
        violated = self.structure.violated(block)
        # The whole Jacobian may have full rank where a group has not.
        return violated | is_singular(self.structure, block) if on_manifold else violated

    def factorise(self, block: Tensor) -> InputGeometry:
        """The geometry that works in the smaller of the two dimensions."""
        if self.structure is not None:
            return self.structure.factorise(block)
        if not self.low_rank:
            identity = torch.eye(self.constraints, dtype=block.dtype, device=block.device)
            return DenseGeometry.of(block, identity[:, self.exact_count :])
        if self.exact_count:
            return MixedGeometry.of(block, self.exact_count)
        return LowRankGeometry.of(block)

    def _constraint(self, position: Tensor) -> Tensor:
        with torch.no_grad():
            residual = self.residual(position[:, : self.input_dim])[0]
        return self._add_noise(residual, position)

    def _linearise(self, position: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        with torch.no_grad():
            inputs = position[:, : self.input_dim].contiguous()
            residual, block, _ = self.derivatives.mode.jacobian(self.residual, inputs, self._seeds)
        return (self._add_noise(residual, position), block), self._broken(block, False)

    def _point(self, position: Tensor) -> tuple[ManifoldPoint, Tensor]:
        mode = self.derivatives.mode
        inputs = position[:, : self.input_dim].contiguous()
        points = inputs.clone().requires_grad_()
        with torch.set_grad_enabled(mode.force == RETAINED):
            _, block, log_scale = mode.jacobian(self.residual, points, self._seeds)
        geometry = self.factorise(block.detach())
        # One pull-back through the Jacobian, rather than through its factorisation
        # (Graham 2018, section 4.9.3).
        cotangent = geometry.log_det_cotangent
        if mode.force == RETAINED:
            gradient = gradient_of((block * cotangent).sum() + log_scale.sum(), points)
        else:
            gradient = mode.pull_back(self.residual, inputs, cotangent, self._seeds)
            if self.posterior.problem.predictor.adds_energy:
                gradient = gradient + gradient_of(self.residual(points)[1].sum(), points)
        energy = _energy(position, geometry, log_scale.detach())
        gradient = pad(as_force(gradient), (0, self.size - self.input_dim))
        broken = self._broken(block.detach(), on_manifold=True)
        return ManifoldPoint(position, geometry, energy, gradient), broken

    def _add_noise(self, residual: Tensor, position: Tensor) -> Tensor:
        noise = position[:, self.input_dim :]
        return residual + (pad(noise, (self.exact_count, 0)) if self.exact_count else noise)


def _energy(position: Tensor, geometry: InputGeometry, log_scale: Tensor | float) -> Tensor:
    """The energy in this module's docstring, where `log_scale` is `Σ log noise(u)`."""
    return half_square(position) + geometry.half_log_det + log_scale
