"""A first guess at an SDE's path, by simulating it and moving each state onto the data."""

import torch
from torch import Tensor

from dgm_infer.geometry.base import solve
from dgm_infer.sde.blocks.bridges import PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE

HALVINGS = 12  # The sizes of a Gauss–Newton step that `fit_states` tries.
INFERRED_NOISE = 0.1  # A guess at a noise that is inferred, as a share of the data's spread.


def spread_over_time(values: Tensor, known: Tensor) -> Tensor:
    """The sd over time of each entry of `(problem, time, entry)`. If it is 0: its size, or 1."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = values.where(known, 0.0).sum(1, keepdim=True) / count
    deviation = ((values - mean).square().where(known, 0.0).sum(1, keepdim=True) / count).sqrt()
    size = mean.abs().where(mean != 0, 1.0)
    return deviation.where(deviation > 1e-9 * size, size)[:, 0]


def guess_path(model: ConditionedSDE, inputs: Tensor, known: Tensor, held: Tensor) -> PathState:
    """Simulate from `inputs`, and move the state onto what is `known` at each time (appendix L.2).

    The hidden entries are then driven by the data, where a free run would wander. They may
    still overflow, so those that are `held`, `(chain, X)`, stay where they are.
    """
    series = model.series
    shared, shocks = model.split(inputs)
    theta, state = model.theta_and_state(shared)
    slack = series.noise
    if model.inferred is not None:
        slack = slack + INFERRED_NOISE * spread_over_time(series.values, series.known)[:, None]
    tables = repeated_for_chains(model, len(inputs), series.values, slack, known)
    states = []
    for time in range(model.count):
        roots = model.roots[time].expand(len(inputs), 1, model.substeps)
        own = shocks[:, time].view(*roots.shape, -1)
        moved = model.loops.integrate(state, theta, roots, own)[0]
        state = state.where(held[:, None] | ~moved.isfinite(), moved)
        state = fit_states(model, state, theta, [x[:, time, None] for x in tables], 8)
        states.append(state)
    return PathState(shared, shocks, torch.cat(states, dim=1))


def repeated_for_chains(model: ConditionedSDE, total: int, *tables: Tensor) -> list[Tensor]:
    """`tables` `(problem, ...)` on the model's device, with a row for each of `total` chains."""
    return [model.placement.put(x).repeat_interleave(total // len(x), 0) for x in tables]


def fit_states(
    model: ConditionedSDE, states: Tensor, theta: Tensor, tables: list[Tensor], rounds: int
) -> Tensor:
    """Damped Gauss–Newton, until `states` `(chain, time, X)` fit within `slack` (equation 26)."""
    values, slack, known = tables

    def residuals(x: Tensor) -> tuple[Tensor, Tensor]:
        seen, slopes, _ = model.observe(x, theta.expand(-1, x.shape[1], -1))
        gap = seen.unflatten(1, (-1, values.shape[1])) - values[:, None]
        gap = gap.where(known[:, None], 0.0)
        return gap - gap.clamp(-slack[:, None], slack[:, None]), slopes

    shares = 0.5 ** torch.arange(HALVINGS, dtype=states.dtype, device=states.device)
    for _ in range(rounds):
        gap, slopes = residuals(states)
        slopes = slopes.where(known[..., None], 0.0)
        gram = slopes @ slopes.mT
        ridge = torch.finfo(gram.dtype).eps ** 0.75 * gram.diagonal(dim1=-2, dim2=-1)
        gram = gram + ridge.where(ridge > 0, 1.0).diag_embed()
        move = slopes.mT @ solve(gram, gap[:, 0, ..., None])
        trials = states[:, None] - shares[:, None, None] * move[:, None, ..., 0]
        errors = residuals(trials.flatten(1, 2))[0].norm(dim=-1).nan_to_num(torch.inf, torch.inf)
        least, best = errors.min(1, keepdim=True)
        closer = (least < gap.norm(dim=-1))[:, 0, :, None]
        states = trials.take_along_dim(best[..., None], 1)[:, 0].where(closer, states)
        if not closer.any():
            break
    return states
