"""The Bingham–von Mises–Fisher distribution against Mici, whose settings a short trial chooses."""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from contest import compare, run_ours, run_peer
from mici_bingham import AXES, PULL, features
from task import DEVICE, record

TARGET = 10.0
DRAWS = {"ConstrainedHMC": 600, "ConstrainedLangevin": 2000, "ConstrainedMetropolis": 4000}
TRIALS = [(0, 0.8), (1, 0.65), (2, 0.65), (2, 0.8), (3, 0.8)]  # Steps and acceptance.


def one_run(name: str, out: Path, draws: int) -> None:
    import torch

    import dgm_infer as dgm

    warnings.simplefilter("ignore", dgm.ConvergenceWarning)  # Of the mirrored modes.
    pull, axes = torch.tensor(PULL), torch.tensor(AXES)

    def run() -> np.ndarray:
        sphere = dgm.constraints.Sphere()
        density = dgm.Density(lambda x: ((pull + axes * x) * x).sum(-1), 6, constraint=sphere)
        result = dgm.sample(
            density, getattr(dgm, name)(), draws=draws, seed=0, progress=False, device=DEVICE
        )
        return features(result["x"].numpy())

    record(out, run)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", nargs="?", choices=DRAWS, help="run only this, into `out`")
    parser.add_argument("out", nargs="?", type=Path)
    parser.add_argument("--draws", type=int)
    if (options := parser.parse_args()).sampler:
        one_run(options.sampler, options.out, options.draws)
        return 0
    mici = partial(run_peer, "mici-bingham", warmup=200)
    runs = {pair: mici(seed=1, draws=2000, steps=pair[0], accept=pair[1]) for pair in TRIALS}
    steps, accept = max(runs, key=lambda pair: runs[pair].ess / runs[pair].seconds)
    theirs = partial(mici, seed=0, draws=15_000, steps=steps, accept=accept)
    ours = {name: partial(run_ours, name, "sphere.py", draws=n) for name, n in DRAWS.items()}
    return int(max(compare("Bingham", f"Mici, {steps} steps at {accept}", theirs, ours)) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
