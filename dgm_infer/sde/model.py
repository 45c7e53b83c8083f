"""Differential equations, with noise or without, that are observed at discrete times."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from dgm_infer.errors import one_of
from dgm_infer.generators.priors import Prior
from dgm_infer.sde.base import DifferentialEquation
from dgm_infer.sde.schemes import SCHEMES
from dgm_infer.sde.target import sde_target


class SDE(DifferentialEquation):
    """The Itô equation `dx = drift(x) dt + diffusion(x) dW`, solved in discrete steps.

    Its variables are each parameter; `path`, the state at `path_times`; and `x`, which is what
    `observe` gives at `times`. Its standard-normal inputs are those of the parameters, of a random
    initial state, and of each step's Wiener increments, in that order.

    Args:
        drift: `drift(x, **params)` returns the drift `(state,)` at one state `x` `(state,)`.
        diffusion: `diffusion(x, **params)` returns a matrix `(state, noise)`, with a column for
            each Wiener process.
        params: A dict from each parameter's name to its prior, in any form that the `inputs` of a
            `Simulator` take. It may be empty. The names `x` and `path` are reserved.
        initial: The state `(state,)` at `t0`: a tensor or a list, a distribution, or a function
            `initial(**params)` that returns a tensor or a distribution.
        times: The observation times, in increasing order and at any spacing. The first may be `t0`.
        t0: The time of the initial state.
        substeps: The number of equal solver steps from each time to the next.
        observe: `observe(x, **params)` returns what is observed of one state, as a tensor or a
            distribution. By default the whole state is observed.
        scheme: `"euler"`, for Euler–Maruyama; `"milstein"`, which needs commutative noise; or
            `"taylor1.5"`, of strong order 1.5, which needs additive noise.

    >>> import torch
    >>> from torch.distributions import LogNormal
    >>> model = SDE(
    ...     lambda x, rate: -rate * x, lambda x, rate: torch.ones(1, 1),
    ...     params={"rate": LogNormal(0.0, 1.0)}, initial=[0.0], times=[1, 2, 4], substeps=5,
    ... )
    >>> {name: tuple(value.shape) for name, value in model.simulate(4, seed=0).items()}
    {'rate': (4,), 'path': (4, 16, 1), 'x': (4, 3, 1)}
    """

    _has_atoms = False  # Its blocks take no equalities, and whole paths may overflow.

    def __init__(
        self,
        drift: Callable[..., Tensor],
        diffusion: Callable[..., Tensor],
        *,
        params: Mapping[str, Prior],
        initial: Any,
        times: Any,
        t0: float = 0.0,
        substeps: int = 1,
        observe: Callable[..., Any] | None = None,
        scheme: str = "euler",
    ) -> None:
        one_of("scheme", scheme, tuple(name for name, each in SCHEMES.items() if each.shocks))
        dynamics = {"drift": drift, "diffusion": diffusion}
        super().__init__(dynamics, params, initial, times, t0, substeps, observe, scheme)

    def _target(self, problem: Any, options: Any) -> Any:
        return sde_target(problem, options) if self._has_own_forward else None


class ODE(DifferentialEquation):
    """The equation `dx/dt = field(x)`, solved in steps of the fourth-order Runge–Kutta method.

    Its variables are each parameter; `path`, the state at `path_times`; and `x`, which is what
    `observe` gives at `times`. A run warns if doubling `substeps` would change its posterior.

    Args:
        field: `field(x, **params)` returns the derivative `(state,)` at one state `x` `(state,)`.
        params: A dict from each parameter's name to its prior, in any form that the `inputs` of a
            `Simulator` take. It may be empty. The names `x` and `path` are reserved.
        initial: The state `(state,)` at `t0`: a tensor or a list, a distribution, or a function
            `initial(**params)` that returns a tensor or a distribution.
        times: The observation times, in increasing order and at any spacing. The first may be `t0`.
        t0: The time of the initial state.
        substeps: The number of equal solver steps from each time to the next.
        observe: `observe(x, **params)` returns what is observed of one state, as a tensor or a
            distribution. By default the whole state is observed.

    >>> from torch.distributions import LogNormal, Poisson
    >>> model = ODE(
    ...     lambda x, rate: -rate * x, params={"rate": LogNormal(0.0, 0.5)}, initial=[50.0],
    ...     times=[1, 2, 4], substeps=5, observe=lambda x, rate: Poisson(x[0]),
    ... )
    >>> {name: tuple(value.shape) for name, value in model.simulate(4, seed=0).items()}
    {'rate': (4,), 'path': (4, 16, 1), 'x': (4, 3)}
    """

    # Its cost leaves out the solver's loop, and its steps cannot be fused.
    _most_particles, _most_free_chains = 512, 24

    def __init__(
        self,
        field: Callable[..., Tensor],
        *,
        params: Mapping[str, Prior],
        initial: Any,
        times: Any,
        t0: float = 0.0,
        substeps: int = 1,
        observe: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__({"field": field}, params, initial, times, t0, substeps, observe, "rk4")

    @contextmanager
    def _halved_steps(self) -> Iterator[str]:
        substeps = self._paths.substeps
        if self._has_own_forward:
            self._paths.substeps *= 2
        try:
            yield f"Raise `substeps`, which is {substeps}."
        finally:
            self._paths.substeps = substeps
