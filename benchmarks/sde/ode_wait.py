"""The wait for 1,000 effective samples of two ODE models, against NumPyro's `odeint` under NUTS.

It prints the table of docs/benchmarks.md, and exits with 1 if a target is missed.
"""

import argparse
import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.comparison import Run, posterior_gap, run_dgm_infer, run_peer
from benchmarks.inference.wait import meets_goal, row
from benchmarks.problems.odes import VARIABLES

LONGEST_WAIT, LEAST_RATIO = 15.0, 3.0
WARMUP, TOLERANCE = 300, 1e-6
LENGTHS = (500, 700, 1000, 1400, 2000)  # Of NumPyro's chains, tried in turn.


def shortest_run(name: str, seed: int, start: Path) -> Run:
    """NumPyro's first run that meets the goal. The runs before it are not counted."""
    peer = partial(run_peer, "numpyro-ode", problem=name, seed=seed, peer_input=start)
    for draws in LENGTHS:
        if meets_goal(run := peer(warmup=WARMUP, draws=draws, tolerance=TOLERANCE)):
            break
    return run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    missed = []
    print("| Problem | Run | Chains × draws | Wait, s | ESS | R-hat | MB | Ratio | Gap |")
    for name in VARIABLES:
        waits, ratios = [], []
        for seed in range(options.seeds):
            with tempfile.TemporaryDirectory() as folder:
                os.environ["XDG_CACHE_HOME"] = folder  # So that every run compiles.
                ours = run_dgm_infer("benchmarks.sde.ode_run", name, seed=seed)
                np.savez(start := Path(folder, "start.npz"), draws=ours.draws[:, -1])
                theirs = shortest_run(name, seed, start)
            waits.append(ours.seconds if meets_goal(ours) else np.inf)
            ratios.append(theirs.seconds / ours.seconds)
            row(name, "`ess=1000`", ours)
            row(name, "NumPyro", theirs, f"{ratios[-1]:.1f} | {posterior_gap(ours, theirs):.1f} |")
        if statistics.median(waits) > LONGEST_WAIT or statistics.median(ratios) < LEAST_RATIO:
            missed.append(name)
    print("Missed:", ", ".join(missed) or "none")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
