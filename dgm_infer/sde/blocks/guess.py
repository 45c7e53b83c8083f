"""States that agree with an SDE's data (Graham, Thiery & Beskos 2022, appendix L.2)."""

import torch
from torch import Tensor

from dgm_infer.geometry.base import solve
from dgm_infer.sde.blocks.bridges import PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series

HALVINGS = 12
INFERRED_NOISE = 0.1  # A guess at it, as a share of the data's spread.


def spread(values: Tensor, known: Tensor) -> Tensor:
    """The deviation over time of each entry of `(problem, time, k)`; else its size; else 1."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = values.where(known, 0.0).sum(1, keepdim=True) / count
    deviation = ((values - mean).square().where(known, 0.0).sum(1, keepdim=True) / count).sqrt()
    size = mean.abs().where(mean != 0, 1.0)
    return deviation.where(deviation > 1e-9 * size, size)[:, 0]


def guess(
    model: ConditionedSDE, series: Series, inputs: Tensor, known: Tensor, held: Tensor
) -> PathState:
    """Simulate from `inputs`, and move the state onto what is `known` at each time.

    The hidden entries are then driven by the data, where a free run would wander. They may
    still overflow, so those that are `held`, `(chain, X)`, stay where they are.
    """
    shared, shocks = model.split(inputs)
    theta, state = model.settings(shared)
    slack = series.noise
    if model.inferred is not None:
        slack = slack + INFERRED_NOISE * spread(series.values, series.known)[:, None]
    tables, states = _for_chains(model, len(inputs), series.values, slack, known), []
    for time in range(model.count):
        roots = model.roots[time].expand(len(inputs), 1, model.substeps)
        own = shocks[:, time].view(*roots.shape, -1)
        moved = model.loops.roll(state, theta, roots, own)[0]
        state = state.where(held[:, None] | ~moved.isfinite(), moved)
        state = _matched(model, state, theta, [x[:, time, None] for x in tables], 8)
        states.append(state)
    return PathState(shared, shocks, torch.cat(states, dim=1))


def on_exact_data(model: ConditionedSDE, series: Series, path: PathState) -> PathState:
    """`path`, with states that give the noise-free observations, as anchors must."""
    theta = model.settings(path.shared)[0]
    tables = _for_chains(model, len(theta), series.values, 0 * series.noise, series.exact)
    return path._replace(states=_matched(model, path.states, theta, tables, 40))


def _for_chains(model: ConditionedSDE, total: int, *tables: Tensor) -> list[Tensor]:
    return [model.placement.put(x).repeat_interleave(total // len(x), 0) for x in tables]


def _matched(
    model: ConditionedSDE,
    states: Tensor,
    theta: Tensor,
    tables: list[Tensor],
    rounds: int,
) -> Tensor:
    """Damped Gauss–Newton, until `states` `(chain, time, X)` are within `slack` (equation 26)."""
    values, slack, known = tables

    def misses(x: Tensor) -> tuple[Tensor, Tensor]:
        seen, slopes, _ = model.observe(x, theta.expand(-1, x.shape[1], -1))
        gap = (seen.unflatten(1, (-1, values.shape[1])) - values[:, None]).where(
            known[:, None], 0.0
        )
        return gap - gap.clamp(-slack[:, None], slack[:, None]), slopes

    shares = 0.5 ** torch.arange(HALVINGS, dtype=states.dtype, device=states.device)
    for _ in range(rounds):
        gap, slopes = misses(states)
        slopes = slopes.where(known[..., None], 0.0)
        gram = slopes @ slopes.mT
        ridge = torch.finfo(gram.dtype).eps ** 0.75 * gram.diagonal(dim1=-2, dim2=-1)
        move = slopes.mT @ solve(
            gram + ridge.where(ridge > 0, 1.0).diag_embed(), gap[:, 0, ..., None]
        )
        trials = states[:, None] - shares[:, None, None] * move[:, None, ..., 0]
        errors = misses(trials.flatten(1, 2))[0].norm(dim=-1).nan_to_num(torch.inf, torch.inf)
        least, best = errors.min(1, keepdim=True)
        closer = (least < gap.norm(dim=-1))[:, 0, :, None]
        states = trials.take_along_dim(best[..., None], 1)[:, 0].where(closer, states)
        if not closer.any():
            break
    return states
