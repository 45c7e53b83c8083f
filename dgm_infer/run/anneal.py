"""Carry populations from one energy to another by sequential Monte Carlo, one for each problem.

Optimising each chain onto the data would fill modes by the size of their basins. Reweighting and
resampling fills them by their probability (Del Moral, Doucet & Jasra 2006).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.batch import by_problem, in_chunks
from dgm_infer.randomness import uniform
from dgm_infer.samplers.leapfrog import Leapfrog, Tables
from dgm_infer.samplers.transition import transition

MAX_STAGES = 400
KEPT = 0.7  # The share of the effective sample size that a stage keeps.
MOVES = 3
STEPS = 6


class Path(NamedTuple):
    """The energies `base + β misfit`, for β from 0 to `limit`. Both take `(inputs, *tables)`."""

    base: Callable[..., Tensor]
    misfit: Callable[..., Tensor]
    tables: Tables
    limit: float
    chunk: int


class Stage(NamedTuple):
    """Equally weighted particles `(problem × n, d)`, and for each problem what moved them."""

    particles: Tensor
    beta: Tensor  # On the CPU. It stays 0 where the misfit is infinite at every particle.
    misfit: Tensor  # On the CPU: the least among the particles.
    scale: Tensor
    step_size: list[float]


def anneal(
    particles: Tensor,
    path: Path,
    rng: torch.Generator,
    finished: Callable[[Stage], list[bool]] | None = None,
) -> Iterator[Stage]:
    """Yield stages, until every problem has reached the limit or is `finished`."""
    problems = len(path.tables[0])
    step_sizes = [StepSize(0.5, largest=2.0, target=0.75) for _ in range(problems)]
    beta = torch.zeros(problems, dtype=torch.float64, device="cpu")
    running, weight = beta == 0, particles.new_zeros(problems, 1)

    def tempered(inputs: Tensor, beta: Tensor, *tables: Tensor) -> Tensor:
        misfit = beta * by_problem(path.misfit(inputs, *tables), len(beta))
        return path.base(inputs, *tables) + misfit.flatten()

    def misfits(inputs: Tensor) -> Tensor:
        with torch.no_grad():
            found = in_chunks(lambda x, rows: path.misfit(x, *rows), path.chunk)(
                inputs, path.tables
            )
        return by_problem(found.cpu().double(), problems).nan_to_num(math.inf, math.inf, math.inf)

    scale = particles.new_ones(problems, particles.shape[1])
    dynamics = Leapfrog.of(tempered, (weight, *path.tables), scale, path.chunk)
    values = misfits(particles)
    running &= values.isfinite().any(1)
    for _ in range(MAX_STAGES):
        excess = (values - values.amin(1, keepdim=True)).where(running[:, None], 0.0)
        room = (path.limit - beta).where(running, 0.0)
        increase = _increase(excess, room)
        beta = torch.where(running & (increase == room), path.limit, beta + increase)
        weights = (-increase[:, None] * excess).softmax(1)
        weight.copy_(beta[:, None])
        point = dynamics.point(particles[resample(weights, values.shape[1], rng)])
        steps = (STEPS * running).tolist()
        for _ in range(MOVES):
            positions, _, gradients = (by_problem(field, problems) for field in point)
            dynamics = dynamics._replace(scale=fit_scale(positions, gradients, dynamics.scale))
            point, info = transition(dynamics, point, [s.value for s in step_sizes], steps, rng)
            update_all(step_sizes, info.acceptance_rate, steps)
        for step_size in step_sizes:
            step_size.restart()
        particles = point.position
        values = misfits(particles)
        stage = Stage(
            particles, beta, values.amin(1), dynamics.scale, [s.value for s in step_sizes]
        )
        yield stage
        running &= beta < path.limit
        if finished is not None and running.any():
            running &= ~torch.tensor(finished(stage), device="cpu")
        if not running.any():
            return


def _increase(misfits: Tensor, room: Tensor) -> Tensor:
    """The largest rise in β, up to `room`, that keeps `KEPT` of the effective sample size."""
    finite = misfits.isfinite().sum(1)

    def gentle(increase: Tensor) -> Tensor:
        weights = (-increase[:, None] * misfits).softmax(1)
        return weights.square().sum(1) * finite * KEPT <= 1

    low, high = torch.full_like(room, -700.0), room.log()
    for _ in range(20):
        middle = (low + high) / 2
        enough = gentle(middle.exp())
        low, high = middle.where(enough, low), high.where(enough, middle)
    return room.where(gentle(room), low.exp())


def resample(weights: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count` particles of each problem, by systematic resampling of CPU `(problem, n)` weights.

    They are flat indices, on the generator's device.
    """
    problems, size = weights.shape
    shift, edges = uniform((problems, 1), torch.float32, rng).cpu().double(), weights.cumsum(1)
    marks = (torch.arange(count, dtype=edges.dtype, device="cpu") + shift) / count * edges[:, -1:]
    first = size * torch.arange(problems, device="cpu")[:, None]
    return (first + torch.searchsorted(edges, marks, right=True)).flatten().to(rng.device)
