"""Look for modes that annealing missed, by descending the energy from far and wide."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import as_matrices, by_problem, scaled, select
from dgm_infer.jit.state import current_jit_state
from dgm_infer.mcmc.leapfrog import InputPoint, differentiated
from dgm_infer.modes.clusters import MOST_CLUSTERS
from dgm_infer.randomness import normal, uniform
from dgm_infer.smc.population import Population
from dgm_infer.targets.base import Target

# The widest spread of the scouts, in the prior's sds. If the model raises, the next is tried.
REACHES = (32.0, 2.0)
ITERATIONS, MEMORY = 30, 4  # Of L-BFGS.
NEWTON_STEPS = 4  # For an end that is low but has not converged.
LANDMARKS, MOST_ENDS = 256, 256  # The particles that mark what is known; the ends looked into.
COMPANY = 6  # The landmarks that must be near a place for it to be known.
BARRIER = 1.0  # The rise in energy, on the way between two points, that parts them.
NEGLIGIBLE, MOST_NEGLIGIBLE = 10.0, 6  # In nats below the known mass; such finds before giving up.


class Peak(NamedTuple):
    """A minimum of the energy, with a root of the covariance and the mass by Laplace's method."""

    position: Tensor
    root: Tensor
    log_mass: float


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
    integrator, scale = kernel.integrator(state), state.parameters["scale"]
    origins = _scattered(by_problem(population.particles, problems), reach, rng)

    def evaluate(offsets: Tensor) -> InputPoint:  # Under the particles' metric.
        point = integrator.point(origins + scaled(offsets, scale))
        return InputPoint(offsets, point.energy, scaled(point.gradient, scale))

    offsets, energies, _ = descended(evaluate, torch.zeros_like(origins))
    points = origins + scaled(offsets, scale), energies, *state.point[:2]
    columns = [by_problem(each.cpu().double(), problems) for each in points]
    columns.append(as_matrices(scale).cpu().double())
    return [_peaks_among(kernel.target, k, *(x[k] for x in columns)) for k in range(problems)]


def _landmarks(count: int) -> slice:
    """The scouts, of `count`, that start at particles. Their ends are the minima that are known."""
    return slice(2, None, 4 * math.ceil(count / (4 * LANDMARKS)))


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
    scouts[:, _landmarks(shape[1])] = particles[:, _landmarks(shape[1])]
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
    size, whitener = ends.shape[1], torch.linalg.pinv(scale)
    known = torch.arange(len(ends), device="cpu")[_landmarks(len(ends))]
    known = known[_is_first(particles[known].sum(1))]  # Copies that never moved count once.
    white, usual = particles[known] @ whitener, usual_energies[known].nanmedian()

    def distance(points: Tensor) -> Tensor:
        """To the `COMPANY`-th nearest landmark, so that stray particles do not count."""
        distances = torch.cdist(points @ whitener, white)
        return distances.kthvalue(min(COMPANY, len(known)), dim=1).values

    reach = distance(particles[known]).quantile(0.9)
    is_covered = distance(ends[known]) <= reach
    marks = ends[known].where(is_covered[:, None], particles[known])
    heights = energies[known].where(is_covered, usual_energies[known])
    has_company = distance(marks) <= reach
    marks, heights = marks[has_company], heights[has_company]
    known_mass = float(size / 2 + scale.slogdet()[1] - usual)
    # An end far below the usual energy is news, even if some particles are there.
    depth = size + NEGLIGIBLE / 2
    floor = usual - depth
    rows = (energies < usual + NEGLIGIBLE + 3 * size).nonzero()[:, 0]
    rows = rows[(distance(ends[rows]) > reach) | (energies[rows] < floor)]
    if not len(rows):
        return []
    rows = _spread_over(rows[energies[rows].argsort(stable=True)], ends @ whitener)
    target, peaks, negligible = whole.at_places([place]), list[Peak](), 0
    for _ in range(MOST_CLUSTERS):
        nearest = torch.cdist(ends[rows] @ whitener, marks @ whitener).argmin(1)
        highest = _highest_between(target, ends[rows], marks[nearest])
        is_joined = highest < energies[rows].maximum(heights[nearest]) + BARRIER
        rows = rows[~is_joined | (energies[rows] < floor)]
        if not len(rows) or negligible == MOST_NEGLIGIBLE:
            break
        best, rows = rows[0], rows[1:]
        peak = _polished(target, ends[best], NEWTON_STEPS * bool(energies[best] < usual))
        if peak is not None and peak.log_mass > known_mass - NEGLIGIBLE:
            peaks.append(peak)
            known_mass = max(known_mass, peak.log_mass - NEGLIGIBLE / 2)
        else:
            negligible += 1
        marks = torch.cat([marks, ends[best, None]])
        heights = torch.cat([heights, energies[best, None]])
        floor = floor.minimum(energies[best] - depth)
        if not len(rows):
            break
    return peaks


def _spread_over(rows: Tensor, white: Tensor) -> Tensor:
    """Up to `MOST_ENDS` of `rows`, in order and without repeats: the first few, then evenly."""
    keys = (10 * white[rows] @ torch.arange(white.shape[1], device="cpu").double().cos()).round()
    first, rest = rows[_is_first(keys)].tensor_split([MOST_ENDS // 4])
    return torch.cat([first, rest[:: 1 + len(rest) // (MOST_ENDS - MOST_ENDS // 4)]])


def _is_first(keys: Tensor) -> Tensor:
    """Whether each of `keys` is the first with its value."""
    order = keys.argsort(stable=True)
    is_first = torch.ones_like(keys, dtype=torch.bool)
    is_first[order[1:]] = keys[order].diff() != 0
    return is_first


def _highest_between(target: Target, first: Tensor, second: Tensor) -> Tensor:
    """The highest energy at seven points on each straight line, or NaN."""
    shares = torch.linspace(0, 1, 9, dtype=first.dtype, device="cpu")[1:-1, None, None]
    path = target.placement.put(first.lerp(second, shares).flatten(0, 1))
    return target.evaluate(type(target).energy, path).cpu().double().view(7, -1).amax(0)


def _polished(target: Target, position: Tensor, steps: int) -> Peak | None:
    """The minimum within one sd of `position` after some Newton `steps`, if there is one.

    A scout may also have stopped in a long valley, or on its way down the neck of a funnel.
    """
    precision = torch.finfo(target.placement.dtype).eps ** (1 / 3)
    for _ in range(1 + steps):
        nudge = precision * (1 + position.abs())
        points = position + torch.cat([nudge.diag(), -nudge.diag(), 0 * nudge[None]])
        point = differentiated(target.energy_given).function(
            target.placement.put(points), *target.data
        )
        energy, gradient = (each.cpu().double() for each in point[1:])
        hessian = torch.sub(*gradient[:-1].chunk(2)) / (2 * nudge[:, None])
        if not (hessian.isfinite().all() and energy[-1].isfinite()):
            return None
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        flattest = 1 / (1 + position.square().mean())
        root = (axes * curvatures.abs().maximum(flattest).rsqrt()).T
        slope = root @ gradient[:-1].mean(0)  # Which is small at a kink too.
        if slope.norm() < 1 and curvatures[0] > -flattest and curvatures[-1] < 1e12 * flattest:
            return Peak(position, root, float(root.slogdet()[1] - energy[-1]))
        position = position - slope @ root
    return None
