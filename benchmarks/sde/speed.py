"""SDEs: ESS per second against Mici, compiling included, and how a step scales with the path."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.comparison import report_ratio, run_dgm_infer, run_peer, run_until_converged

SINGLE_RUN = "benchmarks.sde.single_run"
# The target ratio, dgm-infer's number of draws, and Mici's settings.
MODELS = {
    "lotka-volterra": (20.0, 300, {"block": 1, "warmup": 200, "draws": 8000}),
    "fitzhugh-nagumo": (6.0, 300, {"block": 10, "warmup": 100, "draws": 500}),
    "sir": (1.0, 650, {"block": 14, "warmup": 150, "draws": 1800}),
}
SIZES = {"count": (50, 160, 500), "substeps": (25, 80, 250)}
MAX_EXPONENT = 1.15


def against_mici(name: str, seed: int) -> bool:
    """Compare on one model. Returns whether the target ratio is met."""
    target, draws, settings = MODELS[name]
    with tempfile.TemporaryDirectory() as folder:
        peer_input = Path(folder, "peer_input.npz")
        run = run_until_converged(
            partial(run_dgm_infer, SINGLE_RUN, name, peer_input=peer_input, draws=draws, seed=seed)
        )
        options = {"peer_input": peer_input, "splitting": "gaussian", "unroll": 1} | settings
        peer = run_until_converged(partial(run_peer, "mici-sde", seed=seed, **options))
    print(f"| {name} | Mici | {peer} | | |", flush=True)
    return report_ratio(name, "The default", run, peer) >= target


def step_scaling(axis: str) -> bool:
    """Fit power laws to a step's time and memory as the observations or the substeps grow.

    Memory counts only tensors, because at these sizes most of the process is PyTorch itself.
    """
    runs = [
        run_dgm_infer(SINGLE_RUN, "steps", **{"count": 100, "substeps": 25, axis: size})
        for size in SIZES[axis]
    ]
    columns = {
        "ms": [1000 * run.draws[0, 0] for run in runs],
        "MB": [run.draws[0, 1] / 2**20 for run in runs],
    }
    exponents = [np.polyfit(np.log(SIZES[axis]), np.log(each), 1)[0] for each in columns.values()]
    for (unit, values), exponent in zip(columns.items(), exponents, strict=True):
        listed = ", ".join(f"{value:.0f}" for value in values)
        print(f"| {axis} {SIZES[axis]} | {listed} {unit} | {exponent:.2f} |", flush=True)
    return max(exponents) <= MAX_EXPONENT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=[*MODELS, *SIZES], action="append", help="default: all")
    parser.add_argument("--seeds", type=int, default=1, help="of each comparison with Mici")
    options, outcomes = parser.parse_args(), []
    for part in options.part or [*MODELS, *SIZES]:
        if part in MODELS:
            outcomes += [against_mici(part, seed) for seed in range(options.seeds)]
        else:
            outcomes.append(step_scaling(part))
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main())
