"""Initial states in each posterior's typical set, with separate modes at their weights."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem
from dgm_infer.smc.abc import metropolis_population, prior_draws, prior_draws_within
from dgm_infer.smc.annealing import Stage, anneal, last_stage
from dgm_infer.smc.mutation import hamiltonian_population
from dgm_infer.smc.population import thinned
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.tempered import TemperedTarget

DECORRELATING_STAGES = 40


class StartOptions(NamedTuple):
    """What the search for initial states is told of the run.

    Attributes:
        chains, draws: For each problem, on this rank.
        init: The user's inputs `(problem × chain, d)`, if any.
        share: The fraction of each problem's chains that this rank holds.
    """

    chains: int
    draws: int
    init: Tensor | None
    share: float
    bar: tqdm


def start_at(target: Target, inputs: Tensor) -> Start:
    """The user's `inputs`, for the problems whose energy is finite at them."""
    finite = target.evaluate(type(target).energy, inputs).isfinite()
    usable = by_problem(finite, len(target.indices)).all(1).tolist()
    fault = "outside the ball" if target.is_ball else "NaN or infinite"
    message = f"The model is {fault} at `init`. Change it or leave it out."
    return Start(inputs, {k: message for k, good in enumerate(usable) if not good})


def first_particles(target: Target, options: StartOptions, rng: torch.Generator) -> Tensor:
    """Draws from the prior, or from its part in which the model does not overflow."""
    count = target.particle_count(options.chains, options.share)
    if (bound := target.overflow_bound()) is None:
        return prior_draws(target, count, rng)
    return prior_draws_within(target, count, bound, rng, options.bar).particles


def start_with_gradients(target: Target, options: StartOptions, rng: torch.Generator) -> Start:
    """Anneal from the prior by HMC, whose last `scale` and `step_sizes` are the hints."""
    if (own := target.initial_states(options.chains, rng, options.bar)) is not None:
        return own
    particles = first_particles(target, options, rng)
    population = hamiltonian_population(TemperedTarget(target), particles)
    stage = last_stage(anneal(population, 1.0, rng), options.bar)
    position = thinned(stage.particles, population.problems, options.chains, rng)
    hints = population.state.parameters | {"step_sizes": population.state.step_sizes}
    return Start(position, without_finite_energy(target, stage), hints)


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
        stage = last_stage(anneal(population, 1.0, rng), options.bar)
        refused = without_finite_energy(target, stage)
    # Decorrelate particles that resampling duplicated; a slowly mixing sampler would not.
    position = thinned(stage.particles, len(stage.beta), options.chains, rng)
    population = metropolis_population(target, position, target.is_ball)
    population.decorrelate(stage.beta, 2 if target.cost.is_heavy else DECORRELATING_STAGES, rng)
    return Start(population.particles, refused, {"particles": stage.particles})


def without_finite_energy(target: Target, stage: Stage) -> dict[int, str]:
    """Refusals for the problems whose annealing found no particle with a finite energy."""
    message = target.no_finite_energy.format(count=len(stage.particles) // len(stage.beta))
    return dict.fromkeys((stage.beta == 0).nonzero()[:, 0].tolist(), message)
