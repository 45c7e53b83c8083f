"""Start a structured simulator by solving for its noise, and annealing its parameters alone.

Where the shared inputs θ determine the others, `u(θ)`, the posterior of θ is
`N(θ) N(u(θ)) / |∂x/∂u|`. Solving one group at a time never waits on later outputs, so it works
where they overflow. A series is taken in at doubling lengths, which makes the early stages cheap.
"""

from functools import partial
from itertools import pairwise

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem, take
from dgm_infer.geometry.structure import Structure, determinant, inverse, product
from dgm_infer.mcmc.gradient_free.sweep import tuned_random_walk
from dgm_infer.randomness import normal
from dgm_infer.smc.annealing import anneal, last_stage
from dgm_infer.smc.mutation import TemperedSweepKernel
from dgm_infer.targets.base import Tables, half_square
from dgm_infer.targets.conditioned.manifold import Manifold

MOST_SHARED = 32  # The most parameters that a random walk is trusted to anneal.
ITERATIONS = 25  # Of Newton's method, for each group.
NUDGE = {torch.float64: 1e-5, torch.float32: 1e-2}  # The interval of a finite difference.
SOLVED = {torch.float64: 1e-4, torch.float32: 1e-2}  # The relative size of a last Newton step.
FLAT = 6.0  # Newton's method gives up on an input this large that no longer moves its output.


def solve_and_anneal(
    manifold: Manifold, chains: int, rng: torch.Generator, bar: tqdm
) -> Tensor | None:
    """Particles very near the manifold, or `None` if this way finds none."""
    structure, posterior = manifold.structure, manifold.posterior
    if structure is None or not 0 < len(structure.shared) <= MOST_SHARED:
        return None
    problems, groups = len(posterior.indices), len(structure.rows)
    count = max(2 * chains, min(max(2**15 // manifold.constraints, 128), 2048) // problems, 32)
    particles = normal((problems * count, manifold.input_dim), posterior.placement.dtype, rng)
    particles[:, structure.columns.flatten()] = 0
    lengths = [4**k for k in range(1, groups) if 2 * 4**k <= groups] if structure.sequential else []
    updates = [tuned_random_walk(structure.shared)]
    for done, length in pairwise([0, *lengths, groups]):
        terms = partial(_terms, manifold, structure, done, length)
        population = TemperedSweepKernel(posterior, terms, updates).population(particles)
        particles, beta, *_ = last_stage(anneal(population, 1.0, rng), bar)
        if (beta < 1).any():
            return None
        # Raises `StructureBroken` if the Jacobian at these particles lacks the structure.
        manifold.linearise(by_problem(particles, problems)[:, :2].flatten(0, 1))
    # Redraw the inputs that affect no observation, since resampling has duplicated them.
    used = torch.cat([structure.shared, structure.columns.flatten()])
    return normal(particles.shape, particles.dtype, rng).index_copy(1, used, particles[:, used])


def _terms(
    manifold: Manifold, structure: Structure, done: int, length: int, position: Tensor, data: Tables
) -> tuple[Tensor, Tensor]:
    """The solution for `length` groups, and the energy of those `done` and of the others."""
    manifold, position = manifold.given(*data), position.clone()
    if structure.sequential:
        energies = _in_turn(manifold, structure, position, length)
    else:
        energies = _at_once(manifold, structure, position)
    return position, torch.stack([energies[:, :done].sum(-1), energies[:, done:].sum(-1)], dim=-1)


def _at_once(manifold: Manifold, structure: Structure, position: Tensor) -> Tensor:
    """Solve independent groups in place. Returns their energies, infinite where that failed."""
    columns, total = structure.columns, len(position)
    energies = position.new_full((total, len(columns)), torch.inf)
    chains = torch.arange(total, device=position.device)
    nudges = _nudges(columns, position)
    last = torch.zeros_like(position[:, columns])
    radius = torch.ones_like(last[..., :1])
    for _ in range(ITERATIONS):
        now = position[chains]
        values, slopes = _differences(manifold.for_chains(chains, total), now, nudges)
        own = now[:, columns]
        move, energy = _newton(values[:, structure.rows], slopes[:, structure.rows], own)
        step, last, radius = _damped(move, last, radius)
        position[chains[:, None, None], columns] = own - step
        solved = _is_solved(move, own).all(-1)
        energies[chains[solved]] = energy[solved]
        lost = (~move.isfinite().all(-1) & (own.abs().amax(-1) > FLAT)).any(-1)
        chains, last, radius = take((chains, last, radius), (~solved & ~lost).nonzero()[:, 0])
        if not len(chains):
            break
    return energies


def _in_turn(manifold: Manifold, structure: Structure, position: Tensor, length: int) -> Tensor:
    """Solve the first `length` groups of a series in place. Returns energies `(chain, length)`."""
    energies = position.new_full((len(position), length), torch.inf)
    size = structure.rows.shape[1]
    alive = torch.ones_like(position[:, 0], dtype=torch.bool)
    ahead = None  # The call that confirms one group also takes the next one's slopes.
    for time in range(length):
        rows, columns = structure.rows[time], structure.columns[time]
        nudges = _nudges(structure.columns[time : min(time + 2, length)].reshape(1, -1), position)
        last = torch.zeros_like(position[:, columns])
        radius = torch.full_like(last[:, :1], torch.inf)
        for _ in range(ITERATIONS):
            values, slopes = ahead or _differences(manifold, position, nudges)
            is_fresh, ahead = ahead is None, None
            own = position[:, columns]
            move, energy = _newton(values[:, rows], slopes[:, rows, :size], own)
            solved = _is_solved(move * 1000, own)  # Later steps may magnify what is left.
            hopeless = ~move.isfinite().all(-1) & (last == 0).all(-1)
            if is_fresh and (solved | hopeless | ~alive).all():
                break
            step, last, radius = _damped(move, last, radius)
            position[:, columns] = own - step
        alive &= solved
        energies[:, time] = energy.where(alive, torch.inf)
        ahead = values, slopes[..., size:]
    return energies


def _nudges(columns: Tensor, position: Tensor) -> Tensor:
    """No change, and then a small one in each column of the table `columns`: `(1 + k, d)`."""
    nudges = position.new_zeros(1 + columns.shape[1], position.shape[1])
    nudges[1:].scatter_(1, columns.T, NUDGE[position.dtype])
    return nudges


def _differences(manifold: Manifold, position: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
    """The constraint `(chain, m)` and its slopes `(chain, m, k)`, which no later NaN can spoil."""
    values = manifold.constraint((position[:, None] + nudges).flatten(0, 1))
    values = values.unflatten(0, (len(position), -1))
    return values[:, 0], (values[:, 1:] - values[:, :1]).mT / NUDGE[position.dtype]


def _newton(values: Tensor, slopes: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    move = product(inverse(slopes), values[..., None])[..., 0]
    return move, half_square(own - move) + determinant(slopes).abs().log()


def _is_solved(move: Tensor, own: Tensor) -> Tensor:
    return (move.abs() <= SOLVED[own.dtype] * (1 + own.abs())).all(-1)


def _damped(move: Tensor, last: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The step to take, what is left of the `last` one, and the radius for the next.

    The radius doubles on the way out and halves on turning back. From a NaN, it goes halfway back.
    """
    finite = move.isfinite().all(-1, keepdim=True)
    previous = last.norm(dim=-1, keepdim=True)
    turned = (move * last).sum(-1, keepdim=True) < 0
    radius = torch.where(turned | ~finite, 0.7 * previous, torch.maximum(radius, 2 * previous))
    step = move * (radius / move.norm(dim=-1, keepdim=True)).nan_to_num(1.0).clamp(max=1)
    return step.where(finite, -last / 2), step.where(finite, last / 2), radius
