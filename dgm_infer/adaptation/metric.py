"""The metric of `HMC`, from positions and gradients across chains."""

import torch
from torch import Tensor

from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.targets.base import LARGEST_DENSE_METRIC

# The ratios of variance to inverse metric between which a direction is widened. Sampling error can
# explain less, and more suggests separate modes.
WIDE, WIDEST = 2.0, 16.0
UNEVEN = 4.0  # The ratio of the largest scale to the smallest from which a mass repays its cost.


def fit_scale(
    positions: Tensor,
    gradients: Tensor,
    previous: Tensor,
    ranks: ProcessGroup = ALONE,
    widens: bool = False,
) -> Tensor:
    """A symmetric root of each inverse metric, from draws and gradients `(problem, n, d)`.

    The inverse metric is the matrix geometric mean of the draws' covariance and the inverse of the
    gradients' covariance. For a Gaussian both equal the posterior covariance, and their sampling
    errors cancel. Otherwise it lies between the posterior's width and its curvature. The result
    is `(problem, d, d)`, or `(problem, d)` with too few draws or too many dimensions. A problem
    whose draws are degenerate keeps `previous`.

    Along a curved valley the draws are far wider than that mean, and set the length of every
    trajectory. If it `widens`, a dense metric goes about halfway on to their covariance there.
    """
    count = int(ranks.total(torch.tensor(positions.shape[1], device="cpu")))
    size = positions.shape[2]
    dense = size <= LARGEST_DENSE_METRIC and count >= 2 * size
    if count < 4:
        return previous
    # On the CPU, because not every device has float64, and this is rare and small.
    finite = gradients.isfinite().all(-1, keepdim=True).cpu()
    x, g = (_centred(values.cpu().double(), finite, ranks) for values in (positions, gradients))
    x_squares, g_squares = (ranks.total(each.square().sum(1, keepdim=True)) for each in (x, g))
    scale = (x_squares / g_squares) ** 0.25
    if previous.ndim == 3 and not dense:  # Only now, so that every rank has made the same sums.
        return previous
    usable = (scale.isfinite() & (scale > 0)).all(-1)[:, 0]
    fitted = (previous.diag_embed() if dense and previous.ndim == 2 else previous).clone()
    x, g, scale = x[usable], g[usable], scale[usable]
    if dense:
        mean = geometric_mean(_moment(x / scale, ranks), _moment(g * scale, ranks))
        (scale,) = _powers(scale.mT * mean * scale, 0.5)
        if widens:  # Under this metric the gradients and the draws have the same covariance.
            variances, axes = torch.linalg.eigh(_moment(g @ scale, ranks) / count)
            factor = scale @ axes * (variances[:, None].clamp(WIDE, WIDEST) / WIDE) ** 0.25
            (scale,) = _powers(factor @ factor.mT, 0.5)
    fitted[usable.to(fitted.device)] = (scale if dense else scale[:, 0]).to(fitted)
    return fitted


def geometric_mean(of_positions: Tensor, of_gradients: Tensor) -> Tensor:
    """The mean of the first covariances `(problem, d, d)` and the inverses of the second."""
    root, inverse_root = _powers(of_gradients, 0.5, -0.5)
    (middle,) = _powers(root @ of_positions @ root, 0.5)
    return inverse_root @ middle @ inverse_root


def _centred(values: Tensor, finite: Tensor, ranks: ProcessGroup) -> Tensor:
    total = ranks.total(values.where(finite, 0.0).sum(1, keepdim=True))
    mean = total / ranks.total(finite.sum(1, keepdim=True))
    return (values - mean).where(finite, 0.0)


def _moment(centred: Tensor, ranks: ProcessGroup) -> Tensor:
    # Not divided by the count, which cancels. The same ridge on both sides leaves
    # unexplored directions at the diagonal estimate.
    moment = ranks.total(centred.mT @ centred)
    return moment + (1e-7 * moment.diagonal(dim1=1, dim2=2)).diag_embed()


def _powers(matrices: Tensor, *exponents: float) -> list[Tensor]:
    values, vectors = torch.linalg.eigh(matrices)
    values = values.clamp(min=1e-16 * values[:, -1:])[:, None]
    return [vectors * values.pow(exponent) @ vectors.mT for exponent in exponents]


def uneven_scale(moves: Tensor, changes: Tensor, spread: Tensor) -> Tensor | None:
    """A diagonal scale `(1, d)` on a manifold, unless it would be too even to repay its cost.

    `moves` and `changes` are the squares of the chains' moves, and of the changes in their tangent
    gradients, summed. Unlike a variance, their ratio is not inflated by separate modes. Where the
    density is flat the manifold's size limits the step, and `spread` stands for that.
    """
    scale = (moves / changes) ** 0.25
    scale = scale.where(moves > 1e-12 * moves.max(), torch.nan)
    middle = scale.where(scale.isfinite(), torch.nan).nanmedian()
    scale = scale.where(~scale.isnan(), middle).minimum(spread.maximum(middle))
    return scale[None] if scale.max() > UNEVEN * scale.min() > 0 else None
