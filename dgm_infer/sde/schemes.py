"""One step of an Itô equation `dx = a(x) dt + B(x) dW`, for one state (Kloeden & Platen 1992).

`x` is `(state,)`, `B(x)` is `(state, noise)`, `root` is the square root of the time step, and
`shocks` are standard normals, which scale to the Wiener increments. Derivatives are in reverse
mode, which every trainable model has.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.func import jacrev

Field = Callable[[Tensor], Tensor]


def euler(drift: Field, diffusion: Field, x: Tensor, shocks: Tensor, root: Tensor) -> Tensor:
    """Euler–Maruyama. Its strong order is 1/2, or 1 for additive noise."""
    return x + root * root * drift(x) + root * (diffusion(x) @ shocks)


def milstein(drift: Field, diffusion: Field, x: Tensor, shocks: Tensor, root: Tensor) -> Tensor:
    """Strong order 1 for commutative noise, whose Lévy areas cancel."""
    terms = noise_products(diffusion, x)
    correction = terms @ shocks @ shocks - terms.diagonal(dim1=1, dim2=2).sum(-1)
    return euler(drift, diffusion, x, shocks, root) + root * root / 2 * correction


def noise_products(diffusion: Field, x: Tensor) -> Tensor:
    """`(state, j, k)`: the derivative of column `j` of `B` along column `k`."""
    return jacrev(diffusion)(x) @ diffusion(x)


def taylor(drift: Field, diffusion: Field, x: Tensor, shocks: Tensor, root: Tensor) -> Tensor:
    """Strong order 1.5 for additive noise. The second half of `shocks` gives `∫ W dt`.

    It is equation 23 of Graham, Thiery & Beskos (2022), with the term in the drift's curvature
    that vanishes for their model.
    """
    first, second = shocks.chunk(2)
    mean, matrix = drift(x), diffusion(x)
    step = root * root
    curvature = (jacrev(jacrev(drift))(x) * (matrix @ matrix.T)).sum((1, 2))
    area = root * step / 2 * (first + second / math.sqrt(3))
    drift_change = jacrev(drift)(x) @ (step * step / 2 * mean + matrix @ area)
    return x + step * mean + root * (matrix @ first) + drift_change + step * step / 4 * curvature


def runge_kutta(drift: Field, diffusion: Field, x: Tensor, shocks: Tensor, root: Tensor) -> Tensor:
    """The classical fourth-order method, for an equation without noise."""
    step = root * root
    first = drift(x)
    second = drift(x + step / 2 * first)
    third = drift(x + step / 2 * second)
    fourth = drift(x + step * third)
    return x + step / 6 * (first + 2 * (second + third) + fourth)


class Scheme(NamedTuple):
    """A solver's step, and how many shocks it takes for each Wiener process."""

    step: Callable[[Field, Field, Tensor, Tensor, Tensor], Tensor]
    shocks: int


SCHEMES = {
    "euler": Scheme(euler, 1),
    "milstein": Scheme(milstein, 1),
    "taylor1.5": Scheme(taylor, 2),
    "rk4": Scheme(runge_kutta, 0),
}
