"""A conditioned SDE: the data and the functions that all blocks of its path use."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import jacrev

from dgm_infer.generators.noise import WithNoise
from dgm_infer.jit.loop import Map
from dgm_infer.sde.paths import paths_of
from dgm_infer.sde.solver_loops import SolverLoops
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.observation import spread_over


class Series(NamedTuple):
    """The data, in tables `(problem, time, entry)` on the CPU. What is not `known` holds zeros."""

    values: Tensor
    noise: Tensor  # Zero also where it is inferred.
    known: Tensor
    exact: Tensor  # Known, and free of noise.

    @property
    def observed_count(self) -> int:
        """How many values of a series are known in at least one problem."""
        return int(self.known.any(0).sum())


class ConditionedSDE:
    """The data of a `posterior`, and its SDE's functions for batches of chains.

    The *shared* inputs are those of the parameters, of an inferred noise, and last of a random
    first state. Their *values* are the parameters `θ`, that noise, and the first state.

    Args:
        is_kept: Whether it is used after the start, so that a checkpoint must count its calls.

    Attributes:
        shared_values: From shared inputs to their values and the Jacobian.
        observe: From a state and `θ` to the flat observation and its two Jacobians.
        inferred: For each time and entry, which of the shared values is its noise. Or `None`.
    """

    def __init__(self, posterior: Posterior, is_kept: bool = False) -> None:
        predict: Any = posterior.model
        generator, name = predict.module.generator, predict.module.noise_name
        paths, noise_size = paths_of(generator)
        self.placement = posterior.placement
        self.sizes = paths.sizes
        self.count, self.substeps, self.times = paths.count, paths.substeps, paths.edges[1:]
        equation = paths.equation
        self.parameters = equation.priors.value_count
        self.input_dim = generator.input_dim
        self.shared = paths.shared + noise_size
        self._shared_sizes = [equation.priors.size, noise_size, self.sizes.initial]
        self.roots = paths.roots(posterior.data.values)

        def values(shared: Tensor) -> Tensor:
            own, noise, first = shared.split(self._shared_sizes)
            theta, state = equation.theta_and_state(torch.cat([own, first]))
            noise = generator.level(noise) if isinstance(generator, WithNoise) else noise
            return torch.cat([theta, noise.reshape(-1), state])

        def named(function: str) -> str | None:
            return posterior.qualified(function) if is_kept else None

        def observe(x: Tensor, theta: Tensor) -> Tensor:
            return equation.field("observe", theta, x).real.reshape(-1)

        self.loops = SolverLoops(predict.running(equation.step), True, name=named("loops"))
        self.shared_values = Map(_with_jacobians(predict.running(values)), 1, name=named("begin"))
        self.observe = Map(_with_jacobians(predict.running(observe)), 2, name=named("observe"))
        self.inferred: Tensor | None = None
        if name is not None:
            if isinstance(generator, WithNoise):
                first, shape = self.parameters, generator.to_noise.shape
            else:
                first, shape = equation.priors.starts[name], equation.priors.shapes[name]
            places = first + torch.arange(torch.Size(shape).numel(), device="cpu").view(shape)
            self.inferred = spread_over("noise", places, predict.module.shape).view(self.count, -1)
        self.series = _series(posterior, self.count, self.inferred is None)
        self.problems = len(self.series.values)

    def theta_and_state(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """`θ` and the first state, each `(chain, 1, ...)`, from `shared` inputs `(chain, k)`."""
        values = self.shared_values(shared[:, None])[0]
        return values[..., : self.parameters], values[..., -self.sizes.state :]

    def observe_at(self, shared: Tensor, states: Tensor) -> Sequence[Tensor]:
        """The observations of `states` `(chain, n, X)`, and their Jacobians in the state and θ."""
        return self.observe(states, self.theta_and_state(shared)[0].expand(-1, states.shape[1], -1))

    def split(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The generator's inputs as shared ones, and shocks `(chain, time, substep × V)`."""
        parameters, noise_size, initial = self._shared_sizes
        sizes = [parameters, initial, inputs.shape[1] - self.shared, noise_size]
        own, first, shocks, noise = inputs.split(sizes, dim=1)
        return torch.cat([own, noise, first], dim=1), shocks.unflatten(1, (self.count, -1))

    def joined(self, shared: Tensor, shocks: Tensor) -> Tensor:
        """The generator's inputs `(chain, d)`, from the two parts that `split` gives."""
        own, noise, first = shared.split(self._shared_sizes, dim=1)
        return torch.cat([own, first, shocks.flatten(1), noise], dim=1)


def _series(posterior: Posterior, times: int, noise_is_given: bool) -> Series:
    rows = []
    for each in posterior.observations:
        values, noise = each.data.new_zeros(2, each.data.numel())
        known = torch.zeros_like(values, dtype=torch.bool)
        values[each.rows], known[each.rows] = each.values, True
        if each.noise is not None:
            noise[each.rows] = each.noise
        rows.append((values, noise, known, known & (noise == 0) & noise_is_given))
    return Series(*(torch.stack(x).unflatten(1, (times, -1)) for x in zip(*rows, strict=True)))


def _with_jacobians(function: Callable[..., Tensor]) -> Callable[..., Sequence[Tensor]]:
    def call(*arguments: Tensor) -> Sequence[Tensor]:
        return function(*arguments), *jacrev(function, tuple(range(len(arguments))))(*arguments)

    return call
