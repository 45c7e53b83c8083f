"""A coordinate on the whole real line, for a density's support, with its centre at zero."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgm_infer.priors.tables.quantile_table import Array
from dgm_infer.priors.tails import away_from, sign


class Coordinate(NamedTuple):
    """It is logarithmic far from `centre` and near a finite bound, so power laws are straight.

    Attributes:
        spread: The unit of the coordinate, if neither bound is finite.
    """

    low: float
    high: float
    centre: float
    spread: float

    @property
    def kind(self) -> tuple[bool, bool]:
        """Which bounds are finite."""
        return bool(np.isfinite(self.low)), bool(np.isfinite(self.high))

    def values(self, y: Array) -> Array:
        parameters = torch.tensor(self, dtype=torch.float64, device="cpu")
        return FORMULAS[self.kind](torch.from_numpy(y), *parameters).numpy()

    def of(self, x: Array) -> Array:
        """The inverse of `values`."""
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


def _line(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return centre + spread * y.sinh()


def _above(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    # Measured from the bound or from the centre, whichever is nearer, to keep every digit.
    reach = centre - low
    from_bound = low + away_from(low, reach * y.clamp(max=0).exp())
    return torch.where(y < -0.7, from_bound, centre + reach * y.expm1())


def _below(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    return -_above(-y, -high, -low, -centre, spread)


def _between(y: Tensor, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    side, bound = sign(y), torch.where(y < 0, low, high)
    reach = (bound - centre).abs()
    ratio, decay = reach / (torch.where(y < 0, high, low) - centre).abs(), (-y * side).exp()
    unit = reach / (1 + ratio * decay)
    travelled, left = -unit * (-y * side).expm1(), unit * (1 + ratio) * decay
    from_bound = bound - side * away_from(bound, left)
    return torch.where(left < travelled, from_bound, centre + side * travelled)


# From the coordinate and the fields of a `Coordinate`, by its kind.
FORMULAS = {
    (False, False): _line,
    (True, False): _above,
    (False, True): _below,
    (True, True): _between,
}
