"""Gradients for an effective sample as the inputs grow, when the data inform 20 directions.

It exits with 1 if some size needs over twice the gradients of the smallest.
"""

from statistics import mean

import torch
from arviz_stats.base import array_stats
from torch import Tensor

import dgm_infer as dgm
from benchmarks.measurement import DEVICE

SIZES, DIRECTIONS, NOISE = (100, 1000, 10_000), 20, 0.1
CHAINS, DRAWS, WATCHED, SEEDS = 32, 300, 100, 3


def linear_model(size: int) -> tuple[Tensor, Tensor]:
    """A matrix `(20, size)` that narrows its directions by 3 to 100 times, and noisy data."""
    rng = torch.Generator().manual_seed(size)
    axes = torch.linalg.qr(torch.randn(size, DIRECTIONS, generator=rng))[0].T
    matrix = torch.logspace(-0.5, 1, DIRECTIONS)[:, None] * axes
    noise = NOISE * torch.randn(DIRECTIONS, generator=rng)
    return matrix, matrix @ torch.randn(size, generator=rng) + noise


def cost_of(size: int, seed: int) -> float:
    """The cost for the worst of the outputs and some inputs, and of their squares."""
    matrix, data = linear_model(size)
    problem = dgm.condition(dgm.Decoder(lambda z: z @ matrix.T, size), data, noise=NOISE)
    result = dgm.sample(
        problem, dgm.HMC(), chains=CHAINS, draws=DRAWS, seed=seed, progress=False, device=DEVICE
    )
    watched = torch.cat([result["x"], result["z"][..., :WATCHED]], dim=-1).permute(2, 0, 1).double()
    squares = (watched - watched.mean((1, 2), keepdim=True)).square()
    ess = array_stats.ess(torch.cat([watched, squares]).numpy()).min()
    return float(result.stats["n_steps"].sum()) / ess


def main() -> int:
    print("| Inputs | Gradients for an effective sample | Least | Most |")
    costs = []
    for size in SIZES:
        each = [cost_of(size, seed) for seed in range(SEEDS)]
        costs.append(mean(each))
        print(f"| {size:,} | {costs[-1]:.1f} | {min(each):.1f} | {max(each):.1f} |", flush=True)
    return int(max(costs) > 2 * costs[0])


if __name__ == "__main__":
    raise SystemExit(main())
