"""One chain of NumPyro or Mici. `contest.py` runs one on each core.

For in-painting both get jitted derivatives, and a last layer cut to the observed rows.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from lambda_jax import mici_lambda
from mici_bingham import mici_bingham
from mici_blocks import mici_diffusion
from mici_chain import mici_chain
from pose_jax import pose_model
from safetensors.numpy import load_file
from scipy.optimize import minimize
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


def mici_inpainting(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """A short descent comes first: from a raw prior draw, warm-up wastes its time on tiny steps."""
    jax.config.update("jax_enable_x64", True)
    decode, data = decoder(), digit(options.digit)[:OBSERVED]
    energy = jax.jit(
        jax.value_and_grad(lambda z: (z @ z + jnp.sum(((decode(z) - data) / NOISE) ** 2)) / 2)
    )

    def run() -> np.ndarray:
        z = np.random.default_rng(options.seed).standard_normal(LATENTS)
        z = minimize(energy, z, jac=True, method="L-BFGS-B", options={"maxiter": 20}).x
        return mici_chain(decode, data, NOISE, z, options)

    return run


def mici_pose(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """It is given a posterior draw to start from, for free."""
    jax.config.update("jax_enable_x64", True)
    scene = dict(np.load(options.scene))
    model, starts = pose_model(scene), scene["starts"]
    np.testing.assert_allclose(model(starts[0])[0], scene["expected"], atol=0.01)

    def run() -> np.ndarray:
        start = starts[options.seed % len(starts)]
        inputs = mici_chain(lambda u: model(u)[0], scene["data"], scene["noise"], start, options)
        return np.asarray(jax.jit(jax.vmap(lambda u: model(u)[1]))(inputs[0]))[None]

    return run


PEERS = {
    "numpyro": numpyro_chain,
    "mici": mici_inpainting,
    "mici-bingham": mici_bingham,
    "mici-pose": mici_pose,
    "mici-lambda": mici_lambda,
    "mici-diffusion": mici_diffusion,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("out", type=Path)
    for name in ("--digit", "--seed", "--warmup", "--draws", "--block", "--unroll", "--steps"):
        parser.add_argument(name, type=int)
    parser.add_argument("--scene", type=Path)
    parser.add_argument("--accept", type=float, default=0.8)
    parser.add_argument("--solver", choices=("newton", "quasi_newton"), default="newton")
    parser.add_argument("--splitting", choices=("verlet", "gaussian"), default="verlet")
    options = parser.parse_args()
    record(options.out, PEERS[options.peer](options))


if __name__ == "__main__":
    main()
