"""What the search for modes and funnels, and their report, cost a posterior that has one mode.

It exits with 1 if they take over a tenth of the time that the rest of some run does.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.problems.inpainting import NOISE, OBSERVED, digit
from dgm_infer.funnels.moves import FunnelMoves
from dgm_infer.modes import jumps

SEEDS, TARGET = 5, 0.1
TIMED = (jumps, "survey"), (FunnelMoves, "after_window"), (dgm.Result, "_modes")


def problems() -> dict[str, Any]:
    rng = torch.Generator().manual_seed(0)
    design, data = torch.randn(100, 15, generator=rng), torch.randn(64, 100, generator=rng)
    labels, sds = (design.sum(1) > 0).float(), torch.logspace(-1, 1, 20)
    linear = dgm.Decoder(lambda z: z @ design.T, 15)
    top = np.arange(784) < OBSERVED

    def logistic(w: torch.Tensor) -> torch.Tensor:
        logits = w @ design.T
        return (labels * logits - torch.nn.functional.softplus(logits)).sum(-1) - w.square().sum(-1)

    return {
        "A Gaussian in 2 dimensions": dgm.Density(lambda x: -x.square().sum(-1) / 2, 2),
        "In 20, of unequal widths": dgm.Density(lambda x: -(x / sds).square().sum(-1) / 2, 20),
        "Student's t in 10": dgm.Density(lambda x: -3 * (x * x / 5).log1p().sum(-1), 10),
        "Logistic regression": dgm.Density(logistic, 15),
        "A batch of 64 linear models": dgm.condition(linear, data, noise=1.0, batch=True),
        "In-painting a 7": dgm.condition(
            dgm.pretrained("mnist-vae"), digit(7), mask=top, noise=NOISE
        ),
    }


def extra_share(problem: Any, seed: int) -> float:
    """The seconds spent in `TIMED`, over the other seconds of one run."""
    spent: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            begin = time.perf_counter()
            result = function(*args)
            spent.append(time.perf_counter() - begin)
            return result

        return call

    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for owner, name in TIMED:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        begin = time.perf_counter()
        dgm.sample(problem, seed=seed, progress=False, device=DEVICE)
        return sum(spent) / (time.perf_counter() - begin - sum(spent))


def main() -> int:
    shares = []
    for name, problem in problems().items():
        shares.append(median(extra_share(problem, seed) for seed in range(SEEDS)))
        print(f"| {name} | {shares[-1]:.0%} |", flush=True)
    return int(max(shares) > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
