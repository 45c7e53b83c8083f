"""The length of an SDE's blocks, from how much freedom their anchors leave the chains."""

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.errors import ModelError
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.blocking import MOST_ROWS, Blocking, fits
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series
from dgm_infer.sde.blocks.constraints import BlockConstraints, partitions

ENOUGH = 0.75  # Of the variance that blocks of twice the length would leave.
WIDEST = 64  # Observed values in a block. A bound keeps the cost linear in the path's length.
DRAWS = 256


def choose_length(
    model: ConditionedSDE, series: Series, blocking: Blocking, path: PathState, rng: torch.Generator
) -> int:
    """The shortest length, by doubling, at which no parameter or state is held back much.

    Longer blocks cost more and bend more, so that is about the fastest.
    """
    length, count = blocking.shortest, model.count
    observed, state = int(series.known.any(0).sum()), rng.get_state()
    if length in (1, count):
        return length
    if blocking.coupled and observed <= MOST_ROWS // 8:
        return count

    def freedom(length: int) -> Tensor:
        rng.set_state(state)  # The same directions for each, so that chance cancels.
        blocks = partitions(model, series, blocking.pinned, length)[0]
        return by_problem(_variances(blocks, path, rng), len(series.values)).mean(1)

    left = freedom(length)
    while 2 * length * observed <= WIDEST * count:
        if not (left < ENOUGH * (more := freedom(2 * length))).any():
            break
        length, left = 2 * length, more
        if 2 * length > count:
            return count
    return length


def check_length(
    model: ConditionedSDE, series: Series, blocking: Blocking, path: PathState, length: int
) -> None:
    """Refuse a user's `length` whose blocks would be too large, or would hold something still."""
    if (rows := int(series.known.any(0).sum()) * length // model.count) > MOST_ROWS:
        raise ModelError(
            f"A block would hold {rows:,} observed values, past the limit of {MOST_ROWS:,}. "
            "Pass a smaller `block_length`, or leave it out."
        )
    if length < model.count and (
        blocking.shortest == model.count or not fits(model, series, blocking.pinned, length, path)
    ):
        raise ModelError(
            f"With `block_length={length}`, the states that join the blocks could never move, "
            f"or would hold a parameter still. Leave it out, or pass {blocking.shortest}."
        )


def _variances(blocks: BlockConstraints, path: PathState, rng: torch.Generator) -> Tensor:
    """Of each shared input and entry of the state, `(chain, k + X)`, on the tangent spaces."""
    bridges, position = Bridges.at(blocks, path)
    geometry = bridges.factorise(bridges.linearise(position)[1])
    states, nudge = bridges.path(position).states, torch.finfo(position.dtype).eps ** 0.45
    chains, (shared, _, _) = len(position), blocks.sizes

    def drawn() -> Tensor:
        # No partition's position is longer than this.
        most = shared + 2 * (path.shocks[0].numel() + path.states[0].numel())
        most += 2 * path.states.shape[1] * blocks.partition.entries
        return normal((chains, most), position.dtype, rng)[:, : position.shape[1]]

    def squares(direction: Tensor) -> Tensor:
        change = (bridges.path(position + nudge * direction).states - states) / nudge
        return torch.cat([direction[:, :shared].square(), change.square().mean(1)], dim=1)

    free, repeats = squares(drawn()), max(4, min(32, DRAWS // chains))
    found = torch.stack([squares(geometry.tangent(drawn())) for _ in range(repeats)]).mean(0)
    # A state that the data fix has only rounding for a variance.
    return found.where(found > nudge**1.3 * free, 0.0)
