"""SDEs: speed against Mici with compiling included, and how a step grows with the path."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from contest import Run, converged, judge, run_ours, run_peer

# The target ratio, our draws, and Mici's settings.
TASKS = {
    "lotka-volterra": (3.0, 300, {"block": 1, "warmup": 200, "draws": 8000}),
    "fitzhugh-nagumo": (1.0, 300, {"block": 10, "warmup": 100, "draws": 500}),
    "sir": (1.0, 650, {"block": 14, "warmup": 150, "draws": 1800}),
}
SIZES = {"count": (50, 160, 500), "substeps": (25, 80, 250)}
EXPONENT = 1.15


def ours(name: str, /, **options: object) -> Run:
    return run_ours(name, "diffusion_runs.py", **options)


def against_mici(name: str) -> bool:
    target, draws, settings = TASKS[name]
    with tempfile.TemporaryDirectory() as folder:
        scene = Path(folder, "scene.npz")
        run = converged(partial(ours, name, scene=scene, draws=draws))
        options = {"scene": scene, "splitting": "gaussian", "unroll": 1} | settings
        peer = converged(partial(run_peer, "mici-diffusion", seed=0, **options))
    print(f"| {name} | Mici | {peer} | | |", flush=True)
    return judge(name, "ConstrainedHMC", run, peer) >= target


def growth(axis: str) -> bool:
    """Memory counts tensors: at these sizes most of the process is PyTorch itself."""
    runs = [ours("steps", **{"count": 100, "substeps": 25, axis: size}) for size in SIZES[axis]]
    columns = {
        "ms": [1000 * run.draws[0, 0] for run in runs],
        "MB": [run.draws[0, 1] / 2**20 for run in runs],
    }
    exponents = [np.polyfit(np.log(SIZES[axis]), np.log(each), 1)[0] for each in columns.values()]
    for (unit, values), exponent in zip(columns.items(), exponents, strict=True):
        listed = ", ".join(f"{value:.0f}" for value in values)
        print(f"| {axis} {SIZES[axis]} | {listed} {unit} | {exponent:.2f} |", flush=True)
    return max(exponents) <= EXPONENT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=[*TASKS, *SIZES], action="append", help="default: all")
    parts = parser.parse_args().part or [*TASKS, *SIZES]
    return int(not all([(against_mici if part in TASKS else growth)(part) for part in parts]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
