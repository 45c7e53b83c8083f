"""Gradients from simulations, and dynamics that bear their noise (Meeds et al. 2015)."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.mcmc.likelihood import ChainState
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

FRICTION, THERMOSTAT_RATE = 1.0, 0.25
MOMENTUM_KEPT = 0.95
STEPS = {"sgld": 0.7, "sghmc": 0.5, "sgnht": 0.4}  # Where the gradient's mean square is 1.


def evaluated(box: BlackBoxTarget, position: Tensor) -> ChainState:
    """Its `terms` are the statistics of every replicate."""
    gaps = box.simulate(position[:, : box.input_dim], position[:, box.input_dim :])
    return ChainState(position, box.neg_log_likelihood_of(gaps), gaps)


def with_new_seeds(box: BlackBoxTarget, inputs: Tensor, rng: torch.Generator) -> Tensor:
    """A position for each row of `inputs`."""
    return torch.cat([inputs, normal((len(inputs), box.replicates), inputs.dtype, rng)], dim=1)


def refreshed(
    box: BlackBoxTarget,
    state: ChainState,
    chosen: Tensor,
    rng: torch.Generator,
    beta: Tensor | float = 1.0,
) -> tuple[ChainState, Tensor]:
    """Propose new seeds where `chosen` `(chain, replicate)`, and simulate only those (section 4.4).

    Also returns the chance of acceptance, which is NaN where every replicate failed.
    """
    inputs, seeds = state.position.split([box.input_dim, box.replicates], dim=1)
    seeds, gaps = normal(seeds.shape, seeds.dtype, rng).where(chosen, seeds), state.terms.clone()
    gaps[chosen] = box.simulate(inputs[chosen.nonzero()[:, 0]], seeds[chosen][:, None])[:, 0]
    proposal = ChainState(torch.cat([inputs, seeds], dim=1), box.neg_log_likelihood_of(gaps), gaps)
    chance = (
        (
            beta
            * (
                state.neg_log_likelihood.nan_to_num(math.inf, math.inf)
                - proposal.neg_log_likelihood
            )
        )
        .clamp(max=0)
        .exp()
    )
    return select(uniform(chance.shape, chance.dtype, rng) < chance, proposal, state), chance


def neg_log_likelihood_gradient(
    box: BlackBoxTarget,
    position: Tensor,
    widths: Tensor,
    directions: int | None,
    rng: torch.Generator,
    centre: Tensor | None = None,
) -> Tensor:
    """Algorithm 1, or with some random `directions` algorithm 2. Both sides share their seeds.

    It is zero for the parameters whose `widths` `(d,)` are, and NaN where a side failed. Given
    the misfit at the `centre`, it is one-sided there instead, or zero if both sides failed.
    """
    inputs, seeds = position.split([box.input_dim, box.replicates], dim=1)
    if directions is None:
        signs = torch.ones_like(widths).diag()[widths > 0].expand(len(inputs), -1, -1)
    else:
        signs = (uniform((len(inputs), directions, len(widths)), inputs.dtype, rng) - 0.5).sign()
    points = inputs[:, None] + torch.cat([signs, -signs], dim=1) * widths
    gaps = box.simulate(points.flatten(0, 1), seeds.repeat_interleave(points.shape[1], dim=0))
    above, below = box.neg_log_likelihood_of(gaps).view(len(inputs), 2, signs.shape[1]).unbind(1)
    rise = above - below
    if centre is not None:
        one_sided = (above - centre[:, None]).where(above.isfinite(), centre[:, None] - below)
        rise = rise.where(rise.isfinite(), 2 * one_sided).nan_to_num(0.0, 0.0, 0.0)
    total = (rise[:, None] @ signs)[:, 0] / (directions or 1)
    return total * (0.5 / widths).where(widths > 0, 0.0)


class Preconditioner(Protocol):
    """A linear change of coordinates in which one step size suits every direction."""

    def times(self, vectors: Tensor) -> Tensor:
        """Moves in those coordinates, as moves of the inputs."""

    def whitened(self, gradient: Tensor) -> Tensor:
        """Gradients with respect to the inputs, as forces in those coordinates."""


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
    kicked, fresh = momentum - step * gradient, normal(momentum.shape, momentum.dtype, rng)
    if dynamics == "sghmc":
        kept = math.exp(-step * FRICTION)
        # The gradient's own noise is part of what the friction must be balanced by.
        variance = torch.zeros_like(fresh[0]) + 1 - kept**2 - (step * (1 + kept) / 2) ** 2 * noise
        fresh = kept * kicked + variance.clamp(min=0).sqrt() * fresh
    elif dynamics == "sgnht":
        rate = (step * friction).where(friction != 0, 1e-12)
        variance = step * FRICTION * -torch.expm1(-2 * rate) / rate
        fresh = (-rate).exp() * kicked + variance.sqrt() * fresh
        heat = fresh.square().mean(-1, keepdim=True) - 1
        friction = (friction + step * THERMOSTAT_RATE * heat).clamp(-1, 20)
    return step * (kicked + fresh) / 2, Motion(fresh, friction)


class SeededPhase(NamedTuple):
    """A state, its energy's gradient `(chain, d)`, and its whitened momentum."""

    state: ChainState
    gradient: Tensor
    momentum: Tensor


def adjusted_step(
    dynamics: str,
    phase: SeededPhase,
    evaluate: Callable[[Tensor], tuple[ChainState, Tensor]],
    scale: Preconditioner,
    step: float,
    rng: torch.Generator,
) -> tuple[SeededPhase, Tensor]:
    """A `stochastic_step` between half kicks, with the seeds held, and then an accept step.

    It is exact whatever the gradient, so the thermostat has nothing to correct and is left out.
    `evaluate` gives a position's state and gradient. Also returns the chance of acceptance.
    """
    state, gradient, momentum = phase
    size, force = momentum.shape[1], scale.whitened(gradient) / 2
    # Without this, a chain that fails both ways would try the same two moves again and again.
    fresh = normal(momentum.shape, momentum.dtype, rng)
    momentum = MOMENTUM_KEPT * momentum + math.sqrt(1 - MOMENTUM_KEPT**2) * fresh
    motion, kind = Motion(momentum, momentum[:, :1]), "sgld" if dynamics == "sgld" else "sghmc"
    move, onward = stochastic_step(kind, motion, force, step, 0.0, rng)
    inputs, seeds = state.position[:, :size], state.position[:, size:]
    proposal, slope = evaluate(torch.cat([inputs + scale.times(move), seeds], dim=1))
    last = onward.momentum - step * scale.whitened(slope) / 2
    # The friction leaves the momentum's distribution as it is, so only the kicks count.
    log_ratio = (
        (state.neg_log_likelihood - proposal.neg_log_likelihood)
        + (half_square(inputs) - half_square(proposal.position[:, :size]))
        + (half_square(momentum) - half_square(momentum - step * force))
        + (half_square(onward.momentum) - half_square(last))
    )
    chance = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    # A chain that had no accept step until now may lie where simulations fail. It walks out.
    accepted = (
        uniform(chance.shape, chance.dtype, rng) < chance
    ) | ~state.neg_log_likelihood.isfinite()
    return select(
        accepted, SeededPhase(proposal, slope, last), SeededPhase(state, gradient, -momentum)
    ), chance
