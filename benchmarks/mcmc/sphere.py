"""ESS per second against Mici on the Bingham–von Mises–Fisher distribution on a sphere.

Mici takes the best of several settings in a short trial.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.comparison import compare_with_peer, run_dgm_infer, run_peer
from benchmarks.measurement import DEVICE, time_and_save
from benchmarks.problems.bingham import LINEAR, QUADRATIC, scored_variables

TARGET = 10.0
THIS_MODULE = "benchmarks.mcmc.sphere"
DRAWS = {"ConstrainedHMC": 600, "ConstrainedLangevin": 2000, "ConstrainedMetropolis": 4000}
TRIALS = [(0, 0.8), (1, 0.65), (2, 0.65), (2, 0.8), (3, 0.8)]  # Steps, target acceptance.


def time_one_sampler(name: str, out: Path, draws: int) -> None:
    import torch

    import dgm_infer as dgm

    warnings.simplefilter("ignore", dgm.ConvergenceWarning)  # Of the mirrored modes.
    linear, quadratic = torch.tensor(LINEAR), torch.tensor(QUADRATIC)

    def run() -> np.ndarray:
        sphere = dgm.constraints.Sphere()
        density = dgm.Density(
            lambda x: ((linear + quadratic * x) * x).sum(-1), 6, constraint=sphere
        )
        result = dgm.sample(
            density, getattr(dgm, name)(), draws=draws, seed=0, progress=False, device=DEVICE
        )
        return scored_variables(result["x"].numpy())

    time_and_save(out, run)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", nargs="?", choices=DRAWS, help="run only this, into `out`")
    parser.add_argument("out", nargs="?", type=Path)
    parser.add_argument("--draws", type=int)
    if (options := parser.parse_args()).sampler:
        time_one_sampler(options.sampler, options.out, options.draws)
        return 0
    mici = partial(run_peer, "mici-bingham", warmup=200)
    runs = {pair: mici(seed=1, draws=2000, steps=pair[0], accept=pair[1]) for pair in TRIALS}
    steps, accept = max(runs, key=lambda pair: runs[pair].ess / runs[pair].seconds)
    theirs = partial(mici, seed=0, draws=15_000, steps=steps, accept=accept)
    ours = {name: partial(run_dgm_infer, THIS_MODULE, name, draws=n) for name, n in DRAWS.items()}
    return int(
        max(compare_with_peer("Bingham", f"Mici, {steps} steps at {accept}", theirs, ours)) < TARGET
    )


if __name__ == "__main__":
    sys.exit(main())
