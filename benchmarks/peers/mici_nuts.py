"""Mici's constrained NUTS in float64, with jitted derivatives that use the noise's structure."""

from collections.abc import Callable
from typing import Any

import jax
import mici
import numpy as np


def sample_noisy_model(
    predict: Callable[[Any], Any], data: Any, noise: Any, start: np.ndarray, options: Any
) -> np.ndarray:
    """Inputs `(1, draw, d)`, given `data = predict(inputs) + noise * normals`."""
    size, noise_block = len(start), noise * np.eye(len(data))
    derivative = (jax.jacfwd if size < len(data) else jax.jacrev)(predict)
    constraint = jax.jit(lambda q: predict(q[:size]) + noise * q[size:] - data)
    block = jax.jit(lambda q: (derivative(q[:size]), constraint(q)))
    pull_back = jax.jit(lambda z, m: jax.vjp(derivative, z)[1](m)[0])

    def jacobian(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns, value = block(q)
        return np.hstack([np.asarray(columns), noise_block]), np.asarray(value)

    def hessian_product(q: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda m: np.pad(np.asarray(pull_back(q[:size], m[:, :size])), (0, len(data)))

    position = np.concatenate([start, (data - np.asarray(predict(start))) / noise])
    draws = constrained_nuts(constraint, jacobian, hessian_product, position, options)
    return draws[..., :size]


def constrained_nuts(
    constraint: Callable[[Any], Any],
    jacobian: Callable[[Any], Any],
    hessian_product: Callable[[Any], Any],
    position: np.ndarray,
    options: Any,
) -> np.ndarray:
    """Positions `(1, draw, n)` of standard normals given `constraint(position) = 0`."""
    functions = {
        "constr": lambda q: np.asarray(constraint(q)),
        "jacob_constr": jacobian,
        "mhp_constr": hessian_product,
    }
    if options.splitting == "gaussian":
        system = mici.systems.GaussianDenseConstrainedEuclideanMetricSystem(
            neg_log_dens=lambda q: 0.0, grad_neg_log_dens=np.zeros_like, **functions
        )
    else:
        system = mici.systems.DenseConstrainedEuclideanMetricSystem(
            neg_log_dens=lambda q: q @ q / 2,
            grad_neg_log_dens=lambda q: q.copy(),
            dens_wrt_hausdorff=False,
            **functions,
        )
    solver = getattr(mici.solvers, f"solve_projection_onto_manifold_{options.solver}")
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system, projection_solver=solver)
    rng = np.random.default_rng(options.seed)
    adapter = mici.adapters.DualAveragingStepSizeAdapter(
        options.accept, log_step_size_reg_coefficient=0.1
    )
    outputs = mici.samplers.DynamicMultinomialHMC(system, integrator, rng).sample_chains(
        options.warmup,
        options.draws,
        [position],
        adapters=[adapter],
        trace_funcs=[lambda state: {"inputs": state.pos}],
        display_progress=False,
    )
    return np.asarray(outputs.traces["inputs"])
