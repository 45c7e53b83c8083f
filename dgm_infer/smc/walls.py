"""Prior draws at which the likelihood is positive, where those are rare, as for an inequality."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem
from dgm_infer.smc.annealing import anneal, last_stage
from dgm_infer.smc.metropolis import population_of, shrink_tolerance
from dgm_infer.targets.base import Target, half_square

SCALES = (1.0, 2.0, 4.0, 8.0, 16.0)  # By which the prior is widened, to reach into its tails.
SEARCHED_SCALES = (1.0, 4.0)
ENOUGH = 0.05  # The share of the particles that must lie within the walls.


def within_walls(target: Target, particles: Tensor, rng: torch.Generator, bar: tqdm) -> Tensor:
    """The prior draws `particles` if enough lie within the walls, or else draws of that part.

    A region in the tails is reached from a wider prior, which annealing then narrows. One that is
    small because it has many walls is reached by passing them one after another.
    """
    problems = len(target.indices)

    def share(inputs: Tensor) -> float:
        energies = target.evaluate(type(target).neg_log_likelihood, inputs)
        return float(by_problem(energies.isfinite(), problems).float().mean(1).min())

    for scale in SCALES:
        if share(scale * particles) >= ENOUGH:
            return _narrowed(target, scale * particles, scale, rng, bar)
    for scale in SEARCHED_SCALES:
        if share(found := _searched(target, particles, scale, rng, bar)) >= ENOUGH:
            return _narrowed(target, found, scale, rng, bar)
        if scale == 1:
            fallback = found  # It serves those problems of a batch that can be solved.
    return fallback


def _searched(
    target: Target, particles: Tensor, scale: float, rng: torch.Generator, bar: tqdm
) -> Tensor:
    """Draws of a prior that is `scale` times as wide, with as few violations as can be found."""

    def parts(given: Target, inputs: Tensor) -> tuple[Tensor, Tensor]:
        counts = given.violations(scale * inputs).nan_to_num(torch.inf, torch.inf)
        return torch.zeros_like(counts), counts

    goal = torch.zeros(len(target.indices), dtype=torch.float64, device="cpu")
    population = population_of(target, parts, particles, is_bounded=True)
    return scale * last_stage(shrink_tolerance(population, goal, rng), bar).particles


def _narrowed(
    target: Target, particles: Tensor, scale: float, rng: torch.Generator, bar: tqdm
) -> Tensor:
    """From draws of a prior that is `scale` times as wide, draws of the prior within the walls."""
    if scale == 1:
        return particles

    def parts(given: Target, inputs: Tensor) -> tuple[Tensor, Tensor]:
        narrowing = (1 - scale**-2) * half_square(inputs)
        return -narrowing, narrowing.where(given.neg_log_likelihood(inputs).isfinite(), torch.inf)

    population = population_of(target, parts, particles, is_bounded=False)
    return last_stage(anneal(population, 1.0, rng), bar).particles
