"""Gamma and symmetric beta quantiles as smooth functions of both the input and the shape.

They serve priors whose shape depends on other inputs. Each is a bicubic spline, scaled so that it
tends to a limit for very small and for very large shapes.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dgm_infer.priors.tables.gamma_beta import LogGamma, LogitBeta
from dgm_infer.priors.tables.quantile_table import Array

SPACING, MARGIN = 1 / 8, 16  # Of the grid; and its points past each end, where a spline is poor.
INPUTS, LOG_SHAPES = (-12.0, 12.0), (-9.0, 14.0)


def _spread(shape: Any) -> Any:
    return (shape + 1) ** 0.5 / shape


def _fitted(quantiles: Callable[[Array, Array], Array]) -> Array:
    u, log_shape = (
        np.arange(-MARGIN, round((high - low) / SPACING) + 1 + MARGIN) * SPACING + low
        for low, high in (INPUTS, LOG_SHAPES)
    )
    u, shape = np.broadcast_arrays(u[:, None], np.exp(log_shape))
    with np.errstate(all="ignore"):
        return ndimage.spline_filter(quantiles(u, shape) / _spread(shape), mode="nearest")


@cache
def gamma_surface() -> Array:
    """The coefficients that `log_gamma` takes."""
    return _fitted(lambda u, shape: LogGamma(shape).quantile(u) - np.log1p(shape))


@cache
def beta_surface() -> Array:
    """The coefficients that `logit_beta` takes."""
    return _fitted(lambda u, shape: LogitBeta(shape, shape).quantile(u))


def log_gamma(u: Tensor, shape: Tensor, surface: Tensor) -> Tensor:
    """The logarithm of the quantile at Φ(u) of a Gamma(`shape`, 1)."""
    return shape.log1p() + _evaluated(u, shape, surface)


def logit_beta(u: Tensor, shape: Tensor, surface: Tensor) -> Tensor:
    """The logit of the quantile at Φ(u) of a Beta(`shape`, `shape`)."""
    return _evaluated(u, shape, surface)


def _evaluated(u: Tensor, shape: Tensor, surface: Tensor) -> Tensor:
    near = u.clamp(*INPUTS)
    rows, by_row = _stencil(near - INPUTS[0])
    columns, by_column = _stencil(shape.log().clamp(*LOG_SHAPES) - LOG_SHAPES[0])
    around = surface.flatten()[rows[..., None] * surface.shape[1] + columns[..., None, :]]
    value = ((around * by_column[..., None, :]).sum(-1) * by_row).sum(-1)
    return (value + (u - near)) * _spread(shape)


def _stencil(offset: Tensor) -> tuple[Tensor, Tensor]:
    """The four grid points around each `offset`, and their cubic B-spline weights."""
    place = offset / SPACING
    first = place.detach().nan_to_num().floor()
    t = place - first
    s = 1 - t
    weights = [s * s * s, 4 - t * t * (6 - 3 * t), 4 - s * s * (6 - 3 * s), t * t * t]
    points = torch.arange(MARGIN - 1, MARGIN + 3, device=offset.device)
    return first.long()[..., None] + points, torch.stack(weights, dim=-1) / 6
