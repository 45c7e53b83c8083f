"""A change of variable from the whole real line, `y`, to a density's support, `x`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tails import sign, widened_gap


class Coordinate(NamedTuple):
    """`y` is zero at `centre`, and logarithmic far from it and near a finite bound.

    That makes power laws straight. `spread` is the unit of `y` if neither bound is finite.
    """

    low: float
    high: float
    centre: float
    spread: float

    @property
    def kind(self) -> tuple[bool, bool]:
        """Whether `low` is finite, and whether `high` is."""
        return bool(np.isfinite(self.low)), bool(np.isfinite(self.high))

    def to_x(self, y: Array) -> Array:
        parameters = torch.tensor(self, dtype=torch.float64, device="cpu")
        return FORMULAS[self.kind](torch.from_numpy(y), *parameters).numpy()

    def to_y(self, x: Array) -> Array:
        if not any(self.kind):
            return np.arcsinh((x - self.centre) / self.spread)
        y = np.zeros_like(x)
        for bound, side in ((self.low, 1), (self.high, -1)):
            if np.isfinite(bound):
                y += side * np.log((x - bound) / (self.centre - bound))
        return y

    def log_jacobian(self, y: Array) -> Array:
        """log dx/dy, less a constant."""
        if all(self.kind):
            logit = y + np.log((self.centre - self.low) / (self.high - self.centre))
            return -np.logaddexp(0, logit) - np.logaddexp(0, -logit)
        if any(self.kind):
            return y if self.kind[0] else -y
        return np.logaddexp(y, -y)


def _unbounded(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return centre + spread * y.sinh()


def _bounded_below(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    # Measured from the bound or from the centre, whichever is nearer, to keep every digit.
    span = centre - low
    from_bound = low + widened_gap(low, span * y.clamp(max=0).exp())
    return torch.where(y < -0.7, from_bound, centre + span * y.expm1())


def _bounded_above(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return -_bounded_below(-y, -high, -low, -centre, spread)


def _bounded(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    side, bound = sign(y), torch.where(y < 0, low, high)
    span = (bound - centre).abs()
    ratio = span / (torch.where(y < 0, high, low) - centre).abs()
    decay = (-y * side).exp()
    unit = span / (1 + ratio * decay)
    travelled, left = -unit * (-y * side).expm1(), unit * (1 + ratio) * decay
    from_bound = bound - side * widened_gap(bound, left)
    return torch.where(left < travelled, from_bound, centre + side * travelled)


# For each `Coordinate.kind`, `x` as a function of `y` and the coordinate's fields.
FORMULAS = {
    (False, False): _unbounded,
    (True, False): _bounded_below,
    (False, True): _bounded_above,
    (True, True): _bounded,
}
