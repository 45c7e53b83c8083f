"""Mici on the Bingham–von Mises–Fisher distribution, with derivatives written in NumPy."""

from collections.abc import Callable
from typing import Any

import mici
import numpy as np

from benchmarks.problems.bingham import LINEAR, QUADRATIC, scored_variables


def mici_bingham(options: Any) -> Callable[[], np.ndarray]:
    """Constrained HMC, started at a mode, with `options.steps` steps, or NUTS if that is 0."""
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        neg_log_dens=lambda x: -(LINEAR + QUADRATIC * x) @ x,
        grad_neg_log_dens=lambda x: -LINEAR - 2 * QUADRATIC * x,
        constr=lambda x: np.array([(x @ x - 1) / 2]),
        jacob_constr=lambda x: x[None].copy(),
    )
    solver = getattr(mici.solvers, f"solve_projection_onto_manifold_{options.solver}")
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system, projection_solver=solver)

    def run() -> np.ndarray:
        parts = system, integrator, np.random.default_rng(options.seed)
        sampler = (
            mici.samplers.StaticMetropolisHMC(*parts, n_step=options.steps)
            if options.steps
            else mici.samplers.DynamicMultinomialHMC(*parts)
        )
        outputs = sampler.sample_chains(
            options.warmup,
            options.draws,
            [np.eye(6)[5]],
            adapters=[mici.adapters.DualAveragingStepSizeAdapter(options.accept)],
            trace_funcs=[lambda state: {"x": state.pos}],
            display_progress=False,
        )
        return scored_variables(np.asarray(outputs.traces["x"]))

    return run
