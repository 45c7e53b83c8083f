"""Gradients from simulations, and dynamics that tolerate their noise (Meeds et al. 2015).

A position is a chain's inputs and then a seed for each replicate. Gaps are the simulated
statistics less the observed ones, in units of ε.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.mcmc.gradient_free.sweep import ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

FRICTION, THERMOSTAT_RATE = 1.0, 0.25  # The friction, and how fast SGNHT's thermostat changes it.
STEPS = {"sgld": 0.7, "sghmc": 0.5, "sgnht": 0.4}  # Sizes, where the gradient's mean square is 1.


def evaluated(target: BlackBoxTarget, position: Tensor) -> ChainState:
    """Simulate at `position`. The state's `terms` are the gaps `(chain, replicate, m)`."""
    gaps = target.simulate(position[:, : target.input_dim], position[:, target.input_dim :])
    return ChainState(position, target.neg_log_likelihood_of(gaps), gaps)


def with_new_seeds(target: BlackBoxTarget, inputs: Tensor, rng: torch.Generator) -> Tensor:
    """Positions `(n, d + replicate)`: the `inputs` `(n, d)`, followed by random seeds."""
    return torch.cat([inputs, normal((len(inputs), target.replicates), inputs.dtype, rng)], dim=1)


def refreshed(
    target: BlackBoxTarget,
    state: ChainState,
    chosen: Tensor,
    rng: torch.Generator,
    beta: Tensor | float = 1.0,
) -> tuple[ChainState, Tensor]:
    """Propose new seeds where `chosen` `(chain, replicate)`, and simulate only those (section 4.4).

    Also returns the chance of acceptance, which is NaN where every replicate failed.
    """
    inputs, seeds = state.position.split([target.input_dim, target.replicates], dim=1)
    seeds = normal(seeds.shape, seeds.dtype, rng).where(chosen, seeds)
    gaps = state.terms.clone()
    gaps[chosen] = target.simulate(inputs[chosen.nonzero()[:, 0]], seeds[chosen][:, None])[:, 0]
    proposed = target.neg_log_likelihood_of(gaps)
    proposal = ChainState(torch.cat([inputs, seeds], dim=1), proposed, gaps)
    gain = state.neg_log_likelihood.nan_to_num(math.inf, math.inf) - proposed
    chance = (beta * gain).clamp(max=0).exp()
    return select(uniform(chance.shape, chance.dtype, rng) < chance, proposal, state), chance


def neg_log_likelihood_gradient(
    target: BlackBoxTarget,
    position: Tensor,
    widths: Tensor,
    directions: int | None,
    rng: torch.Generator,
    centre: Tensor | None = None,
) -> Tensor:
    """The gradient `(chain, d)` by differences (algorithm 1), or SPSA in some `directions` (2).

    Both sides share their seeds. It is zero where `widths` `(d,)` is, and NaN where a side failed.
    Given the value at the `centre`, it is one-sided there instead, or zero if both sides failed.
    """
    inputs, seeds = position.split([target.input_dim, target.replicates], dim=1)
    if directions is None:
        signs = torch.ones_like(widths).diag()[widths > 0].expand(len(inputs), -1, -1)
    else:
        signs = (uniform((len(inputs), directions, len(widths)), inputs.dtype, rng) - 0.5).sign()
    points = inputs[:, None] + torch.cat([signs, -signs], dim=1) * widths
    gaps = target.simulate(points.flatten(0, 1), seeds.repeat_interleave(points.shape[1], dim=0))
    values = target.neg_log_likelihood_of(gaps)
    above, below = values.view(len(inputs), 2, signs.shape[1]).unbind(1)
    rise = above - below
    if centre is not None:
        one_sided = (above - centre[:, None]).where(above.isfinite(), centre[:, None] - below)
        rise = rise.where(rise.isfinite(), 2 * one_sided).nan_to_num(0.0, 0.0, 0.0)
    total = (rise[:, None] @ signs)[:, 0] / (directions or 1)
    return total * (0.5 / widths).where(widths > 0, 0.0)


class Motion(NamedTuple):
    """Momenta `(chain, d)`, and the thermostat's friction `(chain, 1)`."""

    momentum: Tensor
    friction: Tensor


def stochastic_step(
    dynamics: str,
    motion: Motion,
    gradient: Tensor,
    step: float,
    noise: Tensor | float,
    rng: torch.Generator,
) -> tuple[Tensor, Motion]:
    """The move, and the new motion, under a whitened `gradient` whose variance is `noise`.

    These are the dynamics of equations 18, 21 and 22, split as kick, drift, friction, drift
    (Leimkuhler & Shang 2016). Unlike Euler's steps, that leaves a Gaussian's variance unbiased.
    """
    momentum, friction = motion
    kicked = momentum - step * gradient
    fresh = normal(momentum.shape, momentum.dtype, rng)
    if dynamics == "sghmc":
        kept = math.exp(-step * FRICTION)
        # The gradient's own noise is part of what the friction must be balanced by.
        variance = torch.zeros_like(fresh[0]) + 1 - kept**2 - (step * (1 + kept) / 2) ** 2 * noise
        fresh = kept * kicked + variance.clamp(min=0).sqrt() * fresh
    elif dynamics == "sgnht":
        rate = (step * friction).where(friction != 0, 1e-12)
        variance = step * FRICTION * -torch.expm1(-2 * rate) / rate
        damping = (-rate).exp()
        fresh = damping * kicked + variance.sqrt() * fresh
        # A noisy kick moves the position before the friction damps it. The temperature of the
        # positions is this mix of the mean squares of the momentum before and after the friction.
        before = (1 + 3 * damping) / (4 + 4 * damping)
        squares = before * kicked.square() + (1 - before) * fresh.square()
        excess = squares.mean(-1, keepdim=True) - 1
        friction = (friction + step * THERMOSTAT_RATE * excess).clamp(-1, 20)
    return step * (kicked + fresh) / 2, Motion(fresh, friction)
