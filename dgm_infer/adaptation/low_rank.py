"""A low-rank-plus-diagonal metric, for more inputs than a dense one can be fitted to.

For a Gaussian that the metric suits, the whitened gradient equals the whitened position. The axes
are the principal directions of their difference. Under the prior's own scale that difference is
the likelihood's gradient, so the inputs that the data leave alone add no noise, however many they
are (Zahm et al. 2022).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.adaptation.metric import geometric_mean
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.targets.base import MOST_AXES

MOST_POINTS, MOST_ENTRIES, FEWEST_POINTS = 1536, 2**22, 8  # To which the metric is fitted.
LEAST_MISMATCH = 0.1  # Along an axis, as that of a variance which is off by a factor of 1.4.
PRIOR_POINTS = 1e-6  # The weight of the diagonal metric in the fit along the axes.


class _Candidate(NamedTuple):
    """A diagonal `(d,)` and `axes` `(k, d)`, with the mismatch that they leave at unseen points."""

    mismatch: float
    diagonal: Tensor
    axes: Tensor


def fit_low_rank(
    positions: Tensor, gradients: Tensor, previous: Tensor, ranks: ProcessGroup = ALONE
) -> dict[str, Tensor]:
    """The `scale`, `axes` and `stretches` of `Leapfrog`, from points `(problem, time, chain, d)`.

    A problem whose points are degenerate gets its `previous` scale `(problem, d)`, and no axes.
    """
    chains, size = positions.shape[2:]
    most = max(FEWEST_POINTS, min(MOST_POINTS, MOST_ENTRIES // size) // ranks.size)
    some = slice(None), slice(-max(1, most // chains), None), slice(None, None, -(-chains // most))
    own = torch.stack([positions[some], gradients[some]], dim=1).cpu().transpose(2, 3).flatten(2, 3)
    points = torch.cat(ranks.exchange(own), dim=2)
    fits = [_fitted(*pair) for pair in zip(points, previous.cpu().double(), strict=True)]
    rank = max(len(axes) for _, axes, _ in fits)
    tables = {
        "scale": [diagonal for diagonal, _, _ in fits],
        "axes": [pad(axes, (0, 0, 0, rank - len(axes))) for _, axes, _ in fits],
        "stretches": [pad(each, (0, rank - len(each)), value=1.0) for _, _, each in fits],
    }
    return {
        k: torch.stack(rows).to(previous.dtype).to(previous.device) for k, rows in tables.items()
    }


def _fitted(points: Tensor, previous: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One problem's diagonal, axes and stretches, from positions and gradients `(2, n, d)`.

    The first half of the chains proposes axes, under the prior's scale and under a fitted one. The
    second half chooses among them.
    """
    points = points[:, points.isfinite().all(2).all(0)].double()
    no_axes = points.new_zeros(0, len(previous)), points.new_zeros(0)
    if points.shape[1] < FEWEST_POINTS:
        return previous, *no_axes
    points = points - points.mean(1, keepdim=True)
    if (whole := _diagonal(points)) is None:
        return previous, *no_axes
    seen, unseen = points.tensor_split(2, dim=1)
    diagonals = [each for each in (torch.ones_like(whole), _diagonal(seen)) if each is not None]
    candidates = [_candidate(seen, unseen, each) for each in diagonals]
    best = min(candidates, key=lambda each: each.mismatch)
    if not len(best.axes):
        return (best.diagonal if best is candidates[0] else whole), *no_axes
    x, g = (each @ best.axes.T for each in _whitened(points, best.diagonal))
    ridge = PRIOR_POINTS * torch.eye(len(best.axes), dtype=x.dtype, device="cpu")
    mean = geometric_mean((x.T @ x + ridge)[None], (g.T @ g + ridge)[None])[0]
    variances, turns = torch.linalg.eigh(mean)
    return best.diagonal, turns.T @ best.axes, variances.clamp(min=1e-30).sqrt()


def _diagonal(points: Tensor) -> Tensor | None:
    x_squares, g_squares = points.square().sum(1)
    diagonal = (x_squares / g_squares) ** 0.25
    return diagonal if (diagonal.isfinite() & (diagonal > 0)).all() else None


def _whitened(points: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    return points[0] / diagonal, points[1] * diagonal


def _candidate(seen: Tensor, unseen: Tensor, diagonal: Tensor) -> _Candidate:
    """The mismatch is the Fisher divergence from a standard normal, given the best stretches."""
    differences = torch.sub(*_whitened(seen, diagonal))
    squares, weights = torch.linalg.eigh(differences @ differences.T)
    is_spanned = squares > max(LEAST_MISMATCH * len(squares) / 4, 1e-13 * float(squares[-1]))
    axes = (weights[:, is_spanned] / squares[is_spanned].sqrt()).T[-MOST_AXES:] @ differences
    x, g = _whitened(unseen, diagonal)
    whole = (x - g).square().sum(1).mean()
    x, g = x @ axes.T, g @ axes.T
    along = (x - g).square().mean(0)
    stretched = 2 * ((x.square().mean(0) * g.square().mean(0)).sqrt() - (x * g).mean(0))
    is_kept = along - stretched > LEAST_MISMATCH
    return _Candidate(float(whole - (along - stretched)[is_kept].sum()), diagonal, axes[is_kept])
