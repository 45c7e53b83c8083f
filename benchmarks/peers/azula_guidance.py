"""Diffusion posterior sampling (DPS) and the twisted diffusion sampler (TDS), by azula."""

from collections.abc import Callable

import torch
from azula.denoise import Denoiser, DiracPosterior
from azula.guidance.dps import DPSSampler
from azula.guidance.tds import TDSSampler
from azula.noise import Schedule
from torch import Tensor

Residual = Callable[[Tensor], Tensor]  # From draws to their differences `(n, m)` from the data.


class Denoising(Denoiser):
    """A `function` from `(x, alpha, sigma)` to the mean of the data, under a `schedule`."""

    def __init__(self, function: Callable[..., Tensor], schedule: Schedule) -> None:
        super().__init__()
        self.function, self.schedule = function, schedule

    def forward(self, x_t: Tensor, t: Tensor) -> DiracPosterior:
        return DiracPosterior(self.function(x_t, *self.schedule(t)))


def dps(
    denoiser: Denoiser, residual: Residual, shape: tuple[int, ...], steps: int, zeta: float
) -> Tensor:
    """Independent draws `shape`, each guided by the norm of its own residual.

    Azula takes one norm over its whole batch, so it is handed the sum of the draws' norms.
    """

    def total(x: Tensor) -> Tensor:
        return residual(x).norm(dim=1).sum()

    sampler = DPSSampler(denoiser, torch.zeros(()), total, zeta, steps=steps, silent=True)
    return sampler(sampler.init(shape))


def tds(
    denoiser: Denoiser,
    residual: Residual,
    noise: float,
    shape: tuple[int, ...],
    steps: int,
    variance: float,
) -> Tensor:
    """The particles `shape`. The twist allows for denoising data of this `variance`."""

    def twist(x: Tensor, ratio: Tensor) -> Tensor:
        spread = noise**2 + 1 / (1 / variance + 1 / ratio**2)
        return -residual(x).square().sum(1) / (2 * spread)

    sampler = TDSSampler(denoiser, twist, steps=steps, silent=True)
    return sampler(sampler.init(shape))
