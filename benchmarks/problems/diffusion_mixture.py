"""A diffusion of 25 unit Gaussians with a known score, given one noisy linear measurement.

The mixture is that of Cardoso and others (2024), with equal weights.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import dgm_infer as dgm

# Twice DDPM's betas, at whose last timestep the far components could still be told apart.
BETAS = torch.linspace(1e-4, 0.04, 1000, dtype=torch.float64)


class Mixture(nn.Module):
    """Has the means `(8i, 8j, 8i, 8j, …)` in `size` dimensions, for i and j from -2 to 2."""

    def __init__(self, size: int) -> None:
        super().__init__()
        grid = 8 * torch.arange(-2.0, 3.0)
        self.means = nn.Buffer(torch.cartesian_prod(grid, grid).repeat(1, size // 2))
        self.alphas = nn.Buffer((1 - BETAS).cumprod(0).sqrt().float())

    def denoised(self, x: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        """The mean of the data, given `x = alpha data + sigma noise`."""
        variance = alpha * alpha + sigma * sigma
        logits = (x @ self.means.T - alpha * self.means.square().sum(1) / 2) * (alpha / variance)
        return (alpha * x + sigma * sigma * (logits.softmax(-1) @ self.means)) / variance

    def forward(self, x: Tensor, timesteps: Tensor) -> Tensor:
        alpha = self.alphas[timesteps][:, None]
        return self.denoised(x, alpha, (1 - alpha * alpha).sqrt())

    def diffusion(self, steps: int) -> dgm.Diffusion:
        size = self.means.shape[1]
        return dgm.Diffusion(self, size, schedule=BETAS, steps=steps, predicts="sample")


class Measurement(NamedTuple):
    """`value = row · x + noise e`, for a unit `row` and a standard-normal `e`."""

    row: Tensor
    noise: float
    value: Tensor

    @classmethod
    def of(cls, mixture: Mixture, rng: torch.Generator) -> "Measurement":
        """A random direction, a noise from 0.1 to 1, and the value for a draw of `mixture`."""
        row, offset = torch.randn(2, mixture.means.shape[1], generator=rng)
        row = row / row.norm()
        noise = 0.1 + 0.9 * float(torch.rand((), generator=rng))
        truth = mixture.means[torch.randint(25, (), generator=rng)] + offset
        return cls(row, noise, row @ truth + noise * torch.randn((), generator=rng))

    def residual(self, x: Tensor) -> Tensor:
        return (x @ self.row - self.value)[:, None]

    def exact_draws(self, mixture: Mixture, count: int, rng: torch.Generator) -> Tensor:
        """Independent draws from the mixture's own posterior."""
        variance = 1 + self.noise**2
        weights = (-((mixture.means @ self.row - self.value) ** 2) / (2 * variance)).softmax(0)
        prior = mixture.means[torch.multinomial(weights, count, True, generator=rng)]
        prior = prior + torch.randn(prior.shape, generator=rng)
        measured = prior @ self.row + self.noise * torch.randn(count, generator=rng)
        return prior + (self.value - measured)[:, None] * self.row / variance

    def resampled(self, prior: Tensor, count: int, rng: torch.Generator) -> Tensor:
        """Draws from the posterior of any model, by importance sampling of its `prior` draws."""
        weights = (-(((prior @ self.row - self.value) / self.noise) ** 2) / 2).softmax(0)
        return prior[torch.multinomial(weights, count, True, generator=rng)]

    def given_to(self, model: dgm.Generator) -> Any:
        return dgm.condition(model, self.value, operator=lambda x: x @ self.row, noise=self.noise)
