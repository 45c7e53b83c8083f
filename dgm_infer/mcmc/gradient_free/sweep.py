"""Metropolis–Hastings updates of blocks of inputs (Graham 2018, algorithms 2, 8 and 10).

The density is a standard-normal prior times a likelihood. A transition takes the block's indices
`(k,)`, a size `(chain, 1)` and a `Proposal`'s scale, and returns the new state with each chain's
probability of acceptance. `SweepKernel` makes several in turn.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import for_each_chain, scaled, select, tables_for
from dgm_infer.mcmc.kernel import Info, Kernel
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import Tables, Target, half_square


class ChainState(NamedTuple):
    """Inputs `(chain, d)`, their negative log likelihood, and the terms that it is made from."""

    position: Tensor
    neg_log_likelihood: Tensor
    terms: Tensor


class BatchedLikelihood(NamedTuple):
    """A likelihood `evaluate(positions, tables)`. Up to `free_rows` cost little more than one."""

    evaluate: Callable[[Tensor, Tables], ChainState]
    tables: Tables
    free_rows: int = 1

    def __call__(self, position: Tensor) -> ChainState:
        return self.evaluate(position, self.tables)

    def of_chains(self, position: Tensor, chains: Tensor, total: int) -> ChainState:
        """Evaluate `position` `(n, d)`, whose rows belong to the `chains` `(n,)` out of `total`."""
        return self.evaluate(position, tables_for(self.tables, chains, total))


def random_walk(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
    redraw_rest: bool = False,
) -> tuple[ChainState, Tensor]:
    """Random-walk Metropolis. `redraw_rest` draws the other inputs anew: pseudo-marginal MH."""
    position = state.position
    now = position.index_select(1, block)
    new = now + size * scaled(normal(now.shape, now.dtype, rng), scale)
    rest = normal(position.shape, position.dtype, rng) if redraw_rest else position
    proposal = likelihood(rest.index_copy(1, block, new))
    return _accept_or_reject(state, proposal, half_square(now) - half_square(new), rng)


def towards_prior(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
) -> tuple[ChainState, Tensor]:
    """Rotate by `size` towards a prior draw, which preserves the prior. π/2 is independence MH."""
    now = state.position.index_select(1, block)
    new = size.cos() * now + size.sin() * normal(now.shape, now.dtype, rng)
    return _accept_or_reject(state, likelihood(state.position.index_copy(1, block, new)), 0.0, rng)


def _accept_or_reject(
    state: ChainState, proposal: ChainState, log_prior_ratio: Tensor | float, rng: torch.Generator
) -> tuple[ChainState, Tensor]:
    log_ratio = state.neg_log_likelihood - proposal.neg_log_likelihood + log_prior_ratio
    is_valid = proposal.neg_log_likelihood.isfinite()
    probability = log_ratio.clamp(max=0).exp().where(is_valid, 0.0).nan_to_num()
    accepted = uniform(probability.shape, probability.dtype, rng) < probability
    return select(accepted, proposal, state), probability


class Proposal(NamedTuple):
    """The tuned parameters of an `Update`: each problem's size, and a root of its covariance."""

    sizes: list[float]
    scale: Tensor  # (problem, k, k), or its diagonal


class Update(NamedTuple):
    """A `transition` of the inputs `block`, with the arguments of `random_walk`.

    Attributes:
        size: Its first step, angle or width. Tuning keeps it under `largest`.
        rate: The rate of acceptance to tune the size towards, or `None` to leave it.
        follows_covariance: Whether its scale is fitted to the covariance of the draws.
    """

    transition: Callable[..., tuple[ChainState, Tensor]]
    block: Tensor
    size: float
    rate: float | None = None
    follows_covariance: bool = False
    largest: float = 100.0

    def untuned(self, problems: int) -> Proposal:
        """The first proposal: `size` for each problem, and a unit scale."""
        scale = torch.ones(problems, len(self.block), device=self.block.device, dtype=torch.float32)
        return Proposal([self.size] * problems, scale)

    def __call__(
        self,
        likelihood: BatchedLikelihood,
        chains: ChainState,
        proposal: Proposal,
        rng: torch.Generator,
    ) -> tuple[ChainState, Tensor]:
        """The moved chains, and their rates of acceptance."""
        size = for_each_chain(proposal.sizes, chains.neg_log_likelihood)[:, None]
        return self.transition(likelihood, chains, self.block, size, proposal.scale.to(size), rng)


def tuned_random_walk(block: Tensor) -> Update:
    """A random walk, tuned to a Gaussian's best acceptance: 0.44 in 1 dimension, 0.234 in many."""
    size = 2.38 / math.sqrt(len(block))
    return Update(random_walk, block, size, 0.234 + 0.2 / len(block), follows_covariance=True)


def preconditioned_crank_nicolson(block: Tensor) -> Update:
    """Rotations towards a prior draw, tuned to be accepted. They suit a large block of noise."""
    return Update(towards_prior, block, 0.5, rate=0.3, largest=math.pi / 2)


class SweepState(NamedTuple):
    """The chains, and the proposal of each update."""

    chains: ChainState
    proposals: list[Proposal]


class SweepKernel(Kernel[SweepState]):
    """One step is one of each of `updates`, on a standard-normal prior times `likelihood`."""

    def __init__(
        self, target: Target, likelihood: BatchedLikelihood, updates: Sequence[Update]
    ) -> None:
        super().__init__(target)
        self.likelihood, self.updates = likelihood, updates

    def init(self, position: Tensor) -> SweepState:
        proposals = [update.untuned(len(self.target.indices)) for update in self.updates]
        return SweepState(self.likelihood(position), proposals)

    def sweep(self, state: SweepState, rng: torch.Generator) -> tuple[SweepState, list[Tensor]]:
        """The next state, and the rates of acceptance `(chain,)` of each update."""
        chains, rates = state.chains, []
        for update, proposal in zip(self.updates, state.proposals, strict=True):
            chains, rate = update(self.likelihood, chains, proposal, rng)
            rates.append(rate)
        return state._replace(chains=chains), rates

    def step(self, state: SweepState, rng: torch.Generator) -> tuple[SweepState, Info]:
        before = state.chains.position
        state, rates = self.sweep(state, rng)
        position, neg_log_likelihood, _ = state.chains
        moved = (position != before).any(-1)
        energy = half_square(position) + neg_log_likelihood
        return state, Info.without_steps(torch.stack(rates).mean(0), moved, energy, len(rates))

    def position(self, state: SweepState) -> Tensor:
        return state.chains.position
