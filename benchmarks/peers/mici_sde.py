"""Mici's constrained NUTS on an SDE, as Graham, Thiery & Beskos (2022) run it.

The Gram matrix is block-diagonal plus low rank, and each whole projection is one jitted call.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import mici
import numpy as np
from mici.states import ChainState, cache_in_state

from benchmarks.peers.jax_sde import MODELS, Partition

MAX_ITERATIONS = 50
# Compiles each scan as one function, where XLA would otherwise dispatch every operation in it.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"


class BlockAlgebra:
    """The jitted Gram-matrix operations and projections for one partition into blocks."""

    def __init__(self, blocks: Partition) -> None:
        self.blocks = blocks
        self.point = jax.jit(jax.value_and_grad(self._half_log_det, has_aux=True))
        self.tangent, self.states = jax.jit(self._tangent), jax.jit(self._states)
        self.project = jax.jit(self._project, static_argnames="newton")

    def _each_block(self, function: Any, q: Any, states: Any) -> Any:
        shared, own = self.blocks.split(q)
        return jax.vmap(partial(function, shared))(own, *self.blocks.tables(states))

    def _linearise(self, q: Any, states: Any) -> Any:
        return self._each_block(jax.jacrev(self.blocks.rows, (0, 1), has_aux=True), q, states)

    def _states(self, q: Any, states: Any) -> Any:
        found = self._each_block(self.blocks.rows, q, states)[1][1]
        return found.reshape(-1, found.shape[-1])[self.blocks.lead :][: len(states)]

    def _half_log_det(self, q: Any, states: Any) -> Any:
        (common, own), (_, _, idle) = self._linearise(q, states)
        factor = jnp.linalg.cholesky(own @ own.mT + jax.vmap(jnp.diag)(idle))
        inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(idle.shape[1]) + 0 * factor)
        solved = inverse @ common
        core = jnp.eye(common.shape[-1]) + jnp.einsum("bmi,bmj->ij", common, solved)
        total = jnp.log(jnp.diagonal(factor, 0, 1, 2)).sum() + jnp.linalg.slogdet(core)[1] / 2
        return total, (common, own, inverse, solved, jnp.linalg.inv(core))

    def _least_norm(self, geometry: Any, residual: Any) -> Any:
        _, own, inverse, solved, core = geometry
        shared = core @ jnp.einsum("bmi,bm->i", solved, residual)
        multipliers = jnp.einsum("bmn,bn->bm", inverse, residual) - solved @ shared
        return self.blocks.joined(shared, jnp.einsum("bmn,bm->bn", own, multipliers))

    def _tangent(self, geometry: Any, vector: Any) -> Any:
        shared, own = self.blocks.split(vector)
        residual = geometry[0] @ shared + jnp.einsum("bmn,bn->bm", geometry[1], own)
        return vector - self._least_norm(geometry, residual)

    def _newton(self, geometry: Any, q: Any, states: Any) -> Any:
        (common, own), (residual, _, idle) = self._linearise(q, states)
        blocks = own @ geometry[1].mT + jax.vmap(jnp.diag)(idle)
        found = jnp.linalg.solve(blocks, jnp.concatenate([residual[..., None], common], -1))
        products = jnp.einsum("bmi,bmj->ij", geometry[0], found)
        shared = jnp.linalg.solve(jnp.eye(len(products)) + products[:, 1:], products[:, 0])
        multipliers = found[..., 0] - found[..., 1:] @ shared
        own = jnp.einsum("bmn,bm->bn", geometry[1], multipliers)
        return residual, self.blocks.joined(shared, own)

    def _project(self, geometry: Any, q: Any, states: Any, newton: bool) -> Any:
        def iterate(carry: Any) -> Any:
            q, count = carry[:2]
            if newton:
                residual, move = self._newton(geometry, q, states)
            else:
                residual = self._each_block(self.blocks.rows, q, states)[0]
                move = self._least_norm(geometry, residual)
            error = jnp.abs(residual).max()
            return q - move, count + 1, error, (error < 1e-9) & (jnp.abs(move).max() < 1e-8)

        def should_continue(carry: Any) -> Any:
            return (carry[1] < MAX_ITERATIONS) & (carry[2] < 1e10) & ~carry[3]

        q, _, _, has_converged = jax.lax.while_loop(should_continue, iterate, (q, 0, 0.0, False))
        return q, has_converged


class System(mici.systems.System):
    """Standard normals on the manifold of `algebra` through `states`."""

    algebra: BlockAlgebra
    states: Any

    def __init__(self, gaussian: bool, newton: bool) -> None:
        self.gaussian, self.newton = gaussian, newton

    @cache_in_state("pos")
    def point(self, state: Any) -> Any:
        (value, geometry), gradient = self.algebra.point(state.pos, self.states)
        return float(value), np.asarray(gradient), geometry

    def h1(self, state: Any) -> Any:
        return self.point(state)[0] + (0 if self.gaussian else state.pos @ state.pos / 2)

    def dh1_dpos(self, state: Any) -> Any:
        return self.point(state)[1] + (0 if self.gaussian else state.pos)

    def h2(self, state: Any) -> Any:
        return (state.mom @ state.mom + (state.pos @ state.pos if self.gaussian else 0)) / 2

    def dh2_dpos(self, state: Any) -> Any:
        return self.gaussian * state.pos

    def dh2_dmom(self, state: Any) -> Any:
        return state.mom

    def h2_flow(self, state: Any, time: float) -> None:
        q, p, cos, sin = state.pos, state.mom, *self._turn(time)
        state.pos, state.mom = cos * q + sin * p, cos * p - self.gaussian * sin * q

    def _turn(self, time: float) -> tuple[float, float]:
        return (np.cos(time), np.sin(time)) if self.gaussian else (1.0, time)

    def project_onto_cotangent_space(self, momentum: Any, state: Any) -> Any:
        return np.array(self.algebra.tangent(self.point(state)[2], momentum))

    def sample_momentum(self, state: Any, rng: Any) -> Any:
        return self.project_onto_cotangent_space(rng.standard_normal(state.pos.shape), state)

    def retract(self, state: Any, earlier: Any, time: float, system: Any) -> Any:
        q, has_converged = self.algebra.project(
            self.point(earlier)[2], state.pos, self.states, self.newton
        )
        if not has_converged:
            raise mici.errors.ConvergenceError("The projection did not converge.")
        q, (cos, sin) = np.array(q), self._turn(time)
        state.mom, state.pos = state.mom + (q - state.pos) * cos / sin, q
        return state


def mici_sde(options: Any) -> Callable[[], np.ndarray]:
    """Constrained NUTS, started from a posterior draw whose cost is not counted."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {WHOLE_LOOPS}"
    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(options.peer_input))
    model, data, substeps = MODELS[str(given["name"])], given["data"], int(given["substeps"])
    q, states = (given[k][options.seed % len(given[k])] for k in ("starts", "states"))
    length = min(options.block, len(data))
    leads = [0] if length in (1, len(data)) else [0, length // 2]
    partitions = [
        BlockAlgebra(Partition(model, data, substeps, length, k, options.unroll)) for k in leads
    ]

    def run() -> np.ndarray:
        rng, system = (
            np.random.default_rng(options.seed),
            System(options.splitting == "gaussian", options.solver == "newton"),
        )
        integrator = mici.integrators.ConstrainedLeapfrogIntegrator(
            system, projection_solver=system.retract, reverse_check_tol=1e-6
        )
        transition = mici.transitions.MultinomialDynamicIntegrationTransition(system, integrator)
        adapter = mici.adapters.DualAveragingStepSizeAdapter(
            options.accept, log_step_size_reg_coefficient=0.1
        )
        position, system.states, draws = q, states, []
        np.testing.assert_allclose(partitions[0].states(q, states), states, atol=1e-6)
        for iteration in range(options.warmup + options.draws):
            system.algebra = partitions[iteration % len(partitions)]
            state = ChainState(pos=position, mom=None, dir=1)
            state.mom = system.sample_momentum(state, rng)
            if iteration == 0:
                tuning = adapter.initialize(state, transition)
            state, stats = transition.sample(state, rng)
            if iteration < options.warmup:
                adapter.update(tuning, state, stats, transition)
            elif iteration == options.warmup:
                adapter.finalize(tuning, state, transition, rng)
            position, system.states = state.pos, system.algebra.states(state.pos, system.states)
            draws.append(position[: model.shared].copy())
        return np.array(draws[options.warmup :])[None]

    return run
