"""The generalised lambda model for Mici, with a Jacobian that is assembled from its structure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from benchmarks.peers.mici_nuts import constrained_nuts


def parameters(shared: Any) -> Any:
    return shared.at[1].set(-log_ndtr(-shared[1]))


def quantile(shared: Any, own: Any) -> Any:
    location, rate, left, right = parameters(shared)
    p = jax.scipy.special.ndtr(own)
    tails = jnp.expm1(left * jnp.log(p)) / left - jnp.expm1(right * jnp.log1p(-p)) / right
    return location + tails / rate


def mici_lambda(options: Any) -> Callable[[], np.ndarray]:
    """Constrained NUTS, started from a posterior draw whose cost is not counted."""
    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(options.peer_input))
    data, start = given["data"], given["starts"][options.seed % len(given["starts"])]
    np.testing.assert_allclose(quantile(jnp.asarray(start[:4]), start[4:]), data, atol=1e-7)
    constraint = jax.jit(lambda q: quantile(q[:4], q[4:]) - data)

    def slopes(q: Any) -> Any:
        return jax.vmap(jax.grad(quantile, (0, 1)), (None, 0))(q[:4], q[4:])

    both = jax.jit(lambda q: (*slopes(q), constraint(q)))
    pull_back = jax.jit(lambda q, narrow, diagonal: jax.vjp(slopes, q)[1]((narrow, diagonal))[0])

    def jacobian(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        narrow, diagonal, value = map(np.asarray, both(q))
        matrix = np.zeros((len(data), len(q)))
        matrix[:, :4] = narrow
        np.fill_diagonal(matrix[:, 4:], diagonal)
        return matrix, value

    def hessian_product(q: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda m: np.asarray(pull_back(q, m[:, :4], m[:, 4:].diagonal()))

    def run() -> np.ndarray:
        draws = constrained_nuts(constraint, jacobian, hessian_product, start, options)
        return np.asarray(jax.vmap(parameters)(jnp.asarray(draws[0, :, :4])))[None]

    return run
