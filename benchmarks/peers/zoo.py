"""NumPyro and Pyro on the decoder of faces: NUTS with a dense mass matrix, in float32.

Each is given a posterior draw to start from, since chains from the prior end in local modes. Each
layer is cropped to the rows that reach the upper half of the picture.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.nn import functional

from benchmarks.measurement import DEVICE
from benchmarks.problems.decoders import NOISE, noisy_draw, zoo_decoder

LINEAR = ("lin1", "lin2", "lin3")
ROWS_READ = {"convT_64": 3, "convT1": 5, "convT2": 9, "convT3": 17}
OBSERVED_ROWS = 32


def _inputs(options: argparse.Namespace) -> tuple[dict[str, Any], torch.Tensor, np.ndarray]:
    """The weights, the observed rows, and a starting point."""
    decoder = zoo_decoder(options.zoo, "faces")
    start = np.random.default_rng(options.seed).choice(np.load(options.peer_input)["draws"])
    return decoder.state_dict(), noisy_draw(decoder, options.case)[:, :OBSERVED_ROWS], start


def numpyro_zoo(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """Jitted by XLA, with channels last."""
    from numpyro.infer import MCMC, NUTS

    stored, observed, start = _inputs(options)
    weights = {name: jnp.asarray(each.numpy()) for name, each in stored.items()}
    kernels = {k: weights[f"{k}.weight"].transpose(2, 3, 0, 1)[::-1, ::-1] for k in ROWS_READ}
    data = jnp.asarray(observed.numpy()).transpose(1, 2, 0)

    def energy(z: Any) -> Any:
        values = z
        for name in LINEAR:
            values = jax.nn.relu(weights[f"{name}.weight"] @ values + weights[f"{name}.bias"])
        values = values.reshape(1, 32, 4, 4).transpose(0, 2, 3, 1)
        for name, rows in ROWS_READ.items():
            values = jax.nn.relu(values[:, :rows])
            values = jax.lax.conv_transpose(values, kernels[name], (2, 2), [(2, 2), (2, 2)])
            values = values + weights[f"{name}.bias"]
        errors = (jax.nn.sigmoid(values[0, :OBSERVED_ROWS]) - data) / NOISE
        return (z @ z + jnp.sum(errors**2)) / 2

    def run() -> np.ndarray:
        kernel = NUTS(potential_fn=energy, dense_mass=True, max_tree_depth=(6, 8))
        mcmc = MCMC(
            kernel, num_warmup=options.warmup, num_samples=options.draws, progress_bar=False
        )
        mcmc.run(jax.random.key(options.seed), init_params=jnp.asarray(start))
        return np.asarray(mcmc.get_samples())[None]

    return run


def pyro_zoo(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """With a traced potential."""
    import pyro

    stored, observed, start = _inputs(options)
    weights = {name: each.to(DEVICE) for name, each in stored.items()}
    data, first = observed.to(DEVICE), torch.tensor(start, device=DEVICE)

    def energy(z: Any) -> Any:
        values = z
        for name in LINEAR:
            values = weights[f"{name}.bias"].addmv(weights[f"{name}.weight"], values).relu()
        values = values.view(1, 32, 4, 4)
        for name, rows in ROWS_READ.items():
            weight, bias = weights[f"{name}.weight"], weights[f"{name}.bias"]
            values = functional.conv_transpose2d(values[:, :, :rows].relu(), weight, bias, 2, 1)
        errors = (values[0, :, :OBSERVED_ROWS].sigmoid() - data) / NOISE
        return (z @ z + errors.square().sum()) / 2

    def run() -> np.ndarray:
        pyro.set_rng_seed(options.seed)
        traced = torch.jit.trace(energy, first)
        kernel = pyro.infer.NUTS(
            potential_fn=lambda q: traced(q["z"]), full_mass=True, max_tree_depth=6
        )
        mcmc = pyro.infer.MCMC(
            kernel, options.draws, options.warmup, {"z": first}, disable_progbar=True
        )
        mcmc.run()
        return mcmc.get_samples()["z"].cpu().numpy()[None]

    return run
