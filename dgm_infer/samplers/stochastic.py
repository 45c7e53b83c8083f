"""Gradients from simulations, and dynamics that bear their noise (Meeds et al. 2015)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.problems.black_box import Simulated
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.target import State

FRICTION, THERMOSTAT_RATE = 1.0, 0.25
STEPS = {"sgld": 0.7, "sghmc": 0.5, "sgnht": 0.4}  # Where the gradient's mean square is 1.


def evaluated(box: Simulated, position: Tensor) -> State:
    """Its `terms` are the statistics of every replicate."""
    gaps = box.simulate(position[:, : box.input_dim], position[:, box.input_dim :])
    return State(position, box.misfit_of(gaps), gaps)


def refreshed(
    box: Simulated, state: State, chosen: Tensor, rng: torch.Generator, beta: Tensor | float = 1.0
) -> tuple[State, Tensor]:
    """Propose new seeds where `chosen` `(chain, replicate)`, and simulate only those (section 4.4).

    Also returns the chance of acceptance, which is NaN where a simulation failed.
    """
    inputs, seeds = state.position.split([box.input_dim, box.replicates], dim=1)
    seeds, gaps = normal(seeds.shape, seeds.dtype, rng).where(chosen, seeds), state.terms.clone()
    gaps[chosen] = box.simulate(inputs[chosen.nonzero()[:, 0]], seeds[chosen][:, None])[:, 0]
    proposal = State(torch.cat([inputs, seeds], dim=1), box.misfit_of(gaps), gaps)
    chance = (
        (beta * (state.misfit.nan_to_num(math.inf, math.inf) - proposal.misfit)).clamp(max=0).exp()
    )
    return select(uniform(chance.shape, chance.dtype, rng) < chance, proposal, state), chance


def misfit_gradient(
    box: Simulated, position: Tensor, widths: Tensor, directions: int | None, rng: torch.Generator
) -> Tensor:
    """Algorithm 1, or with some random `directions` algorithm 2. Both sides share their seeds.

    It is zero for the parameters whose `widths` `(d,)` are, and NaN where a simulation failed.
    """
    inputs, seeds = position.split([box.input_dim, box.replicates], dim=1)
    if directions is None:
        signs = torch.ones_like(widths).diag()[widths > 0].expand(len(inputs), -1, -1)
    else:
        signs = (uniform((len(inputs), directions, len(widths)), inputs.dtype, rng) - 0.5).sign()
    points = inputs[:, None] + torch.cat([signs, -signs], dim=1) * widths
    gaps = box.simulate(points.flatten(0, 1), seeds.repeat_interleave(points.shape[1], dim=0))
    above, below = box.misfit_of(gaps).view(len(inputs), 2, signs.shape[1]).unbind(1)
    total = ((above - below)[:, None] @ signs)[:, 0] / (directions or 1)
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
