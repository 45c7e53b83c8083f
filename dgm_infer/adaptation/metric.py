"""The metric of `HMC`, from positions and gradients across chains."""

import torch
from torch import Tensor

LARGEST_DENSE = 512


def fit_scale(positions: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """A symmetric root of the inverse metric, from draws and gradients `(n, d)`.

    The inverse metric is the matrix geometric mean of the draws' covariance and the inverse of the
    gradients' covariance. For a Gaussian both equal the posterior covariance, and their sampling
    errors cancel. Otherwise it lies between the posterior's width and its curvature. The result
    is `(d, d)`; `(d,)` with too few draws or too many dimensions; or `previous` if degenerate.
    """
    finite = gradients.isfinite().all(-1)
    # On the CPU, because not every device has float64, and this is rare and small.
    x, g = (values[finite].cpu().double() for values in (positions, gradients))
    count, size = x.shape
    if count < 4:
        return previous
    x, g = x - x.mean(0), g - g.mean(0)
    scale = (x.norm(dim=0) / g.norm(dim=0)).sqrt()
    if not (scale.isfinite() & (scale > 0)).all():
        return previous
    if size <= LARGEST_DENSE and count >= 2 * size:
        x, g = x / scale, g * scale
        root = _power(_moment(g), 0.5)
        inverse_root = torch.linalg.inv(root)
        mean = inverse_root @ _power(root @ _moment(x) @ root, 0.5) @ inverse_root
        scale = _power(scale[:, None] * mean * scale, 0.5)
    return scale.to(previous)


def _moment(centred: Tensor) -> Tensor:
    # The same ridge on both sides leaves unexplored directions at the diagonal estimate.
    moment = centred.T @ centred / len(centred)
    return moment + torch.diag(1e-7 * moment.diagonal())


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-16 * values[-1]).pow(exponent) @ vectors.T
