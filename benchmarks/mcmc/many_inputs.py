"""Gradients for an effective sample as the inputs grow, when the data inform 20 directions.

It exits with 1 if some size needs over twice the gradients of the smallest.
"""

import time

import torch
from arviz_stats.base import array_stats
from torch import Tensor

import dgm_infer as dgm
from benchmarks.measurement import DEVICE

SIZES, DIRECTIONS, NOISE = (100, 300, 1000, 3000, 10_000), 20, 0.1
CHAINS, DRAWS, WATCHED = 32, 300, 100


def linear_model(size: int) -> tuple[Tensor, Tensor]:
    """A matrix `(20, size)` that narrows its directions by 3 to 100 times, and noisy data."""
    rng = torch.Generator().manual_seed(size)
    axes = torch.linalg.qr(torch.randn(size, DIRECTIONS, generator=rng))[0].T
    matrix = torch.logspace(-0.5, 1, DIRECTIONS)[:, None] * axes
    noise = NOISE * torch.randn(DIRECTIONS, generator=rng)
    return matrix, matrix @ torch.randn(size, generator=rng) + noise


def report(size: int) -> float:
    """The cost for the worst of the outputs and some inputs, and of their squares."""
    matrix, data = linear_model(size)
    problem = dgm.condition(dgm.Decoder(lambda z: z @ matrix.T, size), data, noise=NOISE)
    begin = time.perf_counter()
    result = dgm.sample(
        problem, dgm.HMC(), chains=CHAINS, draws=DRAWS, seed=0, progress=False, device=DEVICE
    )
    seconds = time.perf_counter() - begin
    watched = torch.cat([result["x"], result["z"][..., :WATCHED]], dim=-1).permute(2, 0, 1).double()
    squares = (watched - watched.mean((1, 2), keepdim=True)).square()
    ess = array_stats.ess(torch.cat([watched, squares]).numpy()).min()
    cost = float(result.stats["n_steps"].sum()) / ess
    print(f"| {size:,} | {cost:.1f} | {seconds:.0f} |", flush=True)
    return cost


def main() -> int:
    print("| Inputs | Gradients for an effective sample | Seconds |")
    costs = [report(size) for size in SIZES]
    return int(max(costs) > 2 * costs[0])


if __name__ == "__main__":
    raise SystemExit(main())
