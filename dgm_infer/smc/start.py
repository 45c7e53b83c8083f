"""Initial states in each posterior's typical set, with separate modes at their weights."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem
from dgm_infer.randomness import make_rng, normal
from dgm_infer.smc.annealing import Budget, Deadlines, Stage, anneal, last_stage
from dgm_infer.smc.metropolis import metropolis_population, shrink_tolerance
from dgm_infer.smc.mutation import hamiltonian_population
from dgm_infer.smc.population import Population, thinned
from dgm_infer.smc.walls import within_walls
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.transformed import TemperedTarget
from dgm_infer.targets.workload import FEWEST_PARTICLES

DECORRELATING_STAGES = 40  # Of moves without resampling, after annealing without gradients.


class StartOptions(NamedTuple):
    """What the search for initial states is told of the run.

    Attributes:
        chains, draws: For each problem, on this rank.
        init: The user's inputs `(problem × chain, d)`, if any.
        share: The fraction of each problem's chains that this rank holds.
        deadlines: When annealing should be over, if the run has a limit on its time.
    """

    chains: int
    draws: int
    init: Tensor | None
    share: float
    bar: tqdm
    deadlines: Deadlines | None = None

    def is_late(self) -> bool:
        """Whether the start should now hurry, and leave out optional work."""
        return self.deadlines is not None and time.monotonic() >= self.deadlines.hurry

    def budget(self, target: Target) -> Budget:
        """What annealing may spend on each problem of `target`."""
        fewest = max(self.chains, FEWEST_PARTICLES)
        return Budget(fewest, target.cost.work, self.deadlines or Deadlines())


def start_at(target: Target, inputs: Tensor) -> Start:
    """The user's `inputs`, for the problems whose energy is finite at them."""
    finite = target.evaluate(type(target).energy, inputs).isfinite()
    usable = by_problem(finite, len(target.indices)).all(1).tolist()
    fault = "outside the ball" if target.is_ball else "NaN or infinite"
    message = f"The model is {fault} at `init`. Change it or leave it out."
    return Start(inputs, {k: message for k, good in enumerate(usable) if not good})


def first_particles(target: Target, options: StartOptions, rng: torch.Generator) -> Tensor:
    """Draws from the prior, or from its part in which the energy is finite if that is small."""
    count = target.particle_count(options.chains, options.share)
    if (bound := target.overflow_bound()) is None:
        particles = prior_draws(target, count, rng)
        return within_walls(target, particles, rng, options.bar) if target.has_walls else particles
    return prior_draws_within(target, count, bound, rng, options.bar).particles


def start_from(
    target: Target,
    population: Population,
    stage: Stage,
    options: StartOptions,
    rng: torch.Generator,
) -> Start:
    """Chains at some of the particles of `stage`. The hints are its `scale` and `step_sizes`."""
    position = thinned(stage.particles, population.problems, options.chains, rng)
    hints = population.state.parameters | {"step_sizes": population.state.step_sizes}
    return Start(position, without_finite_energy(target, stage), hints)


def start_with_gradients(
    target: Target,
    options: StartOptions,
    rng: torch.Generator,
    finish: Callable[..., Start] = start_from,
) -> Start:
    """Anneal from the prior by HMC, and `finish` as `start_from` does."""
    if (own := target.initial_states(options.chains, rng, options.bar)) is not None:
        return own
    particles = first_particles(target, options, rng)
    population = hamiltonian_population(TemperedTarget(target), particles)
    stage = last_stage(anneal(population, 1.0, rng, None, options.budget(target)), options.bar)
    return finish(target, population, stage, options, rng)


def start_without_gradients(target: Target, options: StartOptions, rng: torch.Generator) -> Start:
    """Anneal by Metropolis moves, or shrink a ball. The hint is the population's `particles`."""
    if target.is_ball:
        count = target.particle_count(options.chains, options.share)
        edge = torch.zeros(len(target.indices), dtype=torch.float64, device="cpu")
        stage = prior_draws_within(target, count, edge, rng, options.bar)
        refused = {
            k: target.missed_tolerance(k, stage.neg_log_likelihoods[k], f"Annealing {count} draws")
            for k in (stage.beta > 0).nonzero()[:, 0].tolist()
        }
    else:
        population = metropolis_population(target, first_particles(target, options, rng), False)
        stage = last_stage(anneal(population, 1.0, rng, None, options.budget(target)), options.bar)
        refused = without_finite_energy(target, stage)
    # Decorrelate particles that resampling duplicated; a slowly mixing sampler would not.
    position = thinned(stage.particles, len(stage.beta), options.chains, rng)
    population = metropolis_population(target, position, target.is_ball)
    for _ in range(2 if target.cost.is_heavy else DECORRELATING_STAGES):
        population.decorrelate(stage.beta, 1, rng)
        if options.deadlines and time.monotonic() >= options.deadlines.end:
            break
    return Start(population.particles, refused, {"particles": stage.particles})


def without_finite_energy(target: Target, stage: Stage) -> dict[int, str]:
    """Refusals for the problems whose annealing found no particle with a finite energy."""
    message = target.no_finite_energy.format(count=len(stage.particles) // len(stage.beta))
    return dict.fromkeys((stage.beta == 0).nonzero()[:, 0].tolist(), message)


def prior_draws(target: Target, count: int, rng: torch.Generator) -> Tensor:
    """`count` standard-normal inputs for each problem."""
    return normal((count * len(target.indices), target.input_dim), target.placement.dtype, rng)


def prior_draws_within(
    target: Target, count: int, goal: Tensor, rng: torch.Generator, bar: tqdm | None
) -> Stage:
    """`count` prior draws for each problem, whose `log_distance` is at most its `goal`."""
    population = metropolis_population(target, prior_draws(target, count, rng), is_bounded=True)
    return last_stage(shrink_tolerance(population, goal, rng), bar)


def finite_prior_draws(target: Target) -> Tensor | None:
    """If most prior draws overflow, some for the first problem that do not, to probe the model."""
    if (bound := target.overflow_bound()) is None:
        return None
    first = target.first_problem()
    rng = make_rng(0, target.placement.device)
    count = max(first.probe_count, first.particle_count(1))
    stage = prior_draws_within(first, count, bound[:1], rng, None)
    return thinned(stage.particles, 1, first.probe_count, rng)
