"""The cost of a leapfrog step on in-painting: operations, host syncs and floating-point rate.

Each torch operation that is not a view counts as one GPU kernel launch. They are counted without
the CPU's fused steps, as a GPU would run them. The rate is set beside that of a large matrix
product.
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.problems.inpainting import LATENTS, NOISE, OBSERVED, digit
from dgm_infer.inference.plan import Request
from dgm_infer.jit.state import JitState
from dgm_infer.randomness import make_rng
from dgm_infer.run.chains import Chains
from dgm_infer.run.kinds import start_chains
from dgm_infer.run.planning import make_plan

SYNCS = {torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default}
GRADIENT_FLOPS = 4 * (LATENTS * 256 + 256 * 256 + 256 * OBSERVED)  # Of one chain's gradient.


class OperationCounter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.update(launches=not func.is_view, syncs=func in SYNCS)
        return func(*args, **(kwargs or {}))


def best_seconds(function: Callable[[], torch.Tensor]) -> float:
    times = []
    for _ in range(20):
        begin = time.perf_counter()
        float(function().flatten()[0])  # Waits for the device.
        times.append(time.perf_counter() - begin)
    return min(times)


def peak_flops() -> float:
    """Floating-point operations a second in a large matrix product, by torch's fastest library."""
    matrix = torch.randn(2048, 2048, device=DEVICE)
    seconds = best_seconds(lambda: matrix @ matrix)
    if matrix.is_cpu and torch.backends.mkldnn.is_available():
        laid_out = torch.ops.mkldnn._reorder_linear_weight(matrix, len(matrix))
        linear = torch.ops.mkldnn._linear_pointwise
        seconds = min(seconds, best_seconds(lambda: linear(matrix, laid_out, None, "none", [], "")))
    return 2 * len(matrix) ** 3 / seconds


def warmed_up_chains(sampler: Any, compiles: bool | None) -> Chains:
    vae, mask = dgm.pretrained("mnist-vae"), np.arange(784) < OBSERVED
    problem = dgm.condition(vae, digit(3), mask=mask, noise=NOISE)
    plan = make_plan(problem, Request(sampler, device=DEVICE))
    with JitState(compiles).in_use():
        rng = make_rng(0, plan.posterior.placement.device)
        (chains,), _ = start_chains(plan, None, rng, False)
    for iteration in range(plan.warmup):
        chains.tune(iteration)
    for iteration in range(12):  # By then the usual shapes are replayed.
        chains.advance(iteration)
    return chains


def report_operation_counts(sampler: Any) -> None:
    with patch.dict(os.environ, CC="false"):  # Replayed but not fused, as on a GPU.
        chains = warmed_up_chains(sampler, None)
        with OperationCounter() as count:
            taken = [chains.advance(k).n_steps for k in range(4)]
    steps = sum(int(each[0]) for each in taken)
    name, launches, syncs = type(sampler).__name__, count.seen["launches"], count.seen["syncs"]
    print(f"| `{name}` | {launches / steps:.0f} | {syncs / steps:.0f} |", flush=True)


def hmc_flops(compiles: bool | None) -> float:
    chains = warmed_up_chains(dgm.HMC(), compiles)
    steps = float(chains.advance(0).n_steps.sum())
    return GRADIENT_FLOPS * steps / best_seconds(lambda: chains.advance(0).energy)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for each in (dgm.HMC(), dgm.ConstrainedHMC()):
        report_operation_counts(each)
    default, plain, most = (
        each / 1e9 for each in (hmc_flops(None), hmc_flops(False), peak_flops())
    )
    print(f"{default:.0f} GFLOP/s, and {plain:.0f} with `compile=False`, of a peak of {most:.0f}")


if __name__ == "__main__":
    main()
