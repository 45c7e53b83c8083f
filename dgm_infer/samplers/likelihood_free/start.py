"""The initial states of the chains on a `BlackBox`."""

import math

import torch
from torch import Tensor

from dgm_infer.batch import select, take
from dgm_infer.errors import ModelError
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.mcmc.sweep import Update, tuned_random_walk
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.likelihood_free.kernel import SimulationKernel
from dgm_infer.samplers.likelihood_free.stochastic import evaluated, refreshed, with_new_seeds
from dgm_infer.smc.annealing import anneal
from dgm_infer.smc.mutation import gradient_free_population
from dgm_infer.smc.population import Population, thinned
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Tables
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

PARTICLES, SWEEPS, ATTEMPTS = 96, 2, 10


def start_black_box(kernel: SimulationKernel, options: StartOptions, rng: torch.Generator) -> Start:
    """Anneal within a quarter of the budget. The hints are the `chains` and all `particles`."""
    target = kernel.target
    if options.init is not None:
        chains, particles = _at(target, target.prior.inputs_for(options.init), rng), None
    else:
        allowed = options.share * (kernel.sampler.budget or math.inf) / 4
        each = 2 * SWEEPS * target.replicates  # Simulations, for a particle in a stage.
        count = max(options.chains, int(min(PARTICLES, allowed / (10 * each))))
        population = _population(target, count, kernel.refresh, rng)
        for _ in anneal(population, 1.0, rng):
            if target.calls.tally.made + count * each >= allowed:
                break
            options.bar.update()
        position, _, gaps = population.state.chains
        chosen = thinned(torch.arange(count, device="cpu"), 1, options.chains, rng)
        chains = take(ChainState(position, target.neg_log_likelihood_of(gaps), gaps), chosen)
        if not chains.neg_log_likelihood.isfinite().all():
            raise ModelError(target.no_finite_energy.format(count=count))
        particles = position[:, : target.input_dim]
    hints = {"chains": chains, "particles": particles, "share": options.share}
    return Start(chains.position, {}, hints)


def _population(
    target: BlackBoxTarget, count: int, refresh: float, rng: torch.Generator
) -> Population:
    """Prior draws that move their parameters, and then replace each seed with chance `refresh`."""

    def terms(position: Tensor, tables: Tables) -> tuple[Tensor, Tensor]:
        return position, target.simulate(*position.tensor_split([target.input_dim], dim=1))

    def split(gaps: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(gaps[:, 0, 0]), target.neg_log_likelihood_of(gaps)

    def new_seeds(
        likelihood: BatchedLikelihood, chains: ChainState, *unused: object
    ) -> tuple[ChainState, Tensor]:
        beta = likelihood.tables[0][0]
        chosen = uniform(chains.terms.shape[:2], torch.float64, rng) < refresh
        chains = chains._replace(neg_log_likelihood=split(chains.terms)[1])
        chains, chance = refreshed(target, chains, chosen, rng, beta)
        return chains._replace(neg_log_likelihood=beta * chains.neg_log_likelihood), chance

    position = normal((count, target.input_dim + target.replicates), torch.float64, rng)
    parameters = torch.arange(target.input_dim, device="cpu")
    updates = [tuned_random_walk(parameters), Update(new_seeds, parameters[:0], 1.0)]
    return gradient_free_population(target, position, terms, updates, split=split, sweeps=SWEEPS)


def _at(target: BlackBoxTarget, inputs: Tensor, rng: torch.Generator) -> ChainState:
    """Chains at the user's `inputs`, with seeds for which the simulator works."""
    chains = evaluated(target, with_new_seeds(target, inputs, rng))
    for _ in range(ATTEMPTS):
        if (finite := chains.neg_log_likelihood.isfinite()).all():
            break
        chains = select(finite, chains, evaluated(target, with_new_seeds(target, inputs, rng)))
    if not chains.neg_log_likelihood.isfinite().all():
        raise ModelError("The simulator fails at `init`. Change it or leave it out.")
    return chains
