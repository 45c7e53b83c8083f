"""The device to run on, and the timing of one run, for dgm-infer and its peers alike."""

import os
import resource
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

DEVICE = os.environ.get("BENCHMARK_DEVICE", "cpu")


def time_and_save(path: Path, run: Callable[[], np.ndarray], moments: Sequence[float] = ()) -> None:
    """Call `run`, and save its draws `(chain, draw, variable)`, its seconds and the peak memory.

    `run` may fill `moments` with the `time.perf_counter` of each draw.
    """
    begin = time.perf_counter()
    draws = run()
    seconds = time.perf_counter() - begin
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    np.savez(
        path, draws=draws, seconds=seconds, megabytes=megabytes, moments=np.array(moments) - begin
    )
