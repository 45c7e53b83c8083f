"""One chain of NumPyro or Mici on the in-painting task. `inpainting.py` runs one on each core.

Both get the decoder with its last layer cut to the observed rows, and jitted derivatives.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from safetensors.numpy import load_file
from task import LATENTS, NOISE, OBSERVED, SHIPPED, digit, record


def decoder() -> Callable[[Any], Any]:
    """The observed pixels of `mnist-vae`, in JAX's default precision."""
    stored = load_file(SHIPPED / "mnist-vae.safetensors")
    w0, b0, w2, b2, w4, b4 = (
        jnp.asarray(stored[f"module.{layer}.{part}"][: OBSERVED if layer == 4 else None], float)
        for layer in (0, 2, 4)
        for part in ("weight", "bias")
    )
    return lambda z: jax.nn.sigmoid(w4 @ jax.nn.silu(w2 @ jax.nn.silu(w0 @ z + b0) + b2) + b4)


def numpyro_chain(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """NUTS in float32 with a dense mass matrix."""
    from numpyro.infer import MCMC, NUTS

    decode, data = decoder(), jnp.asarray(digit(options.digit)[:OBSERVED])

    def energy(z: Any) -> Any:
        return (z @ z + jnp.sum(((decode(z) - data) / NOISE) ** 2)) / 2

    def run() -> np.ndarray:
        kernel = NUTS(potential_fn=energy, dense_mass=True, target_accept_prob=options.accept)
        mcmc = MCMC(
            kernel, num_warmup=options.warmup, num_samples=options.draws, progress_bar=False
        )
        start, key = jax.random.split(jax.random.key(options.seed))
        mcmc.run(key, init_params=jax.random.normal(start, (LATENTS,)))
        return np.asarray(mcmc.get_samples())[None]

    return run


def mici_chain(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """Constrained NUTS in float64, with derivatives that use the noise's structure."""
    import mici
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    decode, data = decoder(), digit(options.digit)[:OBSERVED]
    noise_block = NOISE * np.eye(OBSERVED)
    constraint = jax.jit(lambda q: decode(q[:LATENTS]) + NOISE * q[LATENTS:] - data)
    block = jax.jit(lambda q: (jax.jacfwd(decode)(q[:LATENTS]), constraint(q)))
    pull_back = jax.jit(lambda z, m: jax.vjp(jax.jacfwd(decode), z)[1](m)[0])
    energy = jax.jit(
        jax.value_and_grad(lambda z: (z @ z + jnp.sum(((decode(z) - data) / NOISE) ** 2)) / 2)
    )

    def jacobian(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns, value = block(q)
        return np.hstack([np.asarray(columns), noise_block]), np.asarray(value)

    def hessian_product(q: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda m: np.pad(np.asarray(pull_back(q[:LATENTS], m[:, :LATENTS])), (0, OBSERVED))

    def run() -> np.ndarray:
        rng = np.random.default_rng(options.seed)
        # A short descent first: from a raw prior draw, warm-up wastes its time on tiny steps.
        z = minimize(
            energy,
            rng.standard_normal(LATENTS),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 20},
        ).x
        system = mici.systems.DenseConstrainedEuclideanMetricSystem(
            neg_log_dens=lambda q: q @ q / 2,
            grad_neg_log_dens=lambda q: q.copy(),
            constr=lambda q: np.asarray(constraint(q)),
            jacob_constr=jacobian,
            mhp_constr=hessian_product,
            dens_wrt_hausdorff=False,
        )
        solver = getattr(mici.solvers, f"solve_projection_onto_manifold_{options.solver}")
        integrator = mici.integrators.ConstrainedLeapfrogIntegrator(
            system, projection_solver=solver
        )
        outputs = mici.samplers.DynamicMultinomialHMC(system, integrator, rng).sample_chains(
            options.warmup,
            options.draws,
            [np.concatenate([z, (data - np.asarray(decode(z))) / NOISE])],
            adapters=[
                mici.adapters.DualAveragingStepSizeAdapter(
                    options.accept, log_step_size_reg_coefficient=0.1
                )
            ],
            trace_funcs=[lambda state: {"z": state.pos[:LATENTS]}],
            display_progress=False,
        )
        return np.asarray(outputs.traces["z"])

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=("numpyro", "mici"))
    parser.add_argument("out", type=Path)
    for name in ("--digit", "--seed", "--warmup", "--draws"):
        parser.add_argument(name, type=int, required=True)
    parser.add_argument("--accept", type=float, default=0.8)
    parser.add_argument("--solver", choices=("newton", "quasi_newton"), default="newton")
    options = parser.parse_args()
    record(options.out, (numpyro_chain if options.peer == "numpyro" else mici_chain)(options))


if __name__ == "__main__":
    main()
