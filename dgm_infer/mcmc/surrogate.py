"""A cheap stand-in for an energy, fitted to its gradients by least squares.

It is a quadratic plus one layer of random softplus features (Zhang, Shahbaba & Zhao 2017). The
features' slopes are bounded, so far from the fitted points the quadratic pulls a chain back.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dgm_infer.batch import by_problem
from dgm_infer.mcmc.leapfrog import InputPoint
from dgm_infer.randomness import normal

SHARPNESS, OFFSET = 1.5, 2.0  # The sd of a feature's argument over the points, and of its centre.
RIDGE = 1e-5
LEAST_CURVATURE = 0.1  # Of the quadratic, as a share of that of a Gaussian as wide as the points.


class Surrogate(NamedTuple):
    """Each problem's `u·(u A / 2 + b) + softplus(u W + c)·a`, where `u = x - centre`."""

    centre: Tensor  # (problem, 1, d)
    curvature: Tensor  # A, (problem, d, d)
    slope: Tensor  # b, (problem, 1, d)
    directions: Tensor  # W, (problem, d, features)
    offsets: Tensor  # c, (problem, 1, features)
    heights: Tensor  # a, (problem, 1, features)


def surrogate_point(position: Tensor, tables: Any) -> InputPoint:
    """The energy and gradient at `position` `(problem × chain, d)` under a `Surrogate`'s tables."""
    centre, curvature, slope, directions, offsets, heights = tables
    shift = by_problem(position, len(centre)) - centre
    linear = torch.baddbmm(slope, shift, curvature)
    arguments = torch.baddbmm(offsets, shift, directions)
    energy = (shift * (linear + slope)).sum(-1) / 2 + (softplus(arguments) * heights).sum(-1)
    gradient = torch.baddbmm(linear, arguments.sigmoid() * heights, directions.mT)
    return InputPoint(position, energy.flatten(), gradient.flatten(0, 1))


def fit_surrogate(
    positions: Tensor, gradients: Tensor, features: int, rng: torch.Generator
) -> Surrogate:
    """One problem's tables, without the problem axis, from CPU float64 points `(n, d)`."""
    count, size = positions.shape
    centre = positions.mean(0, keepdim=True)
    variances, axes = torch.linalg.eigh((positions - centre).T.cov().view(size, size))
    widths = variances.clamp(min=1e-24 * variances[-1]).sqrt()
    whitening = axes / widths
    points, gradients = (positions - centre) @ whitening, gradients @ (axes * widths)

    slope = gradients.mean(0, keepdim=True)
    regression = points.T @ (gradients - slope) / count
    values, vectors = torch.linalg.eigh((regression + regression.T) / 2)
    curvature = vectors * values.clamp(min=LEAST_CURVATURE) @ vectors.T
    residuals = gradients - slope - points @ curvature

    # Half of the features face the ways in which the quadratic errs, and half face any way.
    noise = normal((features, size + 1), torch.float32, rng).cpu().double()
    errors = residuals[torch.linspace(0, count - 1, features, device="cpu").long()]
    directions = torch.cat([noise[::2, 1:], errors[1::2] + 1e-9 * noise[1::2, 1:]])
    directions = SHARPNESS * directions / directions.norm(dim=1, keepdim=True)
    offsets = OFFSET * noise[:, 0]
    slopes = torch.addmm(offsets, points, directions.T).sigmoid()
    gram = (slopes.T @ slopes) * (directions @ directions.T)
    gram.diagonal().add_(RIDGE * count)
    moments = (slopes * (residuals @ directions.T)).sum(0)
    heights = torch.cholesky_solve(moments[:, None], torch.linalg.cholesky(gram)).T
    return Surrogate(
        centre,
        whitening @ curvature @ whitening.T,
        slope @ whitening.T,
        whitening @ directions.T,
        offsets[None],
        heights,
    )
