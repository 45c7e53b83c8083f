"""Metropolis–Hastings updates of a block of inputs (Graham 2018, algorithms 2, 8 and 10).

Each takes the block's indices, a size `(chain, 1)` and a `scale`, and returns the new state with
each chain's probability of acceptance.
"""

import torch
from torch import Tensor

from dgm_infer.batch import scaled, select
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import half_square


def random_walk(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
    redraw_rest: bool = False,
) -> tuple[ChainState, Tensor]:
    """With `redraw_rest`, the other inputs come afresh from the prior: pseudo-marginal MH."""
    position = state.position
    now = position.index_select(1, block)
    new = now + size * scaled(normal(now.shape, now.dtype, rng), scale)
    rest = normal(position.shape, position.dtype, rng) if redraw_rest else position
    proposal = likelihood(rest.index_copy(1, block, new))
    return _decide(state, proposal, half_square(now) - half_square(new), rng)


def towards_prior(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
) -> tuple[ChainState, Tensor]:
    """Rotate by `size` towards a prior draw, which leaves the prior as it is.

    A quarter turn is Metropolis independence.
    """
    now = state.position.index_select(1, block)
    new = size.cos() * now + size.sin() * normal(now.shape, now.dtype, rng)
    return _decide(state, likelihood(state.position.index_copy(1, block, new)), 0.0, rng)


def _decide(
    state: ChainState, proposal: ChainState, log_prior_ratio: Tensor | float, rng: torch.Generator
) -> tuple[ChainState, Tensor]:
    log_ratio = state.neg_log_likelihood - proposal.neg_log_likelihood + log_prior_ratio
    probability = (
        log_ratio.clamp(max=0).exp().where(proposal.neg_log_likelihood.isfinite(), 0.0).nan_to_num()
    )
    accepted = uniform(probability.shape, probability.dtype, rng) < probability
    return select(accepted, proposal, state), probability
