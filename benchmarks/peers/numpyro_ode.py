"""NumPyro's NUTS on the ODE models, through JAX's `odeint`, in float64 with a dense mass matrix.

It starts from a posterior draw, since chains from the prior may end in a local mode.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

from benchmarks.problems import odes


def numpyro_ode(options: argparse.Namespace) -> Callable[[], np.ndarray]:
    """`options.problem` is a key of `odes.VARIABLES`."""
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    numpyro.enable_x64()
    tolerance = options.tolerance

    def sir() -> None:
        def field(x: Any, _: Any, rates: Any) -> Any:
            infections = rates[0] * x[0] * x[1]
            return jnp.stack([-infections, infections - rates[1] * x[1]])

        prior = dist.LogNormal(np.log(odes.SIR_MEDIANS), np.array(odes.SIR_SDS))
        first = jnp.array([1 - odes.FIRST_INFECTED, odes.FIRST_INFECTED])
        times = jnp.arange(0.0, odes.DAYS + 1, odes.DAYS_APART)
        rates = numpyro.sample("rates", prior)
        path = odeint(
            field, first, times, rates, rtol=tolerance, atol=1e-5 * tolerance, mxstep=1000
        )
        numpyro.sample("x", dist.Binomial(odes.TESTED, path[1:, 1].clip(1e-15)), obs=odes.COUNTS)

    def lynx_hare() -> None:
        def field(x: Any, _: Any, rates: Any) -> Any:
            return x * jnp.stack([rates[0] - rates[1] * x[1], rates[3] * x[0] - rates[2]])

        prior = dist.TruncatedNormal(np.array(odes.RATE_MEANS), np.array(odes.RATE_SDS), low=0.0)
        rates = numpyro.sample("rates", prior)
        first = numpyro.sample("first", dist.LogNormal(np.log(10), np.ones(2)))
        sd = numpyro.sample("sd", dist.LogNormal(-1.0, np.ones(2)))
        times = jnp.arange(float(len(odes.PELTS)))
        path = odeint(field, first, times, rates, rtol=tolerance, atol=10 * tolerance, mxstep=1000)
        numpyro.sample("x", dist.LogNormal(jnp.log(path), sd), obs=odes.PELTS)

    names = odes.VARIABLES[options.problem]
    start = np.random.default_rng(options.seed).choice(np.load(options.peer_input)["draws"])
    values = dict(zip(names, np.split(start, [4, 6]), strict=False))

    def run() -> np.ndarray:
        model = sir if options.problem == "sir" else lynx_hare
        kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=values))
        mcmc = MCMC(
            kernel, num_warmup=options.warmup, num_samples=options.draws, progress_bar=False
        )
        mcmc.run(jax.random.key(options.seed))
        return np.concatenate([mcmc.get_samples()[name] for name in names], axis=-1)[None]

    return run
