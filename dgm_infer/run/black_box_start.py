"""The first states of the chains on a `BlackBox`."""

import math
from itertools import takewhile

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.update import update_for
from dgm_infer.batch import select, take
from dgm_infer.errors import ModelError
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.gradient_free import RandomWalk
from dgm_infer.samplers.stochastic import evaluated, refreshed, with_new_seeds
from dgm_infer.smc.annealing import anneal, thinned
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

PARTICLES, MOVES, ATTEMPTS = 96, 2, 10


class _Walkers:
    """A `Mover` of parameters and seeds in turn."""

    problems = 1

    def __init__(self, box: BlackBoxTarget, position: Tensor, chance: float) -> None:
        self.state, self._box, self._chance = evaluated(box, position), box, chance
        self._walk = update_for(RandomWalk(), torch.arange(box.input_dim, device="cpu"), 1)

    @property
    def particles(self) -> Tensor:
        return self.state.position

    def neg_log_likelihoods(self) -> Tensor:
        return self.state.neg_log_likelihood

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        box, state = self._box, take(self.state, chosen)

        def heated(state: ChainState) -> ChainState:
            return state._replace(neg_log_likelihood=beta * state.neg_log_likelihood)

        self._walk.fit(state.position[None])
        for _ in range(MOVES):
            target = BatchedLikelihood(lambda x, _: heated(evaluated(box, x)), ())
            state, rate = self._walk(target, heated(state), rng)
            self._walk.tune(rate)
            chosen = uniform(state.terms.shape[:2], torch.float64, rng) < self._chance
            state = refreshed(
                box,
                state._replace(neg_log_likelihood=box.neg_log_likelihood_of(state.terms)),
                chosen,
                rng,
                beta,
            )[0]
        self.state = state


def initial_states(
    box: BlackBoxTarget,
    chains: int,
    init: Tensor | None,
    chance: float,
    budget: int | None,
    rng: torch.Generator,
    bar: tqdm,
) -> tuple[ChainState, list[Tensor]]:
    """The chains' states, and a list that holds the annealed particles' inputs if there are any.

    `chance` is that of proposing to replace a seed.
    """
    if init is not None:
        return _at(box, box.prior.inputs_for(init), rng), []
    allowed = box.share * (budget or math.inf) / 4
    each = 2 * MOVES * box.replicates
    count = max(chains, int(min(PARTICLES, allowed / (10 * each))))
    position = normal((count, box.input_dim + box.replicates), torch.float64, rng)
    mover = _Walkers(box, position, chance)
    for _ in takewhile(lambda _: box.calls.made + count * each < allowed, anneal(mover, 1.0, rng)):
        bar.update()
    state = take(mover.state, thinned(torch.arange(count, device="cpu"), 1, chains, rng))
    if not state.neg_log_likelihood.isfinite().all():
        raise ModelError(box.nowhere.format(count=count))
    return state, [mover.particles[:, : box.input_dim]]


def _at(box: BlackBoxTarget, inputs: Tensor, rng: torch.Generator) -> ChainState:
    state = evaluated(box, with_new_seeds(box, inputs, rng))
    for _ in range(ATTEMPTS):
        if (finite := state.neg_log_likelihood.isfinite()).all():
            break
        state = select(finite, state, evaluated(box, with_new_seeds(box, inputs, rng)))
    if not state.neg_log_likelihood.isfinite().all():
        raise ModelError("The simulator fails at `init`. Change it or leave it out.")
    return state
