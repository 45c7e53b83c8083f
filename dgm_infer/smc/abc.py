"""The first particles of a start, also where most prior draws overflow or miss a ball."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.update import rotation, update_for
from dgm_infer.generators.base import Generator
from dgm_infer.probing.probe import Probes
from dgm_infer.randomness import make_rng, normal
from dgm_infer.samplers.gradient_free import RandomWalk
from dgm_infer.smc.annealing import Stage, confine, follow, thinned
from dgm_infer.smc.mutation import MetropolisMover, bounded, tempered
from dgm_infer.targets.base import Target
from dgm_infer.targets.conditioned.condition import KERNELS
from dgm_infer.targets.conditioned.posterior import OVERFLOW, Posterior

FEWEST_PARTICLES, MOST_PARTICLES = 32, 4096
TAME = 100.0  # Times the size of the data and the noise. Further out, the posterior has no mass.
SHOWN = 3


def particle_count(posterior: Target, chains: int) -> int:
    """How many particles each problem anneals. Those of a batch share one budget."""
    if posterior.cost.is_heavy:
        return max(chains, FEWEST_PARTICLES // 2)
    alone = min(max(2**23 // posterior.size, 256), MOST_PARTICLES)
    shared = min(alone, 8 * alone // posterior.metadata.problems)
    # Several for each chain, so that the weights of pieces err less than the chains' count does.
    return max(
        chains * (4 if posterior.is_small else 1), int(posterior.share * shared), FEWEST_PARTICLES
    )


def from_prior(
    posterior: Target, probes: Probes | None, chains: int, rng: torch.Generator, bar: tqdm
) -> Tensor:
    """Draws from the prior, or from its part in which the model is tame."""
    count = particle_count(posterior, chains)
    if probes is not None and probes.overflows:
        assert isinstance(posterior, Posterior)
        return within(posterior, count, _tame(posterior), rng, bar).particles
    return _prior(posterior, count, rng)


def tame_probes(posterior: Posterior, count: int) -> Tensor:
    """The same, for `probe`."""
    rng = make_rng(0, posterior.placement.device)
    stage = within(posterior, max(count, particle_count(posterior, 1)), _tame(posterior), rng, None)
    return thinned(stage.particles, 1, count, rng)


def within(
    posterior: Posterior, count: int, goal: Tensor | None, rng: torch.Generator, bar: tqdm | None
) -> Stage:
    """Prior draws whose `log_distance` is at most `goal`, by default that of the ball's edge."""
    if goal is None:
        goal = torch.zeros(len(posterior.indices), dtype=torch.float64, device="cpu")
    mover = metropolis_mover(posterior, _prior(posterior, count, rng), Posterior.log_distance)
    return follow(confine(mover, goal, rng), bar)


def metropolis_mover(
    posterior: Target,
    particles: Tensor,
    bound: Callable[[Any, Tensor], Tensor] | None = None,
) -> MetropolisMover:
    """Moves the parameters, the noise, and both together. It tempers, unless given a `bound`."""

    def terms(inputs: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            neg_log_likelihood = (bound or type(posterior).neg_log_likelihood)(
                posterior.given(*data), inputs
            )
        return inputs, torch.stack(
            [torch.zeros_like(neg_log_likelihood), neg_log_likelihood], dim=-1
        )

    problems, device = len(posterior.indices), particles.device
    parameters, noise = parameters_and_noise(posterior.generator, device)
    everything = torch.arange(posterior.input_dim, device=device)
    blocks = [parameters, everything] if len(noise) else [everything]
    updates = [update_for(RandomWalk(), block, problems) for block in blocks]
    updates.append(rotation(noise if len(noise) else everything, problems))
    combine = tempered if bound is None else bounded
    return MetropolisMover(particles, posterior.fast(terms), posterior.data, updates, combine)


def parameters_and_noise(
    generator: Generator, device: torch.device, names: list[str] | None = None
) -> tuple[Tensor, Tensor]:
    """The indices of the inputs `names`, by default the parameters; and of the others."""
    blocks = generator._blocks()
    chosen = {k for name in names or generator._parameters_named() for k in blocks[name]}
    rest = set(range(generator.input_dim)) - chosen
    first, second = (
        torch.tensor(sorted(k), dtype=torch.int64, device=device) for k in (chosen, rest)
    )
    return first, second


def too_tight(posterior: Posterior, problem: int, log_distance: Tensor, attempt: str) -> str:
    """The message for a tolerance that `attempt` did not reach, with the nearest distances."""
    nearest = log_distance[log_distance < OVERFLOW].unique()[:SHOWN].exp().tolist()
    if not nearest:
        return f"{attempt} gave only NaN or infinite output. Narrow the priors, or use a chain."
    noise = posterior.observations[problem].noise
    if noise is None:
        return f"{attempt} found no draw with enough likelihood. Use a Markov chain sampler."
    even = bool((noise == noise[0]).all())
    unit, units = (float(noise[0]), "") if even else (1.0, " times the noise")
    distances = ", ".join(f"{unit * each:.4g}" for each in nearest)
    return (
        f"{attempt} did not reach the tolerance{f' {unit:.4g}' * even}: the nearest distances were "
        f"{distances}{units}. Raise `noise`, or condition on fewer summaries."
    )


def _prior(posterior: Target, count: int, rng: torch.Generator) -> Tensor:
    shape = (count * len(posterior.indices), posterior.input_dim)
    return normal(shape, posterior.placement.dtype, rng)


def _tame(posterior: Posterior) -> Tensor:
    """The remoteness within which the posterior lies. Without a fixed noise, any finite one."""
    values, weight = (table.cpu().double() for table in posterior.data[:2])
    if posterior.problem.likelihood not in KERNELS or posterior.observations[0].noise is None:
        return torch.full_like(values[:, 0], math.log(1e12))
    size = 1 + values.abs().amax(-1, keepdim=True)
    return (TAME * (1 + weight * size).norm(dim=-1)).log()
