"""A population of particles, which any kernel can mutate at any temperature."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.batch import by_problem
from dgm_infer.randomness import uniform


class Population:
    """Equally weighted particles `(problem × n, d)`, in the `state` of the adapter's kernel.

    The first table of the kernel's target must be β, as a `TemperedTarget`'s is.

    Args:
        moves: The steps in each stage. To the adapter, a stage is one window.
        neg_log_likelihood: From a state, what β weights or bounds. By default it is evaluated.
    """

    def __init__(
        self,
        adapter: Adapter[Any, Any],
        state: Any,
        moves: int,
        neg_log_likelihood: Callable[[Any], Tensor] | None = None,
    ) -> None:
        self.adapter, self.kernel, self.state = adapter, adapter.kernel, state
        self.problems = len(self.kernel.target.indices)
        self._tuning = adapter.init(state)
        self._moves = moves
        self._neg_log_likelihood = neg_log_likelihood

    @property
    def particles(self) -> Tensor:
        return self.kernel.position(self.state)

    def neg_log_likelihoods(self) -> Tensor:
        """What β weights or bounds, `(problem, n)`: in float64 on the CPU, and +∞ if not finite."""
        if self._neg_log_likelihood is None:
            target = self.kernel.target
            values = target.evaluate(type(target).untempered, self.particles)
        else:
            values = self._neg_log_likelihood(self.state)
        values = values.cpu().double().nan_to_num(torch.inf, torch.inf, torch.inf)
        return by_problem(values, self.problems)

    def mutate(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        """Keep the particles `chosen`, and move those of the `running` problems at `beta`."""
        self.kernel.target.data[0].copy_(beta[:, None])
        state = self.kernel.resampled(self.state, chosen, running)
        for move in range(self._moves):
            window = Window(0, 1, move, self._moves, self._moves - move)
            state = self.adapter.advance(self._tuning, state, window, rng)[0]
        self.state = state

    def decorrelate(self, beta: Tensor, stages: int, rng: torch.Generator) -> None:
        """Move all particles at `beta`, for as long as some `stages` would, with no resampling."""
        every = torch.arange(len(self.particles), device=rng.device)
        for _ in range(stages):
            self.mutate(every, beta, torch.ones_like(beta, dtype=torch.bool), rng)


def resample(weights: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` particles of each problem, by systematic resampling of CPU `(problem, n)` weights.

    They are flat indices, on the generator's device.
    """
    problems, size = weights.shape
    shift = uniform((problems, 1), torch.float32, rng).cpu().double()
    edges = weights.cumsum(1)
    marks = (torch.arange(count, dtype=edges.dtype, device="cpu") + shift) / count * edges[:, -1:]
    first = size * torch.arange(problems, device="cpu")[:, None]
    return (first + torch.searchsorted(edges, marks, right=True)).flatten().to(rng.device)


def thinned(particles: Tensor, problems: int, count: int, rng: torch.Generator) -> Tensor:
    """`count` of each problem's `particles` `(problem × n, d)`, evenly spaced."""
    # The copies of a particle sit side by side, so an even stride keeps the most ancestors.
    equal = torch.ones(problems, len(particles) // problems, dtype=torch.float64, device="cpu")
    return particles[resample(equal, count, rng)]
