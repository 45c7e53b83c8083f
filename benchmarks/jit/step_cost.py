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
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.problems.inpainting import LATENTS, NOISE, OBSERVED, digit
from dgm_infer.devices import has_fast_bfloat16
from dgm_infer.generators.cost import measure
from dgm_infer.inference.loop import Run
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.manifolds import projection
from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.randomness import make_rng
from dgm_infer.samplers.chains import Chains

SYNCS = {torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default}
GRADIENT_FLOPS = 4 * (LATENTS * 256 + 256 * 256 + 256 * OBSERVED)  # Of one chain's gradient.


class OperationCounter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.update(launches=not func.is_view, syncs=func in SYNCS)
        return func(*args, **(kwargs or {}))


class ListCounter(TorchFunctionMode):
    """Counts `tolist` as a sync, since on a CPU it is not dispatched."""

    def __init__(self, seen: Counter[str]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._seen.update(syncs=func is torch.Tensor.tolist)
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


def warmed_up_chains(sampler: Any, compiles: bool | None) -> tuple[Chains, torch.Generator]:
    vae, mask = dgm.pretrained("mnist-vae"), np.arange(784) < OBSERVED
    problem = dgm.condition(vae, digit(3), mask=mask, noise=NOISE)
    # After twelve draws the usual shapes are replayed.
    plan = make_plan(problem, Request(sampler, draws=12, device=DEVICE, compile=compiles))
    rng = make_rng(0, plan.target.placement.device)
    with plan.jit_state.in_use():
        (chains,) = Run(plan, rng, progress=False).run(None).groups
    return chains, rng


def report_operation_counts(sampler: Any) -> None:
    with (
        patch.dict(os.environ, CC="false"),  # Replayed but not fused, as on a GPU.
        patch.object(projection, "syncs_are_dear", lambda device: True),
    ):
        chains, rng = warmed_up_chains(sampler, None)
        chains.state = chains.state._replace(iteration=0)
        with OperationCounter() as count, ListCounter(count.seen):
            taken = [chains.step(rng).n_steps for _ in range(4)]
    steps = sum(int(each[0]) for each in taken)
    name, launches, syncs = type(sampler).__name__, count.seen["launches"], count.seen["syncs"]
    print(f"| `{name}` | {launches / steps:.0f} | {syncs / steps:.0f} |", flush=True)


def hmc_flops(compiles: bool | None) -> float:
    chains, rng = warmed_up_chains(dgm.HMC(), compiles)
    state = chains.state._replace(iteration=0)  # The longest of the jittered trajectories.
    steps = float(chains.kernel.step(state, rng)[1].n_steps.sum())
    return GRADIENT_FLOPS * steps / best_seconds(lambda: chains.kernel.step(state, rng)[1].energy)


def gradient_seconds(target: Any, inputs: torch.Tensor) -> float:
    """The least time for one chain's gradient, with its recording in use."""
    point = differentiated(target.energy_given)
    rounds = (best_seconds(lambda: point(inputs, *target.data).gradient) for _ in range(5))
    return min(rounds) / len(inputs)


def report_convolutional_rates(peak: float) -> None:
    """Print the rate of `mnist-dcgan`'s gradient on half a digit, for 16 chains, in each form."""
    mask = np.arange(784) < 392
    problem = dgm.condition(dgm.pretrained("mnist-dcgan"), digit(3), mask=mask, noise=0.1)
    target: Any = make_plan(problem, Request(device=DEVICE)).target
    forms = {"As written": target.predicting_by(target.predict), "Rewritten": target}
    if has_fast_bfloat16(target.placement.device):
        forms["In bfloat16"] = target.approximated(in_bfloat16=True)
    inputs = torch.randn(16, target.input_dim, device=DEVICE)
    for name, form in forms.items():
        seconds = gradient_seconds(form, inputs)
        rate = 2 * measure(form.energy, inputs).flops / seconds / 1e9
        print(f"| {name} | {seconds * 1e6:.0f} µs | {rate:.0f} GFLOP/s | {rate / peak:.0%} |")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for each in (dgm.HMC(), dgm.ConstrainedHMC()):
        report_operation_counts(each)
    default, plain, most = (
        each / 1e9 for each in (hmc_flops(None), hmc_flops(False), peak_flops())
    )
    print(f"{default:.0f} GFLOP/s, and {plain:.0f} with `compile=False`, of a peak of {most:.0f}")
    report_convolutional_rates(most)


if __name__ == "__main__":
    main()
