"""Starting paths for an SDE, after appendix L of Graham, Thiery & Beskos (2022).

Many prior draws are led through the data and fitted in short blocks, where no error has time to
grow. Every constraint is soft at first, and hardens in stages. The best fits become the chains.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem, select, take
from dgm_infer.geometry.base import Geometry
from dgm_infer.manifolds.projection import project_by_gauss_newton
from dgm_infer.manifolds.system import tolerance
from dgm_infer.order_statistics import median, quantile
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.blocking import Blocking, find_blocking, pinned_entries, shows_every_state
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.guess import fit_states, guess_path, repeated_for_chains, spread_over_time
from dgm_infer.sde.blocks.partition import Partition, partitions
from dgm_infer.smc.population import resample
from dgm_infer.targets.base import half_square

CANDIDATES, FEWEST = 64, 8  # The most and the fewest prior draws that each problem fits.
MOST_NUMBERS = 2**19  # In the inputs of all candidates.
ROUGH, FINE = (0.3, 0.1), (0.03, 0.01, 1e-3, 1e-4)  # Stages' softness, as shares of the spread.
SWEEPS, TRIALS, CORRECTIONS = 25, 3, 3  # Steps in a stage, tries at a step, Newton steps in a try.
LEAST_GAIN = 0.1  # The fall in energy over a sweep, below which a stage has converged.
NOT_FOUND = (
    "No path through the data was found from {}: the model overflows there, or cannot produce the "
    "observed values. Check their units, narrow the priors, use more `substeps`, or give a "
    "positive `noise`."
)


class PathStart(NamedTuple):
    """Paths for every problem, and why some, by their place, have none that is valid."""

    path: PathState
    blocking: Blocking
    refused: dict[int, str]


def fitted_paths(model: ConditionedSDE, chains: int, rng: torch.Generator, bar: tqdm) -> PathStart:
    """`chains` paths on each problem's manifold."""
    series, problems = model.series, model.problems
    pinned = pinned_entries(model)
    count = max(FEWEST, min(CANDIDATES, MOST_NUMBERS // (model.input_dim * problems)))
    inputs = normal((problems * count, model.input_dim), model.placement.dtype, rng)
    odd = torch.arange(len(inputs), device=rng.device)[:, None] % 2 == 1
    path = guess_path(model, inputs, series.known, odd & pinned.to(rng.device))
    units = _units(model, path)
    length = 1 if shows_every_state(series, pinned) else 2
    # First with every state held, so that wild parameters cannot spoil the guess.
    path = _fit(partitions(model, pinned, 1, ROUGH[0] * units), path, bar)[0]
    for softness in ROUGH:
        path = _better_half(*_fit(partitions(model, pinned, length, softness * units), path, bar))
    blocking = find_blocking(model, pinned, path)
    if len(blocking.refused) == problems:
        return PathStart(path, blocking, blocking.refused)
    for softness in FINE:
        cuts = partitions(model, pinned, blocking.shortest, softness * units)
        path = _fit(cuts, path, bar)[0]
    observed = series.known.sum((1, 2))[:, None].double()
    path, energy = _fit_with_determinant(cuts, path, observed, bar)
    path, converged = _project(model, blocking, path)
    energy = by_problem(energy.where(converged & energy.isfinite(), torch.inf), problems).cpu()
    found = energy.isfinite().any(1)
    # A fit's energy is only a rough guide to the mass around it, so near ties all get chains.
    weights = (-energy.double() / (2 + observed.sqrt() / 2)).softmax(1).where(found[:, None], 1.0)
    path = take(path, resample(weights, chains, rng))
    return PathStart(path, blocking, _refusals(found, f"{count} prior draws") | blocking.refused)


def paths_near(model: ConditionedSDE, inputs: Tensor) -> PathStart:
    """The paths on the manifolds that are nearest to the user's `inputs` `(chain, d)`."""
    path = guess_path(model, inputs, model.series.exact, inputs.new_zeros(1, 1, dtype=torch.bool))
    blocking = find_blocking(model, pinned_entries(model), path)
    path, converged = _project(model, blocking, path)
    found = by_problem(converged, model.problems).all(1)
    return PathStart(path, blocking, _refusals(found, "`init`") | blocking.refused)


def _refusals(found: Tensor, origin: str) -> dict[int, str]:
    return dict.fromkeys((~found).nonzero()[:, 0].tolist(), NOT_FOUND.format(origin))


def _project(
    model: ConditionedSDE, blocking: Blocking, path: PathState
) -> tuple[PathState, Tensor]:
    """The nearest paths that meet every constraint, and which of them were found."""
    series = model.series
    # Anchors must give the noise-free observations themselves.
    theta = model.theta_and_state(path.shared)[0]
    tables = repeated_for_chains(model, len(theta), series.values, 0 * series.noise, series.exact)
    path = path._replace(states=fit_states(model, path.states, theta, tables, 40))
    converged = path.shared.new_ones((), dtype=torch.bool)
    for partition in partitions(model, blocking.pinned, blocking.shortest):
        bridges, position = Bridges.at(partition, path)
        position, arrived = project_by_gauss_newton(bridges, position)
        path, converged = bridges.path(position), converged & arrived
    # With blocks of one interval, only this sees whether an anchor gives its observation.
    seen = model.observe_at(path.shared, path.states)[0]
    values, exact = (model.placement.put(x)[:, None] for x in (series.values, series.exact))
    missed = (by_problem(seen, len(values)) - values).abs() > 10 * tolerance(values)
    return path, converged & ~(missed & exact).flatten(2).any(-1).flatten()


def _better_half(path: PathState, energy: Tensor) -> PathState:
    """The half of each problem's paths with the lowest `energy` `(problem, count)`."""
    problems, count = energy.shape
    first = count * torch.arange(problems, device=energy.device)[:, None]
    return take(path, (first + energy.argsort(dim=1)[:, : max(FEWEST, count // 2)]).flatten())


def _units(model: ConditionedSDE, path: PathState) -> Tensor:
    """`(problem, entries + state)`: the spread of the data, and of a typical guess's states."""
    states = path.states.cpu().double()
    observed = spread_over_time(model.series.values, model.series.known)
    each = by_problem(spread_over_time(states, states.isfinite()), model.problems).nan_to_num(1.0)
    return torch.cat([observed, quantile(each, 0.25, 1)], dim=1)


def _fit(cuts: list[Partition], path: PathState, bar: tqdm) -> tuple[PathState, Tensor]:
    """Lower `|q|² / 2` until the better half converges. Also returns that, `(problem, count)`.

    The log-determinant is left out. With it, smooth anchors would draw the diffusion down to zero.
    """
    problems = cuts[0].model.problems
    rate = torch.full_like(path.shared.sum(1, keepdim=True), 0.5)
    before = torch.full_like(by_problem(rate[:, 0], problems), torch.inf)
    for _ in range(SWEEPS):
        for partition in cuts:
            path, energy, rate = _descend(partition, path, rate, None)
        bar.update()
        energy = by_problem(energy.nan_to_num(torch.inf, torch.inf), problems)
        leading = energy.argsort(dim=1)[:, : energy.shape[1] // 2]
        gain = (before - energy).gather(1, leading).nan_to_num(0.0).abs()
        if (median(gain, 1) < LEAST_GAIN).all():
            break
        before = energy
    return path, energy


def _fit_with_determinant(
    cuts: list[Partition], path: PathState, observed: Tensor, bar: tqdm
) -> tuple[PathState, Tensor]:
    """Lower the whole energy, because a fit without the log-determinant overstates all noise.

    At the true parameters a fit's `|q|²` is about χ², with a degree of freedom for each value that
    is `observed`. Each path stops as it nears that.
    """
    least = (observed - (2 * observed).sqrt()).to(path.shocks)
    least = least.repeat_interleave(len(path.shared) // len(observed))
    rate = torch.full_like(least[:, None], 0.25)
    for _ in range(SWEEPS):
        before = path.shared
        for partition in cuts:
            path, energy, rate = _descend(partition, path, rate.clamp(max=0.5), least)
        bar.update()
        if not ((path.shared - before).abs() > 0.01).any():
            break
    return path, energy


def _descend(
    partition: Partition, path: PathState, rate: Tensor, enough: Tensor | None
) -> tuple[PathState, Tensor, Tensor]:
    """A damped Gauss–Newton step along the manifold. Returns paths, energies and the next `rate`.

    With `enough`, the energy has its log-determinant, and a path whose `|q|²` is that large stays.
    """
    bridges, position = Bridges.at(partition, path)
    if enough is None:
        geometry: Geometry = bridges.geometry(position)
        energy = half_square(position)
        direction = geometry.tangent(position)
        waiting = direction.isfinite().all(-1)
    else:
        _, geometry, energy, gradient = bridges.point(position)
        direction = geometry.tangent(position + gradient)
        shared_norm = direction[:, : partition.model.shared].norm(dim=1, keepdim=True)
        direction = direction / shared_norm.clamp(min=1)
        waiting = direction.isfinite().all(-1) & (2 * half_square(position) < enough)
    for _ in range(TRIALS):
        if not waiting.any():
            break
        trial = position - rate * direction
        for _ in range(CORRECTIONS):
            residual, jacobian = bridges.linearise(trial)
            trial = trial - geometry.oblique(jacobian, residual)
        trial_energy = half_square(bridges.solve_for_noise(trial))
        if enough is not None:
            trial_energy = trial_energy + bridges.geometry(trial).half_log_det
        better = waiting & (trial_energy < energy)
        position, energy = select(better, (trial, trial_energy), (position, energy))
        rate = torch.where(waiting[:, None], rate * torch.where(better, 2.0, 0.25)[:, None], rate)
        rate = rate.clamp(1e-4, 1.0)
        waiting = waiting & ~better
    moved = bridges.path(position)
    states = moved.states.where(moved.states.isfinite(), path.states)
    return moved._replace(states=states), energy, rate
