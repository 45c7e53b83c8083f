"""Slice sampling of a block of inputs (Graham 2018, algorithms 4 and 5, and section 3.5).

The arguments are as for the transitions in `sweep.py`. The rate is one over the points tried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import scaled, take
from dgm_infer.mcmc.gradient_free.sweep import BatchedLikelihood, ChainState
from dgm_infer.priors.formulas import cdf
from dgm_infer.priors.special import ndtri
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import half_square

# After this many points a chain stays put. The reverse move takes as many, so it is still exact.
MAX_TRIES = 64
MOST_AHEAD = 16  # Points that one chain tries in one call of the model.


class _Curve(NamedTuple):
    """A path through each chain's position, at time 0, and a slice of the density along it."""

    likelihood: BatchedLikelihood
    state: ChainState
    block: Tensor
    at: Callable[[Tensor, Tensor], Tensor]  # From times (n, 1) and chains (n,), the block's values
    prior: Callable[[Tensor], Tensor | float]  # Their prior energy, or 0 if the path preserves it
    height: Tensor  # (chain,), the largest energy in the slice

    def visit(self, times: Tensor, chains: Tensor) -> tuple[ChainState, Tensor]:
        """The states at `times`, and whether they are in the slice."""
        values = self.at(times[:, None], chains)
        position = self.state.position[chains].index_copy(1, self.block, values)
        state = self.likelihood.of_chains(position, chains, len(self.height))
        energy = state.neg_log_likelihood + self.prior(values)
        return state, (energy <= self.height[chains]) & energy.isfinite()


def elliptical(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
) -> tuple[ChainState, Tensor]:
    """Slice sample the ellipse through a prior draw. It needs neither `size` nor `scale`."""
    now = state.position.index_select(1, block)
    other = normal(now.shape, now.dtype, rng)

    def at(angles: Tensor, chains: Tensor) -> Tensor:
        return angles.cos() * now[chains] + angles.sin() * other[chains]

    height = state.neg_log_likelihood + _slice_depth(now, rng)
    curve = _Curve(likelihood, state, block, at, lambda values: 0.0, height)
    upper = 2 * math.pi * uniform(state.neg_log_likelihood.shape, now.dtype, rng)
    return _shrink(curve, upper - 2 * math.pi, upper, upper, rng)


def linear(
    likelihood: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
    step_out: int = 0,
    reflective: bool = False,
) -> tuple[ChainState, Tensor]:
    """Slice sample a random line. If `reflective`, it bounces in the unit cube of `Φ(inputs)`."""
    now = state.position.index_select(1, block)
    direction = normal(now.shape, now.dtype, rng)
    direction = size * direction / direction.norm(dim=-1, keepdim=True)
    line = direction if reflective else scaled(direction, scale)

    def at(times: Tensor, chains: Tensor) -> Tensor:
        move = times * line[chains]
        return _reflected(now[chains], move) if reflective else now[chains] + move

    prior: Callable[[Tensor], Tensor | float] = (lambda values: 0.0) if reflective else half_square
    height = state.neg_log_likelihood + prior(now) + _slice_depth(now, rng)
    curve = _Curve(likelihood, state, block, at, prior, height)
    upper, share, first = uniform((3, len(now)), now.dtype, rng)
    lower = upper - 1
    if step_out:
        below = (share * (step_out + 1)).floor()
        lower = _step_out(curve, lower, -1, below, step_out)
        upper = _step_out(curve, upper, 1, step_out - below, step_out)
    return _shrink(curve, lower, upper, lower + first * (upper - lower), rng)


def _reflected(inputs: Tensor, move: Tensor) -> Tensor:
    # From the nearer wall, so that a tail probability keeps its digits.
    side = torch.where(inputs > 0, -1.0, 1.0).to(inputs)
    folded = (cdf(side * inputs) + side * move).abs() % 2
    return side * ndtri(torch.minimum(folded, 2 - folded))


def _slice_depth(like: Tensor, rng: torch.Generator) -> Tensor:
    """How far below the density, in logarithms, the slice is."""
    return -torch.log1p(-uniform(like.shape[:1], like.dtype, rng))


def _step_out(curve: _Curve, edge: Tensor, sign: int, allowed: Tensor, most: int) -> Tensor:
    edge = edge.clone()
    chains = torch.arange(len(edge), device=edge.device)
    for taken in range(most):
        if len(chains := chains[allowed[chains] > taken]):
            chains = chains[curve.visit(edge[chains], chains)[1]]
            edge[chains] += sign
    return edge


def _shrink(
    curve: _Curve, lower: Tensor, upper: Tensor, time: Tensor, rng: torch.Generator
) -> tuple[ChainState, Tensor]:
    """Try points in the bracket, narrowing it, for those chains alone that have not found one.

    Where the next points would be if this one fails does not depend on the model. So while rows
    are free, several are tried at once and the first success counts.
    """
    result = ChainState(*(field.clone() for field in curve.state))
    rate = torch.zeros_like(time)
    chains = torch.arange(len(time), device=time.device)
    tried = 0
    while len(chains) and tried < MAX_TRIES:
        free = curve.likelihood.free_rows // len(chains)
        ahead = max(1, min(free, MOST_AHEAD, MAX_TRIES - tried))
        times = []
        for share in uniform((ahead, len(chains)), time.dtype, rng):
            times.append(time)
            lower, upper = time.where(time < 0, lower), upper.where(time < 0, time)
            time = lower + share * (upper - lower)
        candidates = torch.stack(times, 1).flatten()
        states, inside = curve.visit(candidates, chains.repeat_interleave(ahead))
        found, first = inside.view(-1, ahead).max(1)
        done, left = found.nonzero()[:, 0], (~found).nonzero()[:, 0]
        for field, values in zip(result, take(states, done * ahead + first[done]), strict=True):
            field[chains[done]] = values
        rate[chains[done]] = 1 / (tried + 1 + first[done]).to(rate)
        chains, lower, upper, time = take((chains, lower, upper, time), left)
        tried += ahead
    return result, rate
