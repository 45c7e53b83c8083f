"""Look for modes that annealing missed, by descending the energy from far and wide."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, select
from dgm_infer.jit.state import current_jit_state
from dgm_infer.mcmc.leapfrog import InputPoint, differentiated
from dgm_infer.modes.clusters import MOST_CLUSTERS
from dgm_infer.randomness import normal, uniform
from dgm_infer.smc.population import Population
from dgm_infer.targets.base import Target

# The widest spread of the scouts, in the prior's sds. If the model raises, the next is tried.
REACHES = (32.0, 2.0)
ITERATIONS, MEMORY = 36, 4  # Of L-BFGS.
LANDMARKS, MOST_ENDS = 256, 256  # The particles that mark what is known; the ends looked into.
BARRIER = 1.0  # The rise in energy, on the way between two points, that parts them.
NEGLIGIBLE, MOST_NEGLIGIBLE = 10.0, 6  # In nats below the known mass; such finds before giving up.


class Peak(NamedTuple):
    """A minimum of the energy, and a root of the covariance of Laplace's approximation there."""

    position: Tensor
    root: Tensor


def new_peaks(population: Population, rng: torch.Generator) -> list[list[Peak]]:
    """For each problem, the minima that no particle is near and that may have mass, on the CPU."""
    jit_state = current_jit_state()
    for reach in REACHES:
        # Nothing says that the model works so far out, and finding each failure would take long.
        with suppress(Exception), jit_state.without_isolation():
            return _peaks_within(population, reach, rng)
    return [[] for _ in range(population.problems)]


def _peaks_within(population: Population, reach: float, rng: torch.Generator) -> list[list[Peak]]:
    kernel, state, problems = population.kernel, population.state, population.problems
    particles = by_problem(population.particles, problems)
    ends = descended(kernel.integrator(state).point, _scattered(particles, reach, rng))
    points = (*ends[:2], *state.point[:2])
    columns = [by_problem(each.cpu().double(), problems) for each in points]
    scales = state.parameters["scale"].cpu().double()
    columns.append(scales if scales.ndim == 3 else scales.diag_embed())
    return [_peaks_among(kernel.target, k, *(x[k] for x in columns)) for k in range(problems)]


def _scattered(particles: Tensor, reach: float, rng: torch.Generator) -> Tensor:
    """As many scouts as `particles` `(problem, n, d)`, at every scale up to `reach`.

    Most are about the origin. Some are about the particles, and some are their mirror images.
    """
    shape, dtype = particles.shape, particles.dtype
    widths = (uniform((*shape[:2], 1), dtype, rng) ** 1.5 * math.log(reach)).exp()
    scouts = widths * normal(shape, dtype, rng)
    near, images = slice(0, None, 4), slice(1, None, 16)
    scouts[:, near] = particles[:, near] + 2 * particles.std(1, keepdim=True) * scouts[:, near]
    flips = uniform(shape, dtype, rng)[:, images] < 2 * uniform(widths.shape, dtype, rng)[:, images]
    scouts[:, images] = particles[:, images].where(~flips, -particles[:, images])
    return scouts.flatten(0, 1)


def descended(evaluate: Callable[[Tensor], InputPoint], position: Tensor) -> InputPoint:
    """Where L-BFGS takes each row. A step that does not descend is tried again, shorter."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    point = evaluate(position)
    curvature = 10 * point.gradient.norm(dim=-1, keepdim=True).clamp(min=1e-6)
    length = torch.ones_like(curvature)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for iteration in range(ITERATIONS):
        direction, shares = point.gradient, []
        for move, change, weight in reversed(history):
            shares.append(weight * dot(move, direction))
            direction = direction.addcmul(shares[-1], change, value=-1)
        direction = direction / curvature
        for move, change, weight in history:
            direction = direction.addcmul(shares.pop() - weight * dot(change, direction), move)
        if iteration % 4 == 3 and not (dot(direction, point.gradient) > 1e-3).any():
            break
        trial = evaluate(point.position - length * direction.nan_to_num(0.0, 0.0, 0.0))
        is_lower = (trial.energy < point.energy) & trial.energy.isfinite()
        trial = select(is_lower, trial, point)
        move, change = trial.position - point.position, trial.gradient - point.gradient
        product = dot(move, change)
        is_convex, is_lower = product > 1e-20, is_lower[:, None]
        history = [*history, (move, change, (1 / product).where(is_convex, 0.0))][-MEMORY:]
        curvature = (dot(change, change) / product).where(is_convex, curvature / (1 + 2 * is_lower))
        length = (4 * length).clamp(max=1).where(is_lower, length / 4)
        point = trial
    return point


def _peaks_among(
    whole: Target,
    place: int,
    ends: Tensor,
    energies: Tensor,
    particles: Tensor,
    usual_energies: Tensor,
    scale: Tensor,
) -> list[Peak]:
    """The new minima among one problem's `ends`. `scale` is that of its particles' metric."""
    size, usual = ends.shape[1], usual_energies.nanmedian()
    known_mass = size / 2 + scale.slogdet()[1] - usual
    whitener = torch.linalg.pinv(scale)
    stride = math.ceil(len(particles) / LANDMARKS)
    marks, heights = particles[::stride], usual_energies[::stride]
    white = marks @ whitener
    spacing = torch.cdist(white, white).fill_diagonal_(torch.inf).amin(1).quantile(0.9)
    rows = (energies < usual + NEGLIGIBLE + 3 * size).nonzero()[:, 0]
    rows = rows[torch.cdist(ends[rows] @ whitener, white).amin(1) > 1.5 * spacing]
    if not len(rows):
        return []
    rows = _spread_over(rows[energies[rows].argsort(stable=True)], ends @ whitener)
    target, peaks, negligible = whole.at_places([place]), list[Peak](), 0
    for _ in range(MOST_CLUSTERS):
        nearest = torch.cdist(ends[rows] @ whitener, marks @ whitener).argmin(1)
        highest = _highest_between(target, ends[rows], marks[nearest])
        rows = rows[~(highest < energies[rows].maximum(heights[nearest]) + BARRIER)]
        if not len(rows) or negligible == MOST_NEGLIGIBLE:
            break
        best, rows = rows[0], rows[1:]
        root = _laplace_root(target, ends[best])
        mass = root.slogdet()[1] - energies[best]
        if mass > known_mass - NEGLIGIBLE:
            peaks.append(Peak(ends[best], root))
            known_mass = known_mass.maximum(mass - NEGLIGIBLE / 2)
        else:
            negligible += 1
        marks = torch.cat([marks, ends[best, None]])
        heights = torch.cat([heights, energies[best, None]])
        if not len(rows):
            break
    return peaks


def _spread_over(rows: Tensor, white: Tensor) -> Tensor:
    """Up to `MOST_ENDS` of `rows`, in order and without repeats: the first few, then evenly."""
    keys = (10 * white[rows] @ torch.arange(white.shape[1], device="cpu").double().cos()).round()
    order = keys.argsort(stable=True)
    is_first = torch.ones_like(keys, dtype=torch.bool)
    is_first[order[1:]] = keys[order].diff() != 0
    first, rest = rows[is_first][: MOST_ENDS // 4], rows[is_first][MOST_ENDS // 4 :]
    return torch.cat([first, rest[:: 1 + len(rest) // (MOST_ENDS - MOST_ENDS // 4)]])


def _highest_between(target: Target, first: Tensor, second: Tensor) -> Tensor:
    """The highest energy at seven points on each straight line, or NaN."""
    shares = torch.linspace(0, 1, 9, dtype=first.dtype, device="cpu")[1:-1, None, None]
    path = target.placement.put(first.lerp(second, shares).flatten(0, 1))
    return target.evaluate(type(target).energy, path).cpu().double().view(7, -1).amax(0)


def _laplace_root(target: Target, position: Tensor) -> Tensor:
    """A root of the inverse Hessian at `position`, by central differences of the gradient."""
    nudge = torch.finfo(target.placement.dtype).eps ** (1 / 3) * (1 + position.abs())
    points = target.placement.put(position + torch.cat([nudge.diag(), -nudge.diag()]))
    gradient = differentiated(target.energy_given).function(points, *target.data).gradient
    hessian = torch.sub(*gradient.cpu().double().chunk(2)) / (2 * nudge[:, None])
    curvatures, axes = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0.0, 0.0, 0.0) / 2)
    flattest = 1 / (1 + position.square().mean())
    return (axes * curvatures.abs().maximum(flattest).rsqrt()).T
