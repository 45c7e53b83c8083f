"""The SDEs for Mici, as JAX scans over the blocks of Graham, Thiery & Beskos (2022)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

BOYS = 763


class Model(NamedTuple):
    """A discretised SDE. The first `seen` entries of its state are observed, through `observe`."""

    shared: int  # Inputs before the shocks.
    shocks: int
    seen: int
    interval: float
    begin: Callable[[Any], Any]  # Shared inputs to the parameters and the first state.
    step: Callable[[Any, Any, Any, Any], Any]  # Of parameters, state, shocks and √δ.
    observe: Callable[[Any, Any, Any], Any]  # Of parameters, state and noise.
    noisy: bool = False


def _fitzhugh_nagumo_begin(u: Any) -> Any:
    return jnp.append(jnp.exp(u[:3]), u[3]), jnp.stack([u[4], u[5] + u[3]])


def _fitzhugh_nagumo_step(z: Any, x: Any, v: Any, root: Any) -> Any:
    """Equation 23, written out."""
    (sigma, epsilon, gamma, beta), step = z, root * root
    a, b = (x[0] - x[0] ** 3 - x[1]) / epsilon, gamma * x[0] - x[1] + beta
    first = step * step / 2 * a
    second = step * step / 2 * b + sigma * root * step / 2 * (v[0] + v[1] / 3**0.5)
    voltage = x[0] + step * a + ((1 - 3 * x[0] ** 2) * first - second) / epsilon
    return jnp.stack([voltage, x[1] + step * b + sigma * root * v[0] + gamma * first - second])


def _sir_begin(u: Any) -> Any:
    z = jnp.exp(u - jnp.array([0, 0, 0, 3, 0, 0])).at[2].set(u[2])
    return z, jnp.array([np.log(BOYS - 1), 0.0, u[5]])


def _sir_step(z: Any, x: Any, v: Any, root: Any) -> Any:
    (gamma, alpha, beta, sigma, _, _), (s, i, c) = z, jnp.exp(x)
    infection, recovery = c * s * i / BOYS, gamma * i
    first, second = jnp.sqrt(infection) * v[0], jnp.sqrt(recovery) * v[1]
    drift = [
        -infection * (1 + 0.5 / s) / s,
        (infection - recovery - (infection + recovery) / (2 * i)) / i,
        alpha * (beta - x[2]),
    ]
    noise = [first / s, (second - first) / i, sigma * v[2]]
    return x + root * root * jnp.stack(drift) + root * jnp.stack(noise)


def _lotka_volterra_step(z: Any, x: Any, v: Any, root: Any) -> Any:
    return x + root * root * x * jnp.stack([z[0] - z[1] * x[1], z[3] * x[0] - z[2]]) + root * v


MODELS = {
    "fitzhugh-nagumo": Model(
        6, 2, 1, 0.2, _fitzhugh_nagumo_begin, _fitzhugh_nagumo_step, lambda z, x, w: x[:1]
    ),
    "sir": Model(
        *(6, 3, 1, 1.0, _sir_begin, _sir_step),
        observe=lambda z, x, w: jnp.exp(x[1:2]) + z[4] * w,
        noisy=True,
    ),
    "lotka-volterra": Model(
        *(4, 2, 2, 1.0, lambda u: (jnp.exp(u - 2), jnp.full(2, 100.0)), _lotka_volterra_step),
        observe=lambda z, x, w: x,
    ),
}


class Partition:
    """One partition of the observation times into blocks.

    A block's constraints are its observations, then the hidden part of its last state. Its own
    inputs are a row for each interval: the shocks, then any observation noise.
    """

    def __init__(
        self, model: Model, data: np.ndarray, substeps: int, length: int, lead: int, unroll: int
    ) -> None:
        self.model, self.substeps, self.unroll, self.count = model, substeps, unroll, len(data)
        self.blocks, self.length, self.lead = -(-(lead + len(data)) // length), length, lead
        real = np.asarray(self.padded(np.ones((len(data), 1))))
        self.roots = real[..., 0] * (model.interval / substeps) ** 0.5
        self.data, self.real = self.padded(data), real

    def padded(self, values: Any) -> Any:
        """`(time, k)` as `(block, length, k)`."""
        tail = self.blocks * self.length - self.lead - self.count
        return jnp.pad(values, ((self.lead, tail), (0, 0))).reshape(self.blocks, self.length, -1)

    def split(self, q: Any) -> tuple[Any, Any]:
        own = self.padded(q[self.model.shared :].reshape(self.count, -1))
        return q[: self.model.shared], own.reshape(self.blocks, -1)

    def joined(self, shared: Any, own: Any) -> Any:
        own = own.reshape(self.blocks * self.length, -1)[self.lead : self.lead + self.count]
        return jnp.concatenate([shared, own.ravel()])

    def tables(self, states: Any) -> tuple[Any, ...]:
        """For each block, what `rows` takes after the inputs."""
        ends, index = self.padded(states)[:, -1], jnp.arange(self.blocks)
        return jnp.roll(ends, 1, 0), ends, index, self.roots, self.data, self.real

    def rows(self, shared: Any, own: Any, *tables: Any) -> tuple[Any, tuple[Any, ...]]:
        """A block's constraints; and them again, with its states and its rows of padding."""
        (start, end, index, roots, data, real), model = tables, self.model
        z, first = model.begin(shared)
        own, width = own.reshape(self.length, -1), self.substeps * model.shocks

        def interval(x: Any, given: Any) -> Any:
            shocks, root = given[0].reshape(self.substeps, -1), given[1]
            step = lambda x, v: (model.step(z, x, v, root), None)  # noqa: E731
            x = jax.lax.scan(step, x, shocks, unroll=self.unroll)[0]
            return x, x

        start = jnp.where(index == 0, first, start)
        last, states = jax.lax.scan(interval, start, (own[:, :width], roots))
        seen = jax.vmap(model.observe, (None, 0, 0))(z, states, own[:, width:])
        rows, used = (seen - data).ravel(), jnp.broadcast_to(real, seen.shape).ravel()
        if self.blocks > 1:
            hidden = (last - end)[model.seen :]
            rows = jnp.append(rows, hidden)
            used = jnp.append(used, jnp.full(len(hidden), index < self.blocks - 1))
        return rows * used, (rows * used, states, 1 - used)
