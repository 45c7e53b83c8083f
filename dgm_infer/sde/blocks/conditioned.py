"""A conditioned SDE, in the terms that its blocks share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import jacrev

from dgm_infer.generators.noise import WithNoise
from dgm_infer.jit.loop import Map
from dgm_infer.sde.anchored import paths_of
from dgm_infer.sde.solver_loops import SolverLoops
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.observation import spread_over


class Series(NamedTuple):
    """Tables `(problem, time, entry)` on the CPU. What is not `known` holds zeros."""

    values: Tensor
    noise: Tensor  # Zero also where it is inferred.
    known: Tensor
    exact: Tensor


class ConditionedSDE:
    """The loops and maps of a working copy.

    The *shared* inputs are those of the parameters, of an inferred noise, and last of a random
    first state. They give *settings*: the parameters `θ`, that noise, and the first state.

    Args:
        is_kept: Whether it is used after the start, so that a checkpoint must count its calls.

    Attributes:
        begin: From shared inputs to settings and their Jacobian.
        observe: From a state and `θ` to the flat observation and its two Jacobians.
        inferred: For each time and entry, which setting is its noise. Or `None`.
    """

    def __init__(self, posterior: Posterior, is_kept: bool = False) -> None:
        predict: Any = posterior.model
        generator, name = predict.module.generator, predict.module.noise_name
        paths, self._extra = paths_of(generator)
        self.placement = posterior.placement
        equation, self.sizes = paths.equation, paths.sizes
        self.count, self.substeps, self.times = paths.count, paths.substeps, paths.edges[1:]
        self.parameters = equation.priors.size
        self.input_dim, self.shared = generator.input_dim, paths.shared + self._extra
        self.roots = paths.roots(posterior.data.values)

        def settings(shared: Tensor) -> Tensor:
            own, noise, first = shared.split([self.parameters, self._extra, self.sizes.initial])
            theta, state = equation.begin(torch.cat([own, first]))
            level = generator.level(noise) if isinstance(generator, WithNoise) else noise
            return torch.cat([theta, level.reshape(-1), state])

        def named(function: str) -> str | None:
            return posterior.qualified(function) if is_kept else None

        def seen(x: Tensor, theta: Tensor) -> Tensor:
            return equation.field("observe", theta, x).real.reshape(-1)

        self.loops = SolverLoops(predict.running(equation.step), True, name=named("loops"))
        self.begin = Map(_with_jacobians(predict.running(settings)), 1, name=named("begin"))
        self.observe = Map(_with_jacobians(predict.running(seen)), 2, name=named("observe"))
        self.inferred: Tensor | None = None
        if name is not None:
            if isinstance(generator, WithNoise):
                first, shape = self.parameters, generator.to_noise.shape
            else:
                first, shape = equation.priors.blocks[name].start, equation.priors.shapes[name]
            places = first + torch.arange(torch.Size(shape).numel(), device="cpu").view(shape)
            self.inferred = spread_over("noise", places, predict.module.shape).view(self.count, -1)

    def series(self, posterior: Posterior) -> Series:
        """The data of its problems."""
        rows = []
        for each in posterior.observations:
            values, noise = each.data.new_zeros(2, each.data.numel())
            known = torch.zeros_like(values, dtype=torch.bool)
            values[each.rows], known[each.rows] = each.values, True
            if each.noise is not None:
                noise[each.rows] = each.noise
            rows.append((values, noise, known, known & (noise == 0) & (self.inferred is None)))
        return Series(
            *(torch.stack(x).unflatten(1, (self.count, -1)) for x in zip(*rows, strict=True))
        )

    def settings(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """`θ` and the first state, each `(chain, 1, ...)`."""
        settings = self.begin(shared[:, None])[0]
        return settings[..., : self.parameters], settings[..., -self.sizes.state :]

    def seen(self, shared: Tensor, states: Tensor) -> Sequence[Tensor]:
        """`observe` at `states` `(chain, n, X)`."""
        return self.observe(states, self.settings(shared)[0].expand(-1, states.shape[1], -1))

    def states(self, shared: Tensor, shocks: Tensor) -> Tensor:
        """At each time, by running the whole path from its start."""
        theta, start = self.settings(shared)
        roots = self.roots.repeat_interleave(self.substeps).expand(len(shared), 1, -1)
        last, steps = self.loops.roll(start, theta, roots, shocks.reshape(*roots.shape, -1))
        return torch.cat([steps[:, 0, self.substeps :: self.substeps], last], dim=1)

    def split(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The generator's inputs as shared ones, and shocks `(chain, time, substep × V)`."""
        sizes = [self.parameters, self.sizes.initial, inputs.shape[1] - self.shared, self._extra]
        own, first, shocks, noise = inputs.split(sizes, dim=1)
        return torch.cat([own, noise, first], dim=1), shocks.unflatten(1, (self.count, -1))

    def joined(self, shared: Tensor, shocks: Tensor) -> Tensor:
        """The inverse of `split`."""
        own, noise, first = shared.split([self.parameters, self._extra, self.sizes.initial], dim=1)
        return torch.cat([own, first, shocks.flatten(1), noise], dim=1)


def _with_jacobians(function: Callable[..., Tensor]) -> Callable[..., Sequence[Tensor]]:
    def call(*arguments: Tensor) -> Sequence[Tensor]:
        return function(*arguments), *jacrev(function, tuple(range(len(arguments))))(*arguments)

    return call
