"""The constrained integrator, with whole trajectories in C where the model allows that."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.geometry.jacobian import DIFFERENCES, gradient_of
from dgm_infer.jit.agreement import is_check_due
from dgm_infer.jit.native.constrained import Routine, Settings, library_for, take_steps
from dgm_infer.jit.native.machine import Machine
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.jit.replay import GIVEN_UP
from dgm_infer.jit.state import FUSED_STEPS, current_jit_state
from dgm_infer.manifolds.projection import (
    ITERATIONS,
    NEWTON,
    PATIENCE,
    POSITION,
    QUASI_NEWTON,
    REVERSAL,
)
from dgm_infer.manifolds.system import ManifoldPoint
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog, Splitting
from dgm_infer.mcmc.transition import Phase
from dgm_infer.probing.differentiation import plain_attention
from dgm_infer.targets.conditioned.manifold import Manifold

REPAID = 24  # Steps to take in torch first. They cost about as much as translating the model to C.
MOST_ENTRIES = 2**15  # Of a Jacobian, past which the chains that C steps together miss the cache.
# Solvers that round differently part ways in a few chains, such as those that only just converge.
FEW_CHAINS, SHARE_OF_CHAINS = 2, 0.02


class FusedConstrainedLeapfrog(ConstrainedLeapfrog):
    """A `ConstrainedLeapfrog` on a `Manifold` whose `fused_steps` are a `ConstrainedSteps`."""

    def step(self, phase: Phase[Any], size: Tensor, count: int = 1) -> Phase[Any]:
        manifold: Any = self.system
        end = manifold.fused_steps(ConstrainedLeapfrog(*self), phase, size, count)
        return end or super().step(phase, size, count)


class ConstrainedSteps:
    """Takes an integrator's steps in C once they are frequent, or else returns `None`.

    One step is compared with torch's on the first use, and then at growing intervals.
    The energy at the end always comes from torch's own factorisation.
    """

    def __init__(self, manifold: Manifold) -> None:
        posterior = manifold.posterior
        self._jit_state = current_jit_state()
        self._counts = self._jit_state.counts_for(posterior.qualified("constrained steps"))
        self._routines: list[Routine] = []
        self._uses = 0
        self._is_possible = (
            posterior.placement.device.type == "cpu"
            and self._jit_state.compiles is not False
            and manifold.structure is None
            and not (manifold.low_rank and manifold.exact_count)
            and not (posterior.cost.is_heavy or posterior.cost.is_rewritable)
            and manifold.input_dim * manifold.constraints <= MOST_ENTRIES
            and manifold.derivatives.mode.force != DIFFERENCES
        )

    def __call__(
        self, plain: ConstrainedLeapfrog, phase: Phase[Any], size: Tensor, count: int
    ) -> Phase[Any] | None:
        manifold: Any = plain.system
        if not self._is_possible or (taken := self._counts.get("steps", 0)) == GIVEN_UP:
            return None
        if taken < REPAID and not self._jit_state.fuses_at_once:
            self._counts["steps"] = min(taken + count, REPAID)
            return None
        if not (self.is_ready(manifold) and self._routines[0].machine.suits(len(size))):
            return None
        fault = self._fault(plain, phase, size) if is_check_due(self._uses + 1) else None
        if not self._jit_state.record_check(FUSED_STEPS, fault, self._uses):
            self._counts["steps"] = GIVEN_UP
            return None
        self._uses += 1
        return self._stepped(plain, phase, size, count)

    def is_ready(self, manifold: Manifold) -> bool:
        """Whether the model has been lowered. That is tried once, and a failure is recorded."""
        if self._is_possible and not self._routines:
            try:
                self._routines = _routines(manifold)
                library_for(manifold.posterior.placement.dtype)
            except Unsupported as error:
                self._jit_state.fall_back(FUSED_STEPS, error)
                self._is_possible = False
        return self._is_possible

    def _stepped(
        self, plain: ConstrainedLeapfrog, phase: Phase[Any], size: Tensor, count: int
    ) -> Phase[ManifoldPoint]:
        manifold: Any = plain.system
        (position, geometry, _, gradient), momentum, failure = phase
        d, is_low_rank = manifold.input_dim, manifold.low_rank
        settings = Settings(
            d, manifold.constraints, manifold.exact_count, is_low_rank,
            manifold.derivatives.mode.forward, plain.inner_steps, plain.projector.method == NEWTON,
            ITERATIONS[QUASI_NEWTON], ITERATIONS[NEWTON], PATIENCE,
        )  # fmt: skip
        block = geometry.block.mT if is_low_rank else geometry.block
        terms = _terms(plain.splitting, position, size / 2, size / plain.inner_steps)
        position, momentum, gradient, block, failure = take_steps(
            settings,
            self._routines,
            manifold.posterior.data,
            [position, momentum, gradient[:, :d], block, failure.to(position.dtype)],
            [terms, manifold.tolerance],
            [POSITION[position.dtype], REVERSAL[position.dtype]],
            count,
        )
        geometry = manifold.factorise(block.mT if is_low_rank else block)
        energy = manifold.energy(position, geometry)
        point = ManifoldPoint(position, geometry, energy, pad(gradient, (0, manifold.size - d)))
        return Phase(point, momentum, failure.to(torch.int8))

    def _fault(self, plain: ConstrainedLeapfrog, phase: Phase[Any], size: Tensor) -> str | None:
        """How one step differs from torch's. Its calls are not counted, so a run can resume."""
        counts = copy.deepcopy(self._jit_state.call_counts)
        ours: Phase[Any] = self._stepped(plain, phase, size, 1)
        theirs: Phase[Any] = plain.step(phase, size)
        self._jit_state.restore(counts)
        allowed = 10 * REVERSAL[size.dtype]

        def differ(*pair: Tensor) -> Tensor:
            found, expected = (each.reshape(len(size), -1) for each in pair)
            return ~((found - expected).abs().amax(1) <= allowed * (1 + expected.abs().amax(1)))

        wrong = differ(ours.point.position, theirs.point.position)
        wrong |= differ(ours.momentum * size, theirs.momentum * size)
        wrong |= differ(ours.point.geometry.half_log_det, theirs.point.geometry.half_log_det)
        wrong = (wrong & (theirs.failure == 0)) | ((ours.failure == 0) != (theirs.failure == 0))
        most = min(FEW_CHAINS + SHARE_OF_CHAINS * len(size), len(size) / 2)
        if (count := int(wrong.sum())) <= most:
            return None
        return f"a constrained step disagreed with torch in {count} of {len(size)} chains"


def _terms(splitting: Splitting, like: Tensor, kick: Tensor, time: Tensor) -> Tensor:
    """The coefficients `(chain, 6, n)` of a splitting, which is linear entry by entry."""
    one, zero = torch.ones_like(like), torch.zeros_like(like)
    pairs = (one, zero), (zero, one)
    blank: Any = None
    kicks = [kick * splitting.gradient(ManifoldPoint(b, blank, blank, a)) for a, b in pairs]
    flows = [splitting.flow(a, b, time) for a, b in pairs]
    return torch.stack(kicks + flows + [splitting.arrival(a, b, time) for a, b in pairs], dim=1)


def _routines(manifold: Manifold) -> list[Routine]:
    """The residual, a pass of its Jacobian, and a term of the force, for one chain."""
    mode = manifold.derivatives.mode._replace(passes=1)
    tables = [table[:1] for table in manifold.posterior.data]
    inputs = manifold.posterior.probes.inputs[:1].contiguous()
    rows, weight = torch.ones_like(tables[0]), torch.ones_like(inputs[:, :1])

    def residual(function: Any, u: Tensor) -> Tensor:
        return function(u)[0]

    def column(function: Any, u: Tensor, direction: Tensor) -> Tensor:
        with torch.no_grad():
            return mode.jacobian(function, u, direction)[1][..., 0]

    def row(function: Any, u: Tensor, left: Tensor) -> Tensor:
        return gradient_of((function(u := u.detach().requires_grad_())[0] * left).sum(), u)

    def curvature(function: Any, u: Tensor, left: Tensor, right: Tensor, w: Tensor) -> Tensor:
        values, log_scale = function(u := u.detach().requires_grad_())
        (slope,) = torch.autograd.grad((values * left).sum(), u, create_graph=True)
        return gradient_of((slope * right).sum() + (w * log_scale).sum(), u)

    def routine(compute: Callable[..., Tensor], *directions: Tensor) -> Routine:
        own = 1 + len(directions)

        def function(*given: Tensor) -> list[Tensor]:
            with plain_attention():
                return [compute(manifold.given(*given[own:]).residual, *given[:own])]

        return Routine(Machine.of(function, [inputs, *directions, *tables], 0, range(1, own)), own)

    one_pass = routine(column, inputs) if mode.forward else routine(row, rows)
    return [routine(residual), one_pass, routine(curvature, rows, inputs, weight)]
