"""ABC-SMC: prior draws within a distance of the data, or where the model does not overflow."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.generators.base import Generator
from dgm_infer.mcmc.sweep import preconditioned_crank_nicolson, tuned_random_walk
from dgm_infer.randomness import make_rng, normal
from dgm_infer.smc.annealing import Stage, last_stage
from dgm_infer.smc.mutation import bounded, gradient_free_population, weighted
from dgm_infer.smc.population import Population, resample, thinned
from dgm_infer.targets.base import Target

MOST_STAGES = 1000
KEPT = 0.5  # The share of the particles that lie within the next bound.
PATIENCE, LEAST_PROGRESS = 25, 0.02  # Stages, and the fall in the bound that they must bring.


def shrink_tolerance(population: Population, goal: Tensor, rng: torch.Generator) -> Iterator[Stage]:
    """Lower a bound β on the log distance, until each problem is at its `goal` or has stalled.

    This needs only the distances' order, so it also crosses regions where the likelihood is zero.
    """
    values = population.neg_log_likelihoods()
    bounds = [torch.full_like(goal, math.inf)]
    running = torch.ones_like(goal, dtype=torch.bool)
    for _ in range(MOST_STAGES):
        middle = values.kthvalue(math.ceil(KEPT * values.shape[1])).values
        # Where most particles tie at the bound, the next value down.
        lower = values.where(values < bounds[-1][:, None], -math.inf).amax(1)
        lower = lower.where(values.amin(1) < bounds[-1], bounds[-1])
        bounds.append(middle.minimum(lower).maximum(goal).where(running, bounds[-1]))
        inside = (values <= bounds[-1][:, None]).double()
        population.mutate(resample(inside, values.shape[1], rng), bounds[-1], running, rng)
        values = population.neg_log_likelihoods()
        yield Stage(population.particles, bounds[-1], values)
        running &= bounds[-1] > goal
        if len(bounds) > PATIENCE:
            running &= bounds[-1 - PATIENCE] - bounds[-1] > LEAST_PROGRESS
        if not running.any():
            return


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
    first = target.only(target.indices[:1])
    rng = make_rng(0, target.placement.device)
    count = max(first.probe_count, first.particle_count(1))
    stage = prior_draws_within(first, count, bound[:1], rng, None)
    return thinned(stage.particles, 1, first.probe_count, rng)


def metropolis_population(target: Target, particles: Tensor, is_bounded: bool) -> Population:
    """Particles that move their parameters, their noise, and both together, without gradients.

    If `is_bounded`, β bounds their log distance. Otherwise it weights their likelihood.
    """
    tempered = type(target).log_distance if is_bounded else type(target).neg_log_likelihood

    @torch.no_grad()
    def terms(inputs: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        values = tempered(target.given(*data), inputs)
        return inputs, torch.stack([torch.zeros_like(values), values], dim=-1)

    parameters, noise = parameters_and_noise(target.generator, particles.device)
    everything = torch.arange(target.input_dim, device=particles.device)
    updates = [tuned_random_walk(parameters)] if len(noise) else []
    updates.append(tuned_random_walk(everything))
    updates.append(preconditioned_crank_nicolson(noise if len(noise) else everything))
    combine = bounded if is_bounded else weighted
    return gradient_free_population(target, particles, target.jit(terms), updates, combine)


def parameters_and_noise(
    generator: Generator, device: torch.device, names: list[str] | None = None
) -> tuple[Tensor, Tensor]:
    """The indices of the inputs `names`, by default the parameters, and those of the rest."""
    blocks = generator._blocks()
    chosen = {k for name in names or generator._parameters_named() for k in blocks[name]}
    rest = set(range(generator.input_dim)) - chosen
    first, second = (
        torch.tensor(sorted(k), dtype=torch.int64, device=device) for k in (chosen, rest)
    )
    return first, second
