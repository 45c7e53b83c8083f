"""Replace a seed and move the parameters with it, so that the statistics stay on the data.

Under a narrow kernel, a new seed at the same parameters is almost never accepted. Here Newton's
method finds parameters at which the new seed fits. The move is a Metropolis–Hastings step, with the
Jacobian of that map and a check that the reverse move returns, so it is exact for any simulator.
It is accepted only for one that is smooth in its parameters once the seed is fixed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select, times
from dgm_infer.mcmc.gradient_free.sweep import ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.likelihood_free.stochastic import evaluated
from dgm_infer.targets.base import half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

ITERATIONS, TOLERANCE = 10, 0.01  # Of Newton's method. The tolerance is in units of ε.
WIDTH, LONGEST_STEP = 1e-5, 1.5  # A finite difference and Newton's longest step, in the inputs.
FROM_PRIOR, TILTED = 0.3, 0.3  # The shares of moves that start at the prior, and tilt the basis.


class Root(NamedTuple):
    """Where Newton's method ended."""

    inputs: Tensor  # (chain, d)
    gaps: Tensor  # (chain, m)
    jacobian: Tensor  # Of the k statistics that were solved for, along the basis: (chain, k, k).
    found: Tensor  # (chain,)


def linearised(
    target: BlackBoxTarget, inputs: Tensor, seeds: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor]:
    """The gaps `(n, m)` for `seeds` `(n, 1)`, and their slopes `(n, m, k)` along `(n, d, k)`."""
    points = torch.cat([inputs[:, None], inputs[:, None] + WIDTH * basis.mT], dim=1)
    gaps = target.simulate(points.flatten(0, 1), seeds.repeat_interleave(points.shape[1], dim=0))
    gaps = gaps.view(*points.shape[:2], -1)
    return gaps[:, 0], (gaps[:, 1:] - gaps[:, :1]).mT / WIDTH


def _solve(
    target: BlackBoxTarget,
    start: Tensor,
    seeds: Tensor,
    basis: Tensor,
    rows: Tensor,
    goal: Tensor,
    wanted: Tensor,
) -> Root:
    """For the `wanted` chains, move along `basis` until the gaps `rows` are at `goal`."""
    count, size = goal.shape
    inputs = start.clone()
    gaps = start.new_zeros(count, target.data[0].shape[1])
    jacobian = start.new_zeros(count, size, size)
    found = torch.zeros_like(wanted)
    left = wanted.nonzero()[:, 0]
    for _ in range(ITERATIONS):
        if not len(left):
            break
        values, slopes = linearised(target, inputs[left], seeds[left], basis[left])
        error, slopes = values[:, rows] - goal[left], slopes[:, rows]
        gaps[left], jacobian[left] = values, slopes
        found[left] = is_close = error.abs().amax(1) < TOLERANCE
        step = torch.linalg.solve_ex(slopes, error).result
        step = step * (LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1)
        goes_on = ~is_close & step.isfinite().all(1)
        left = left[goes_on]
        inputs[left] -= times(basis[left], step[goes_on])
    return Root(inputs, gaps, jacobian, found)


def reseeding_cost(target: BlackBoxTarget, statistics: int) -> int:
    """The most simulations that `reseeded` takes for one chain."""
    return 2 * ITERATIONS * (statistics + 1) + target.replicates


def reseeded(
    target: BlackBoxTarget,
    state: ChainState,
    rows: Tensor,
    basis: Tensor,
    shift: Tensor,
    rng: torch.Generator,
) -> tuple[ChainState, Tensor]:
    """Replace one seed of each chain, under the kernel likelihood. Also returns who accepted.

    The seed is chosen by its share of the likelihood. Given that choice, the others have no weight.

    Args:
        rows: The k statistics to solve for. Their new gaps are drawn from the kernel.
        basis: Orthonormal directions `(d, k)` in which to solve.
        shift: A symmetric random move `(chain, d)`, whose part across the basis is proposed too.
    """
    inputs, seeds = state.position.split([target.input_dim, target.replicates], dim=1)
    count, dtype = len(inputs), inputs.dtype
    slot = torch.multinomial(target.shares_of(state.terms), 1, generator=rng)
    gaps = state.terms.take_along_dim(slot[..., None], dim=1)[:, 0]
    tilt = normal((count, *basis.shape), dtype, rng) * ~target.prior.is_whole[:, None]
    basis = torch.linalg.qr(basis + tilt * (uniform((count, 1, 1), dtype, rng) < TILTED)).Q
    shift = shift - times(basis, times(basis.mT, shift))
    from_prior = uniform((count, 1), dtype, rng) < FROM_PRIOR

    def start(point: Tensor) -> Tensor:
        """Where Newton's method starts: at times a prior draw, to find the other solutions."""
        along = normal((count, len(rows)), dtype, rng) - times(basis.mT, point)
        return point + from_prior * times(basis, along)

    seed = normal((count, 1), dtype, rng)
    goal = normal((count, len(rows)), dtype, rng)
    new = _solve(target, start(inputs + shift), seed, basis, rows, goal, gaps.isfinite().all(1))
    old_seed = seeds.gather(1, slot)
    old_goal = gaps[:, rows]
    back = _solve(target, start(new.inputs - shift), old_seed, basis, rows, old_goal, new.found)
    miss = times(back.jacobian, times(basis.mT, back.inputs - inputs)).abs().amax(1)

    def energy(point: Tensor, gaps: Tensor, jacobian: Tensor) -> Tensor:
        others = half_square(gaps.index_fill(1, rows, 0.0))
        return half_square(point) + others + jacobian.slogdet().logabsdet

    log_ratio = energy(inputs, gaps, back.jacobian) - energy(new.inputs, new.gaps, new.jacobian)
    is_valid = back.found & (miss < 5 * TOLERANCE) & log_ratio.isfinite()
    accepted = uniform((count,), dtype, rng).log() < log_ratio.where(is_valid, -math.inf)
    position = torch.cat([new.inputs, seeds.scatter(1, slot, seed)], dim=1)
    terms = new.gaps[:, None].repeat(1, target.replicates, 1)
    if target.replicates > 1 and accepted.any():
        terms[accepted] = evaluated(target, position[accepted]).terms
    neg_log_likelihood = target.neg_log_likelihood_of(terms)
    accepted = accepted & neg_log_likelihood.isfinite()
    return select(accepted, ChainState(position, neg_log_likelihood, terms), state), accepted
