"""Ways to move a population between the resamplings of `anneal`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.adaptation.update import Update
from dgm_infer.batch import by_problem, in_chunks, take
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState, Tables
from dgm_infer.mcmc.transition import transition

MOVES, STEPS = 3, 6
SWEEPS = 4


class Mover(Protocol):
    """Particles `(problem × n, d)` and their misfits `(problem × n,)`."""

    problems: int

    @property
    def particles(self) -> Tensor: ...

    def neg_log_likelihoods(self) -> Tensor: ...

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        """Keep the particles `chosen`, and move those of the `running` problems at `beta`."""


class Path(NamedTuple):
    """The energies `base + β misfit`. Both take `(inputs, *tables)`, `chunk` chains at a time."""

    base: Callable[..., Tensor]
    neg_log_likelihood: Callable[..., Tensor]
    tables: Tables
    chunk: int

    def energy(self, inputs: Tensor, beta: Tensor, *tables: Tensor) -> Tensor:
        neg_log_likelihood = beta * by_problem(self.neg_log_likelihood(inputs, *tables), len(beta))
        return self.base(inputs, *tables) + neg_log_likelihood.flatten()


class HamiltonianMover:
    """A few short trajectories, under a metric that is fitted to the population."""

    def __init__(self, particles: Tensor, path: Path) -> None:
        self.particles, self.problems, self._path = particles, len(path.tables[0]), path
        self.step_sizes = [StepSize(0.5, largest=2.0, target=0.75) for _ in range(self.problems)]
        self._beta = particles.new_zeros(self.problems, 1)
        scale = particles.new_ones(self.problems, particles.shape[1])
        self.dynamics = Leapfrog.of(path.energy, (self._beta, *path.tables), scale, path.chunk)

    def neg_log_likelihoods(self) -> Tensor:
        _, neg_log_likelihood, tables, chunk = self._path
        with torch.no_grad():
            return in_chunks(lambda x, rows: neg_log_likelihood(x, *rows), chunk)(
                self.particles, tables
            )

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        self._beta.copy_(beta[:, None])
        point, steps = self.dynamics.point(self.particles[chosen]), (STEPS * running).tolist()
        for _ in range(MOVES):
            positions, _, gradients = (by_problem(field, self.problems) for field in point)
            scale = fit_scale(positions, gradients, self.dynamics.scale)
            self.dynamics = self.dynamics._replace(scale=scale)
            sizes = [each.value for each in self.step_sizes]
            point, info = transition(self.dynamics, point, sizes, steps, rng)
            update_all(self.step_sizes, info.acceptance_rate, steps)
        for step_size in self.step_sizes:
            step_size.restart()
        self.particles = point.position


def tempered(base: Tensor, neg_log_likelihood: Tensor, beta: Tensor) -> Tensor:
    """The misfit, weighted by β."""
    return base + beta * neg_log_likelihood


def bounded(base: Tensor, neg_log_likelihood: Tensor, beta: Tensor) -> Tensor:
    """No weight on the misfit, but β is the most that it may be."""
    return base.where(neg_log_likelihood <= beta, torch.inf)


class MetropolisMover:
    """Sweeps of `updates`, which need no gradient.

    Args:
        terms: From `(positions, tables)`: the positions, which it may complete, and `(chain, 2)`
            with the part of the energy that β leaves alone and the misfit.
        combine: How β acts on those two.
    """

    def __init__(
        self,
        particles: Tensor,
        terms: Callable[[Tensor, Tables], tuple[Tensor, Tensor]],
        tables: Tables,
        updates: Sequence[Update],
        combine: Callable[[Tensor, Tensor, Tensor], Tensor] = tempered,
    ) -> None:
        self.problems, self._updates, self._combine = len(tables[0]), updates, combine
        self._beta = particles.new_ones(self.problems, 1)
        self._target = BatchedLikelihood(
            lambda x, rows: self._state(*terms(x, rows[1:]), rows[0]), (self._beta, *tables)
        )
        self._now = self._target(particles)

    def _state(self, position: Tensor, terms: Tensor, beta: Tensor) -> ChainState:
        base, neg_log_likelihood = by_problem(terms, len(beta)).unbind(-1)
        return ChainState(position, self._combine(base, neg_log_likelihood, beta).flatten(), terms)

    @property
    def particles(self) -> Tensor:
        return self._now.position

    def neg_log_likelihoods(self) -> Tensor:
        return self._now.terms[:, 1]

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        self._beta.copy_(beta[:, None])
        position, _, terms = take(self._now, chosen)
        self._now = self._state(position, terms, self._beta)
        for update in self._updates:
            update.fit(by_problem(position, self.problems))
        for update in list(self._updates) * SWEEPS:
            self._now, rate = update(self._target, self._now, rng)
            update.tune(rate)
