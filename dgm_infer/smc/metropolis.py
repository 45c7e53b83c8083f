"""Populations that move without gradients, and ABC-SMC on them."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from dgm_infer.generators.base import Generator
from dgm_infer.mcmc.gradient_free.sweep import preconditioned_crank_nicolson, tuned_random_walk
from dgm_infer.smc.annealing import Stage
from dgm_infer.smc.mutation import TemperedSweepKernel, bounded, weighted
from dgm_infer.smc.population import Population, resample
from dgm_infer.targets.base import Target

MOST_STAGES = 1000  # Of ABC-SMC.
KEPT = 0.5  # The share of the particles that lie within the next bound.
PATIENCE, LEAST_PROGRESS = 25, 0.02  # Stages, and the fall in the bound that they must bring.


def shrink_tolerance(population: Population, goal: Tensor, rng: torch.Generator) -> Iterator[Stage]:
    """ABC-SMC: lower a bound β on the log distance, until each problem is at `goal` or has stalled.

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


def metropolis_population(target: Target, particles: Tensor, is_bounded: bool) -> Population:
    """Particles for which β bounds the log distance if `is_bounded`, or weights the likelihood."""
    tempered = type(target).log_distance if is_bounded else type(target).neg_log_likelihood

    def parts(given: Target, inputs: Tensor) -> tuple[Tensor, Tensor]:
        values = tempered(given, inputs)
        return torch.zeros_like(values), values

    return population_of(target, parts, particles, is_bounded)


def population_of(
    target: Target,
    parts: Callable[[Target, Tensor], tuple[Tensor, Tensor]],
    particles: Tensor,
    is_bounded: bool,
) -> Population:
    """Particles that move their parameters, their noise, and both together, without gradients.

    `parts` gives the energy, beside the prior's, that β leaves alone, and what it bounds or
    weights.
    """

    @torch.no_grad()
    def terms(inputs: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        return inputs, torch.stack(parts(target.given(*data), inputs), dim=-1)

    parameters, noise = parameters_and_noise(target.generator, particles.device)
    everything = torch.arange(target.input_dim, device=particles.device)
    updates = [tuned_random_walk(parameters)] if len(noise) else []
    updates.append(tuned_random_walk(everything))
    updates.append(preconditioned_crank_nicolson(noise if len(noise) else everything))
    combine = bounded if is_bounded else weighted
    return TemperedSweepKernel(target, target.jit(terms), updates, combine).population(particles)


def parameters_and_noise(
    generator: Generator, device: torch.device, names: list[str] | None = None
) -> tuple[Tensor, Tensor]:
    """The indices of the inputs `names`, by default the parameters, and those of the rest."""
    blocks = generator._blocks()
    chosen = {k for name in names or generator._parameters_named() for k in blocks[name]}
    rest = set(range(generator.input_dim)) - chosen
    indices = partial(torch.tensor, dtype=torch.int64, device=device)
    return indices(sorted(chosen)), indices(sorted(rest))
