"""NUTS against jittered trajectory lengths, in ESS per second with warm-up included."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import dgm_infer as dgm
from benchmarks.comparison import Run
from benchmarks.measurement import DEVICE
from benchmarks.problems.inpainting import NOISE, OBSERVED, digit


def problems() -> Iterator[tuple[str, Any, type, int]]:
    """Each problem's name, the problem, its sampler's class and its number of draws."""
    vae, mask = dgm.pretrained("mnist-vae"), np.arange(784) < OBSERVED
    yield "In-painting", dgm.condition(vae, digit(3), mask=mask, noise=NOISE), dgm.HMC, 150

    def banana(x: torch.Tensor) -> torch.Tensor:
        bent = x[..., 1:] - x[..., :1] ** 2 / 2
        return -(x[..., 0] ** 2 + 4 * bent.square().sum(-1)) / 2

    yield "Banana", dgm.Density(banana, 10), dgm.HMC, 300
    curve = dgm.Simulator(lambda u: (u[:2] * (u[2:4] / 2).exp()) + u[4:] ** 2 / 2, {"u": (6,)})
    yield "Exact simulator", dgm.condition(curve, [1.0, 0.5]), dgm.ConstrainedHMC, 100


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    dgm.sample(
        dgm.Density(lambda x: -x * x, ()), draws=8, progress=False, device=DEVICE
    )  # Pays for imports.
    for name, problem, kind, draws in problems():
        cells = []
        for trajectory in ("jittered", "nuts"):
            begin, sampler = time.perf_counter(), kind(trajectory=trajectory)
            result = dgm.sample(
                problem, sampler, draws=draws, seed=0, progress=False, device=DEVICE
            )
            run = Run(result.inputs.numpy(), time.perf_counter() - begin, 0.0)
            steps = float(result.stats["n_steps"].sum())
            cells.append(
                f"{run.ess / run.seconds:.0f} | {1000 * run.ess / steps:.0f} | {run.r_hat:.2f}"
            )
        print(f"| {name} | `{kind.__name__}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
