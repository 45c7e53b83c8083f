"""Mici on the Bingham–von Mises–Fisher distribution, with derivatives written in NumPy."""

from collections.abc import Callable
from typing import Any

import mici
import numpy as np

PULL, AXES = 100.0 * np.eye(6)[0], np.linspace(-1000, 1000, 6)


def features(x: np.ndarray) -> np.ndarray:
    """The energy, and all coordinates but the last, whose sign no chain changes."""
    return np.concatenate([-(x @ PULL + x**2 @ AXES)[..., None], x[..., :5]], axis=-1)


def mici_bingham(options: Any) -> Callable[[], np.ndarray]:
    """It starts at a mode. `steps=0` is NUTS."""
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        neg_log_dens=lambda x: -(PULL + AXES * x) @ x,
        grad_neg_log_dens=lambda x: -PULL - 2 * AXES * x,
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
        return features(np.asarray(outputs.traces["x"]))

    return run
