"""The length of an SDE's blocks: the least at which their Jacobians have full rank, and the best.

Anchors add constraints. A block whose own shocks cannot meet them all would hold the parameters
still, so the blocks are lengthened, and in the end the path is left whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.randomness import normal
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series
from dgm_infer.sde.blocks.partition import Partition, partitions

PROBES = 3  # Prior draws whose paths are compared, to find the entries of the state that vary.
LENGTHS = (1, 2, 4, 8, 16)  # Intervals in a block, tried in turn before the whole path.
MOST_ROWS = 2048  # In one block, whose cost is their cube.
# The least share of a row's variance that the rows before it must leave unexplained.
INDEPENDENT = {torch.float64: 1e-10, torch.float32: 1e-5}
ENOUGH_VARIANCE = 0.75  # As a share of what blocks of twice the length would leave.
# Up to this many observed values, a block's algebra costs little beside the solver's loops. A
# smaller gain in variance then repays doubling it.
NARROW, ENOUGH_IF_NARROW = 8, 0.9
WIDEST = 64  # Observed values in a chosen block. A bound keeps the cost linear in the path length.
DIRECTIONS = 256  # Random tangent directions that estimate the variances, over all chains.


class Blocking(NamedTuple):
    """How a model and its data allow the path to be cut into blocks.

    Attributes:
        pinned: Which entries of the state vary, and so need anchors.
        shortest: The fewest intervals that a block can have.
        coupled: Whether `observe` depends on a parameter, which an anchor would hold back.
        refused: The problems, by place, whose noise-free data the noise cannot reach.
    """

    pinned: Tensor
    shortest: int
    coupled: bool
    refused: dict[int, str]


def find_blocking(model: ConditionedSDE, pinned: Tensor, path: PathState) -> Blocking:
    """Test ranks at a `path` near the data. Where a prior draw explodes, all rows look alike."""
    series = model.series
    by_theta = model.observe_at(path.shared, path.states)[2]
    depends = (by_theta.nan_to_num() != 0).any(-1).any(0).cpu()
    coupled = bool((depends & series.known).any())
    if not (depends & series.exact).any():
        for length in LENGTHS:
            if length < model.count and _is_regular(model, pinned, length, path):
                return Blocking(pinned, length, coupled, {})
    if (rows := series.observed_count) > MOST_ROWS:
        raise ModelError(
            f"The path cannot be cut into blocks, and its {rows:,} observed values are past the "
            f"limit of {MOST_ROWS:,} for a whole one. Either the noise cannot reach every entry of "
            "the state, or a noise-free `observe` depends on a parameter. Add noise to the "
            "diffusion or to the observations, or use fewer times."
        )
    (whole,) = partitions(model, pinned, model.count)
    dependent = _dependent_rows(whole, path)[:, 0]
    refused = {k: _unreachable(whole, rows) for k, rows in enumerate(dependent) if rows.any()}
    return Blocking(pinned, model.count, coupled, refused)


def _is_regular(model: ConditionedSDE, pinned: Tensor, length: int, path: PathState) -> bool:
    """Whether blocks of `length` have Jacobians of full rank, and let every unknown state move."""
    if length == 1 and not shows_every_state(model.series, pinned):
        return False
    return not any(_dependent_rows(each, path).any() for each in partitions(model, pinned, length))


def shows_every_state(series: Series, pinned: Tensor) -> bool:
    """Whether the data alone may serve as anchors."""
    return bool((series.exact[:, :-1].sum(-1) >= pinned.sum()).all())


def pinned_entries(model: ConditionedSDE) -> Tensor:
    """Which entries of the state need anchors: not those, like the time, that all paths share."""
    shared, shocks = model.split(probe_inputs(PROBES, model.input_dim, model.placement))
    theta, start = model.theta_and_state(shared)
    roots = model.roots.repeat_interleave(model.substeps).expand(PROBES, 1, -1)
    last, steps = model.loops.integrate(start, theta, roots, shocks.reshape(*roots.shape, -1))
    states = torch.cat([steps[:, 0, model.substeps :: model.substeps], last], dim=1).cpu()
    return (states != states[:1]).flatten(0, 1).any(0)


def _dependent_rows(partition: Partition, path: PathState) -> Tensor:
    """`(problem, block, m)`: the rows that follow from earlier ones at every finite probe."""
    bridges, position = Bridges.at(partition, path)
    jacobian = bridges.linearise(position)[1]
    gram = jacobian.diagonal().cpu()
    finite = gram.isfinite().flatten(2).all(-1, keepdim=True)
    scale = gram.diagonal(dim1=-2, dim2=-1).sqrt()
    gram = (gram / scale[..., None] / scale[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
    floor = INDEPENDENT[gram.dtype]
    ridge = floor / 100 * torch.eye(partition.width, dtype=gram.dtype, device="cpu")
    factor, failed_at = torch.linalg.cholesky_ex(gram + ridge)
    places = torch.arange(1, partition.width + 1, device="cpu")
    reached = (failed_at[..., None] == 0) | (places < failed_at[..., None])
    free = (factor.diagonal(dim1=-2, dim2=-1).square() > floor) & reached
    # A row with noise of its own is never dependent, however small that is.
    free = (free | (jacobian.noise != 0).cpu()) & finite
    problems = partition.model.problems
    return ~by_problem(free, problems).any(1) & by_problem(finite, problems).any(1)


def _unreachable(whole: Partition, is_dependent: Tensor) -> str:
    row = int(is_dependent.nonzero()[0, 0])
    time, entry = int(whole.when[0, row]), int(whole.entry[0, row])
    return (
        f"The noise cannot reach a noise-free observation: entry {entry} of `x` at times[{time}] = "
        f"{whole.model.times[time]:g} is fixed by the model and the observations before it. Use "
        "more `substeps` if the noise arrives through the drift, add noise to `diffusion`, mark "
        "that value as missing, or pass a positive `noise` to `condition`."
    )


def choose_length(
    model: ConditionedSDE, blocking: Blocking, path: PathState, rng: torch.Generator
) -> int:
    """The shortest block length, by doubling, at which no parameter or state is held back much.

    Longer blocks cost more and bend more, so that is about the fastest.
    """
    length, count = blocking.shortest, model.count
    observed = model.series.observed_count
    state = rng.get_state()
    if length in (1, count):
        return length
    if blocking.coupled and observed <= MOST_ROWS // 8:
        return count

    def variances(length: int) -> Tensor:
        rng.set_state(state)  # The same directions for each, so that chance cancels.
        partition = partitions(model, blocking.pinned, length)[0]
        return by_problem(_variances(partition, path, rng), model.problems).mean(1)

    left = variances(length)
    while 2 * length * observed <= WIDEST * count:
        enough = ENOUGH_IF_NARROW if 2 * length * observed <= NARROW * count else ENOUGH_VARIANCE
        if not (left < enough * (more := variances(2 * length))).any():
            break
        length, left = 2 * length, more
        if 2 * length > count:
            return count
    return length


def check_length(model: ConditionedSDE, blocking: Blocking, path: PathState, length: int) -> None:
    """Refuse a user's `length` whose blocks would be too large, or would hold something still."""
    if (rows := model.series.observed_count * length // model.count) > MOST_ROWS:
        raise ModelError(
            f"A block would hold {rows:,} observed values, past the limit of {MOST_ROWS:,}. "
            "Pass a smaller `block_length`, or leave it out."
        )
    if length < model.count and (
        blocking.shortest == model.count or not _is_regular(model, blocking.pinned, length, path)
    ):
        raise ModelError(
            f"With `block_length={length}`, the states that join the blocks could never move, "
            f"or would hold a parameter still. Leave it out, or pass {blocking.shortest}."
        )


def _variances(partition: Partition, path: PathState, rng: torch.Generator) -> Tensor:
    """The variance on the tangent space of each shared input and state entry, `(chain, k + X)`."""
    bridges, position = Bridges.at(partition, path)
    geometry = bridges.geometry(position)
    states = bridges.path(position).states
    nudge = torch.finfo(position.dtype).eps ** 0.45
    chains, shared = path.shared.shape

    def drawn() -> Tensor:
        # No partition's position is longer than this.
        most = shared + 2 * (path.shocks[0].numel() + path.states[0].numel())
        most += 2 * path.states.shape[1] * partition.entries
        return normal((chains, most), position.dtype, rng)[:, : position.shape[1]]

    def squares(direction: Tensor) -> Tensor:
        change = (bridges.path(position + nudge * direction).states - states) / nudge
        return torch.cat([direction[:, :shared].square(), change.square().mean(1)], dim=1)

    free = squares(drawn())
    repeats = max(4, min(32, DIRECTIONS // chains))
    found = torch.stack([squares(geometry.tangent(drawn())) for _ in range(repeats)]).mean(0)
    # A state that the data fix has only rounding for a variance.
    return found.where(found > nudge**1.3 * free, 0.0)
