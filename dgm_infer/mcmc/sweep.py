"""A kernel that updates blocks of inputs in turn, each by a transition of its own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import for_each_chain
from dgm_infer.mcmc.kernel import Info, Kernel
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.mcmc.metropolis import random_walk, towards_prior
from dgm_infer.targets.base import Target, half_square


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
    """The best acceptance for a Gaussian falls from 0.44 in one dimension to 0.234 in many."""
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
