"""One run for `wait`: of this checkout with `ess=1000`, or of a release with its defaults."""

import argparse
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from tqdm.std import tqdm

from benchmarks.measurement import DEVICE, time_and_save

ESS, FEWEST_DRAWS = 1000, 50


@contextmanager
def moments_of_draws(seconds: float) -> Iterator[list[float]]:
    """The moments at which the hidden progress bar counts each draw. Ctrl-C follows `seconds`."""
    moments: list[float] = []
    update, end = tqdm.update, time.perf_counter() + seconds

    def noting(bar: Any, count: int = 1) -> None:
        if bar.desc.startswith("sampling"):
            moments.append(time.perf_counter())
            if moments[-1] > end and len(moments) >= FEWEST_DRAWS:
                raise KeyboardInterrupt
        update(bar, count)

    with patch.object(tqdm, "update", noting), open(os.devnull, "w") as hidden:  # noqa: SIM117
        with redirect_stderr(hidden):
            yield moments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("out", type=Path)
    parser.add_argument("--case", type=int, default=0)
    parser.add_argument("--zoo", type=Path)
    parser.add_argument("--release", help="a folder that holds the release's `dgm_infer`")
    parser.add_argument("--draws", type=int)
    parser.add_argument("--seconds", type=float, default=math.inf, help="when to stop the release")
    options = parser.parse_args()
    if options.release:
        sys.path.insert(0, options.release)
    import dgm_infer as dgm
    from benchmarks.problems.waits import problem

    conditioned, names = problem(options.problem, options.case, options.zoo)

    def run(**arguments: Any) -> np.ndarray:
        result = dgm.sample(conditioned, seed=0, device=DEVICE, **arguments)
        return torch.cat([result[name].flatten(2) for name in names], dim=-1).numpy()

    if not options.release:
        time_and_save(options.out, lambda: run(ess=ESS, progress=False))
        return
    with moments_of_draws(options.seconds) as moments:
        time_and_save(options.out, lambda: run(draws=options.draws), moments)


if __name__ == "__main__":
    main()
