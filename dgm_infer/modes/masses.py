"""The masses of modes: by bridge sampling, or from replicates of the annealing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.modes.mixture import Gaussians
from dgm_infer.randomness import normal
from dgm_infer.targets.base import Target, half_square

ITERATIONS = 40


class Masses(NamedTuple):
    """Estimates `(mode,)` of each mode's log mass, less `d log(2π) / 2`.

    Attributes:
        overlap: Of each mode with its Gaussian, from 0 to 1.
        lower, upper: What importance sampling gives from either side, which errs that way.
    """

    estimate: Tensor
    variance: Tensor
    overlap: Tensor
    lower: Tensor
    upper: Tensor


def bridged(target: Target, fits: Gaussians, members: Tensor, rng: torch.Generator) -> Masses:
    """Bridge sampling (Meng & Wong 1996) between one problem's modes and their Gaussian `fits`.

    `members` `(mode, n, d)` are draws of each mode, to which the Gaussians were not fitted.
    """
    modes, count, _ = members.shape
    white = normal(members.shape, target.placement.dtype, rng).cpu().double()
    points = torch.cat([members, fits.means[:, None] + white @ fits.roots], dim=1)
    white = (points - fits.means[:, None]) @ fits.whiteners
    flat = points.flatten(0, 1)
    energies = target.evaluate(type(target).energy, target.placement.put(flat)).cpu().double()
    shares = Gaussians(*(each[None] for each in fits)).log_shares(flat).view(modes, -1, modes)
    ratios = shares.diagonal(dim1=0, dim2=2).T - energies.view(modes, -1) + half_square(white)
    ratios = ratios.where(ratios.isfinite(), -1e100) + fits.log_determinants[:, None]
    own, drawn = ratios.split(count, dim=1)
    lower = drawn.logsumexp(1) - math.log(count)
    upper = own.quantile(0.9, dim=1)
    low, high = lower.minimum(upper).maximum(upper - 1e4) - 10, lower.maximum(upper) + 10
    for _ in range(ITERATIONS):
        middle = (low + high) / 2
        overlap = 2 * (drawn - middle[:, None]).sigmoid().mean(1)
        is_low = overlap > 2 * (middle[:, None] - own).sigmoid().mean(1)
        low, high = middle.where(is_low, low), high.where(is_low, middle)
    variance = 2 / count * (1 / overlap.clamp(1e-3, 0.98) - 1)
    return Masses(middle, variance, overlap, lower, upper)


def weight_errors(weights: Tensor, variances: Tensor) -> Tensor:
    """The standard errors of `weights`, from the independent `variances` of their log masses."""
    terms = weights.square() * variances
    return weights * (terms.sum() - terms + (1 - weights).square() * variances).sqrt()


def pooled(log_evidences: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Weights and their standard errors, from each replicate's evidence and its `shares`."""
    count, credit = len(shares), log_evidences.softmax(0)[:, None]
    weights = (credit * shares).sum(0)
    # The jackknife, since one replicate may have most of the evidence.
    others = log_evidences.expand(count, -1).clone().fill_diagonal_(-torch.inf).softmax(1) @ shares
    return weights, (others.var(0, correction=0) * (count - 1)).sqrt()
