"""Carry a population from one energy to another by sequential Monte Carlo.

Optimising each chain onto the data would fill modes by the size of their basins. Reweighting and
resampling fills them by their probability (Del Moral, Doucet & Jasra 2006).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.errors import ModelError
from dgm_infer.randomness import uniform
from dgm_infer.samplers.leapfrog import InputPoint, Leapfrog, differentiated
from dgm_infer.samplers.transition import transition

Energy = Callable[[Tensor], Tensor]

MAX_STAGES = 400
KEPT = 0.7  # The share of the effective sample size that a stage keeps.
MOVES = 3
STEPS = 6


class Stage(NamedTuple):
    """Equally weighted particles `(n, d)` at one inverse temperature, and what moved them."""

    particles: Tensor
    beta: float
    scale: Tensor
    step_size: float


def anneal(
    particles: Tensor, base: Energy, misfit: Energy, limit: float, rng: torch.Generator
) -> Iterator[Stage]:
    """Yield stages of the energy `base + β misfit`, from particles at β = 0 towards `limit`."""
    beta, scale = 0.0, torch.ones_like(particles[0])
    step_size = StepSize(0.5, largest=2.0, target=0.75)
    weight = particles.new_zeros(())
    tempered = differentiated(lambda inputs, beta: base(inputs) + beta * misfit(inputs))

    def locate(inputs: Tensor) -> InputPoint:
        return tempered(inputs, weight)

    for _ in range(MAX_STAGES):
        with torch.no_grad():
            values = misfit(particles).cpu().double()
        if not (finite := values.isfinite()).any():
            raise ModelError(
                f"The likelihood is zero or NaN at all of {len(particles)} prior draws. Check the "
                "units of `observed`, narrow the priors, or give starting points with `init`."
            )
        values = (values - values[finite].min()).masked_fill(~finite, math.inf)
        increase = _increase(values[finite], limit - beta)
        beta = limit if increase == limit - beta else beta + increase
        particles = particles[resample((-increase * values).softmax(0), len(particles), rng)]
        weight.fill_(beta)
        point = locate(particles)
        for _ in range(MOVES):
            scale = fit_scale(point.position, point.gradient, scale)
            point, info = transition(Leapfrog(locate, scale), point, step_size.value, STEPS, rng)
            step_size.update(float(info.acceptance_rate.mean()))
        step_size.restart()
        particles = point.position
        yield Stage(particles, beta, scale, step_size.value)
        if beta == limit:
            return


def _increase(misfits: Tensor, room: float) -> float:
    """The largest rise in β, up to `room`, that keeps `KEPT` of the effective sample size."""

    def gentle(increase: float) -> bool:
        weights = (-increase * misfits).softmax(0)
        return float(weights.square().sum()) * len(misfits) * KEPT <= 1

    if gentle(room):
        return room
    low, high = -700.0, math.log(room)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if gentle(math.exp(middle)) else (low, middle)
    return math.exp(low)


def resample(weights: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` indices on the generator's device, by systematic resampling of CPU `weights`."""
    shift = float(uniform((), torch.float32, rng))
    edges = weights.cumsum(0)
    marks = (torch.arange(count, dtype=edges.dtype, device="cpu") + shift) / count * edges[-1]
    return torch.searchsorted(edges, marks, right=True).to(rng.device)
