"""Metropolis–Hastings updates of a block of inputs (Graham 2018, algorithms 2, 8 and 10).

Each takes the block's indices, a size `(chain, 1)` and a `scale`, and returns the new state with
each chain's probability of acceptance.
"""

import torch
from torch import Tensor

from dgm_infer.batch import scaled, select
from dgm_infer.problems.energies import half_square
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.target import State, Target


def random_walk(
    target: Target,
    state: State,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
    redraw_rest: bool = False,
) -> tuple[State, Tensor]:
    """With `redraw_rest`, the other inputs come afresh from the prior: pseudo-marginal MH."""
    position = state.position
    now = position.index_select(1, block)
    new = now + size * scaled(normal(now.shape, now.dtype, rng), scale)
    rest = normal(position.shape, position.dtype, rng) if redraw_rest else position
    proposal = target(rest.index_copy(1, block, new))
    return _decide(state, proposal, half_square(now) - half_square(new), rng)


def towards_prior(
    target: Target, state: State, block: Tensor, size: Tensor, scale: Tensor, rng: torch.Generator
) -> tuple[State, Tensor]:
    """Rotate by `size` towards a prior draw, which leaves the prior as it is.

    A quarter turn is Metropolis independence.
    """
    now = state.position.index_select(1, block)
    new = size.cos() * now + size.sin() * normal(now.shape, now.dtype, rng)
    return _decide(state, target(state.position.index_copy(1, block, new)), 0.0, rng)


def _decide(
    state: State, proposal: State, log_prior_ratio: Tensor | float, rng: torch.Generator
) -> tuple[State, Tensor]:
    log_ratio = state.misfit - proposal.misfit + log_prior_ratio
    probability = log_ratio.clamp(max=0).exp().where(proposal.misfit.isfinite(), 0.0).nan_to_num()
    accepted = uniform(probability.shape, probability.dtype, rng) < probability
    return select(accepted, proposal, state), probability
