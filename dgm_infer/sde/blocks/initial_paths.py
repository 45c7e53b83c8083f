"""Starting paths for an SDE, after appendix L of Graham, Thiery & Beskos (2022).

Many prior draws are led through the data and fitted in short blocks, where no error has time to
grow. Every constraint is soft at first, and hardens in stages. The best fits become the chains.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem, select, take
from dgm_infer.manifolds.initial_projection import project_by_gauss_newton
from dgm_infer.manifolds.system import tolerance
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.blocking import Blocking, find_blocking, shows_every_state, varying
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series
from dgm_infer.sde.blocks.constraints import BlockConstraints, partitions
from dgm_infer.sde.blocks.guess import guess, on_exact_data, spread
from dgm_infer.smc.population import resample
from dgm_infer.targets.base import half_square

CANDIDATES, FEWEST, BUDGET = 64, 8, 2**19  # The last counts numbers, over all candidates.
# As shares of each quantity's spread over time.
ROUGH, FINE = (0.3, 0.1), (0.03, 0.01, 1e-3, 1e-4)
SWEEPS, TRIALS, CORRECTIONS, SETTLED = 25, 3, 3, 0.1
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


def fitted_paths(
    model: ConditionedSDE, series: Series, chains: int, rng: torch.Generator, bar: tqdm
) -> PathStart:
    """`chains` paths on each problem's manifold."""
    problems, size, pinned = len(series.values), model.input_dim, varying(model)
    count = max(FEWEST, min(CANDIDATES, BUDGET // (size * problems)))
    inputs = normal((problems * count, size), model.placement.dtype, rng)
    odd = torch.arange(len(inputs), device=rng.device)[:, None] % 2 == 1
    path = guess(model, series, inputs, series.known, odd & pinned.to(rng.device))
    units, length = _units(series, path), 1 if shows_every_state(series, pinned) else 2
    # First with every state held, so that wild parameters cannot spoil the guess.
    path = _fit(partitions(model, series, pinned, 1, ROUGH[0] * units), path, problems, bar)[0]
    for softness in ROUGH:
        cuts = partitions(model, series, pinned, length, softness * units)
        path = _best(*_fit(cuts, path, problems, bar))
    blocking = find_blocking(model, series, pinned, path)
    if len(blocking.refused) == problems:
        return PathStart(path, blocking, blocking.refused)
    for softness in FINE:
        cuts = partitions(model, series, pinned, blocking.shortest, softness * units)
        path = _fit(cuts, path, problems, bar)[0]
    observed = series.known.sum((1, 2))[:, None].double()
    path, energy = _deflate(cuts, path, observed, bar)
    path, converged = _project(model, series, blocking, path)
    energy = (
        by_problem(energy.where(converged & energy.isfinite(), torch.inf), problems).cpu().double()
    )
    found = energy.isfinite().any(1)
    # A fit's energy is only a rough guide to the mass around it, so near ties all get chains.
    weights = (-energy / (2 + observed.sqrt() / 2)).softmax(1).where(found[:, None], 1.0)
    refused = dict.fromkeys(
        (~found).nonzero()[:, 0].tolist(), NOT_FOUND.format(f"{count} prior draws")
    )
    return PathStart(
        take(path, resample(weights, chains, rng)), blocking, refused | blocking.refused
    )


def paths_near(model: ConditionedSDE, series: Series, inputs: Tensor) -> PathStart:
    """The paths on the manifolds that are nearest to the user's `inputs`."""
    path = guess(model, series, inputs, series.exact, inputs.new_zeros(1, 1, dtype=torch.bool))
    blocking = find_blocking(model, series, varying(model), path)
    path, converged = _project(model, series, blocking, path)
    failed = (~by_problem(converged, len(series.values)).all(1)).nonzero()[:, 0].tolist()
    return PathStart(
        path, blocking, dict.fromkeys(failed, NOT_FOUND.format("`init`")) | blocking.refused
    )


def _project(
    model: ConditionedSDE, series: Series, blocking: Blocking, path: PathState
) -> tuple[PathState, Tensor]:
    """The nearest paths that meet every constraint, and which of them were found."""
    path, converged = (
        on_exact_data(model, series, path),
        path.shared.new_ones((), dtype=torch.bool),
    )
    for blocks in partitions(model, series, blocking.pinned, blocking.shortest):
        bridges, position = Bridges.at(blocks, path)
        position, arrived = project_by_gauss_newton(bridges, position)
        path, converged = bridges.path(position), converged & arrived
    # With blocks of one interval, only this sees whether an anchor gives its observation.
    seen = model.seen(path.shared, path.states)[0]
    values, exact = (model.placement.put(x)[:, None] for x in (series.values, series.exact))
    missed = (by_problem(seen, len(values)) - values).abs() > 10 * tolerance(values)
    return path, converged & ~(missed & exact).flatten(2).any(-1).flatten()


def _best(path: PathState, energy: Tensor) -> PathState:
    """The better half of each problem's."""
    problems, count = energy.shape
    first = count * torch.arange(problems, device=energy.device)[:, None]
    return take(path, (first + energy.argsort(dim=1)[:, : max(FEWEST, count // 2)]).flatten())


def _units(series: Series, path: PathState) -> Tensor:
    """`(problem, entries + state)`: the spread of the data, and of a typical guess's states."""
    states = path.states.cpu().double()
    each = by_problem(spread(states, states.isfinite()), len(series.values)).nan_to_num(1.0)
    return torch.cat([spread(series.values, series.known), each.quantile(0.25, dim=1)], dim=1)


def _fit(
    cuts: list[BlockConstraints], path: PathState, problems: int, bar: tqdm
) -> tuple[PathState, Tensor]:
    """Lower `|q|² / 2` until the better half has settled. Returns it too, `(problem, count)`.

    The log-determinant is left out. With it, smooth anchors would draw the diffusion down to zero.
    """
    rate = torch.full_like(path.shared.sum(1, keepdim=True), 0.5)
    before = torch.full_like(by_problem(rate[:, 0], problems), torch.inf)
    for _ in range(SWEEPS):
        for blocks in cuts:
            path, energy, rate = _descend(blocks, path, rate, None)
        bar.update()
        energy = by_problem(energy.nan_to_num(torch.inf, torch.inf), problems)
        leading = energy.argsort(dim=1)[:, : energy.shape[1] // 2]
        gain = (before - energy).gather(1, leading).nan_to_num(0.0).abs()
        if (gain.median(1).values < SETTLED).all():
            break
        before = energy
    return path, energy


def _deflate(
    cuts: list[BlockConstraints], path: PathState, observed: Tensor, bar: tqdm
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
        for blocks in cuts:
            path, energy, rate = _descend(blocks, path, rate.clamp(max=0.5), least)
        bar.update()
        if not ((path.shared - before).abs() > 0.01).any():
            break
    return path, energy


def _descend(
    blocks: BlockConstraints, path: PathState, rate: Tensor, enough: Tensor | None
) -> tuple[PathState, Tensor, Tensor]:
    """A damped Gauss–Newton step along the manifold. Returns paths, energies and the next `rate`.

    With `enough`, the energy has its log-determinant, and a path whose `|q|²` is that large stays.
    """
    bridges, position = Bridges.at(blocks, path)

    def factorised(position: Tensor) -> Any:
        return bridges.factorise(bridges.linearise(position)[1])

    if enough is None:
        geometry, energy = factorised(position), half_square(position)
        direction = geometry.tangent(position)
        waiting = direction.isfinite().all(-1)
    else:
        _, geometry, energy, gradient = bridges.point(position)
        direction = geometry.tangent(position + gradient)
        direction = direction / direction[:, : blocks.sizes[0]].norm(dim=1, keepdim=True).clamp(
            min=1
        )
        waiting = direction.isfinite().all(-1) & (2 * half_square(position) < enough)
    for _ in range(TRIALS):
        if not waiting.any():
            break
        trial = position - rate * direction
        for _ in range(CORRECTIONS):
            residual, jacobian = bridges.linearise(trial)
            trial = trial - geometry.oblique(jacobian, residual)
        reached = half_square(bridges.absorb(trial))
        if enough is not None:
            reached = reached + factorised(trial).half_log_det
        better = waiting & (reached < energy)
        position, energy = select(better, (trial, reached), (position, energy))
        rate = torch.where(waiting[:, None], rate * torch.where(better, 2.0, 0.25)[:, None], rate)
        rate, waiting = rate.clamp(1e-4, 1.0), waiting & ~better
    moved = bridges.path(position)
    states = moved.states.where(moved.states.isfinite(), path.states)
    return moved._replace(states=states), energy, rate
