"""NumPyro, BlackJAX, Pyro and Mici on the in-painting problem.

All get jitted derivatives, and a decoder whose last layer is cut to the observed rows.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from safetensors.numpy import load_file
from scipy.optimize import minimize

from benchmarks.measurement import DEVICE
from benchmarks.peers.mici_nuts import sample_noisy_model
from benchmarks.problems.inpainting import LATENTS, NOISE, OBSERVED, PRETRAINED, digit


def decoder() -> Callable[[Any], Any]:
    """The observed pixels of `mnist-vae`, in JAX's default precision."""
    stored = load_file(PRETRAINED / "mnist-vae.safetensors")
    w0, b0, w2, b2, w4, b4 = (
        jnp.asarray(stored[f"module.{layer}.{part}"][: OBSERVED if layer == 4 else None], float)
        for layer in (0, 2, 4)
        for part in ("weight", "bias")
    )
    return lambda z: jax.nn.sigmoid(w4 @ jax.nn.silu(w2 @ jax.nn.silu(w0 @ z + b0) + b2) + b4)


def numpyro_nuts(options: argparse.Namespace) -> Callable[[], np.ndarray]:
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


def blackjax_chees(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """ChEES on vectorised chains in float32, with posterior draws to start from and whiten by.

    The cost of those draws is not counted. From the prior, some chains were still stuck after
    2,000 draws.
    """
    import blackjax
    import optax

    decode, data, chains = decoder(), jnp.asarray(digit(options.digit)[:OBSERVED]), options.chains

    def log_density(z: Any) -> Any:
        return -(z @ z + jnp.sum(((decode(z) - data) / NOISE) ** 2)) / 2

    def tuned(density: Any, key: Any, start: Any, draws: int) -> Any:
        warm = blackjax.chees_adaptation(
            density, chains, target_acceptance_rate=options.accept, max_leapfrog_steps=128
        )
        keys = jax.random.split(key)
        (states, settings), _ = warm.run(
            keys[0],
            start,
            0.03,
            optax.adam(0.1, 0.0, 0.95),
            options.warmup,
            max_sampling_steps=draws,
        )
        step = jax.vmap(blackjax.dynamic_hmc(density, **settings).step)

        def advance(states: Any, key: Any) -> Any:
            states = step(jax.random.split(key, chains), states)[0]
            return states, states.position

        return jax.lax.scan(advance, states, jax.random.split(keys[1], draws))[1]

    known = np.load(options.peer_input)["draws"]
    root = jnp.asarray(np.linalg.cholesky(np.cov(known.T)), float)
    start = np.random.default_rng(options.seed).choice(known, chains, replace=False)

    def run() -> np.ndarray:
        whitened, key = jnp.linalg.solve(root, start.T).T, jax.random.key(options.seed)
        draws = tuned(lambda y: log_density(root @ y), key, whitened, options.draws)
        return np.asarray(draws @ root.T).transpose(1, 0, 2)

    return run


def pyro_nuts(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """NUTS in float32 with a dense mass matrix and a traced potential."""
    import pyro
    import torch

    stored = load_file(PRETRAINED / "mnist-vae.safetensors")
    w0, b0, w2, b2, w4, b4 = (
        torch.tensor(
            stored[f"module.{layer}.{part}"][: OBSERVED if layer == 4 else None], device=DEVICE
        ).float()
        for layer in (0, 2, 4)
        for part in ("weight", "bias")
    )
    data, silu = w0.new_tensor(digit(options.digit)[:OBSERVED]), torch.nn.functional.silu

    def energy(z: Any) -> Any:
        pixels = b4.addmv(w4, silu(b2.addmv(w2, silu(b0.addmv(w0, z))))).sigmoid()
        return (z @ z + ((pixels - data) / NOISE).square().sum()) / 2

    def run() -> np.ndarray:
        pyro.set_rng_seed(options.seed)
        traced = torch.jit.trace(energy, start := torch.randn_like(w0[0]))
        kernel = pyro.infer.NUTS(
            potential_fn=lambda q: traced(q["z"]), full_mass=True, max_tree_depth=7
        )
        mcmc = pyro.infer.MCMC(
            kernel, options.draws, options.warmup, {"z": start}, disable_progbar=True
        )
        mcmc.run()
        return mcmc.get_samples()["z"].cpu().numpy()[None]

    return run


def mici_inpainting(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """Constrained NUTS after a short descent: from a prior draw, warm-up takes only tiny steps."""
    jax.config.update("jax_enable_x64", True)
    decode, data = decoder(), digit(options.digit)[:OBSERVED]
    energy = jax.jit(
        jax.value_and_grad(lambda z: (z @ z + jnp.sum(((decode(z) - data) / NOISE) ** 2)) / 2)
    )

    def run() -> np.ndarray:
        z = np.random.default_rng(options.seed).standard_normal(LATENTS)
        z = minimize(energy, z, jac=True, method="L-BFGS-B", options={"maxiter": 20}).x
        return sample_noisy_model(decode, data, NOISE, z, options)

    return run
