"""Which blocks an SDE's noise can fill, found from the rank of their Jacobians on trial paths.

Anchors add constraints. A block whose own shocks cannot meet them all would hold the parameters
still, so the blocks are lengthened, and in the end the path is left whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE, Series
from dgm_infer.sde.blocks.constraints import BlockConstraints, partitions

PROBES = 3
LENGTHS = (1, 2, 4, 8, 16)
MOST_ROWS = 2048  # In one block, whose cost is their cube.
# The least share of a row's variance that the rows before it must leave unexplained.
INDEPENDENT = {torch.float64: 1e-10, torch.float32: 1e-5}


class Blocking(NamedTuple):
    """What the probe found.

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


def find_blocking(
    model: ConditionedSDE, series: Series, pinned: Tensor, path: PathState
) -> Blocking:
    """`path` should be near the data: where a prior draw explodes, all its rows look alike."""
    by_theta = model.seen(path.shared, path.states)[2]
    depends = (by_theta.nan_to_num() != 0).any(-1).any(0).cpu()
    coupled = bool((depends & series.known).any())
    if not (depends & series.exact).any():
        for length in LENGTHS:
            if length < model.count and fits(model, series, pinned, length, path):
                return Blocking(pinned, length, coupled, {})
    if (rows := int(series.known.any(0).sum())) > MOST_ROWS:
        raise ModelError(
            f"The path cannot be cut into blocks, and its {rows:,} observed values are past the "
            f"limit of {MOST_ROWS:,} for a whole one. Either the noise cannot reach every entry of "
            "the state, or a noise-free `observe` depends on a parameter. Add noise to the "
            "diffusion or to the observations, or use fewer times."
        )
    (whole,) = partitions(model, series, pinned, model.count)
    repeats = _repeated_rows(whole, path)[:, 0]
    refused = {
        k: _unreachable(model, whole, int(rows.nonzero()[0, 0]))
        for k, rows in enumerate(repeats)
        if rows.any()
    }
    return Blocking(pinned, model.count, coupled, refused)


def fits(
    model: ConditionedSDE, series: Series, pinned: Tensor, length: int, path: PathState
) -> bool:
    """Whether blocks of `length` are regular, and let every unknown state move."""
    if length == 1 and not shows_every_state(series, pinned):
        return False
    cuts = partitions(model, series, pinned, length)
    return not any(_repeated_rows(each, path).any() for each in cuts)


def shows_every_state(series: Series, pinned: Tensor) -> bool:
    """Whether the data alone may serve as anchors."""
    return bool((series.exact[:, :-1].sum(-1) >= pinned.sum()).all())


def varying(model: ConditionedSDE) -> Tensor:
    """For each entry of the state: false if, like the time, it is the same on every path."""
    inputs = probe_inputs(PROBES, model.input_dim, model.placement)
    states = model.states(*model.split(inputs)).cpu()
    return (states != states[:1]).flatten(0, 1).any(0)


def _repeated_rows(blocks: BlockConstraints, path: PathState) -> Tensor:
    """`(problem, block, m)`: the rows that follow from earlier ones at every finite probe."""
    bridges, position = Bridges.at(blocks, path)
    jacobian = bridges.linearise(position)[1]
    gram = jacobian.diagonal().cpu()
    finite = gram.isfinite().flatten(2).all(-1, keepdim=True)
    scale = gram.diagonal(dim1=-2, dim2=-1).sqrt()
    gram = (gram / scale[..., None] / scale[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
    floor = INDEPENDENT[gram.dtype]
    ridge = floor / 100 * torch.eye(blocks.partition.width, dtype=gram.dtype, device="cpu")
    factor, failed_at = torch.linalg.cholesky_ex(gram + ridge)
    places = torch.arange(1, blocks.partition.width + 1, device="cpu")
    reached = (failed_at[..., None] == 0) | (places < failed_at[..., None])
    free = (factor.diagonal(dim1=-2, dim2=-1).square() > floor) & reached
    # A row with noise of its own is never a repeat, however small that is.
    free = (free | (jacobian.noise != 0).cpu()) & finite
    problems = len(blocks.partition.rows.values)
    return ~by_problem(free, problems).any(1) & by_problem(finite, problems).any(1)


def _unreachable(model: ConditionedSDE, whole: BlockConstraints, row: int) -> str:
    time, entry = int(whole.partition.when[0, row]), int(whole.partition.entry[0, row])
    return (
        f"The noise cannot reach a noise-free observation: entry {entry} of `x` at times[{time}] = "
        f"{model.times[time]:g} is fixed by the model and the observations before it. Use more "
        "`substeps` if the noise arrives through the drift, add noise to `diffusion`, mark that "
        "value as missing, or pass a positive `noise` to `condition`."
    )
