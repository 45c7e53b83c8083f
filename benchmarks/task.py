"""The in-painting task, and the record that every contender leaves."""

import os
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

SHIPPED = Path(__file__).resolve().parents[1] / "pretrained"
DEVICE = os.environ.get("BENCHMARK_DEVICE", "cpu")
NOISE = 0.05
OBSERVED = 196  # The top seven rows.
LATENTS = 50


def digit(label: int) -> np.ndarray:
    """The first test digit of a class, `(784,)` in [0, 1]."""
    from safetensors.numpy import load_file

    return load_file(SHIPPED / "mnist-digits.safetensors")["images"][label].reshape(-1) / 255


def record(path: Path, run: Callable[[], np.ndarray]) -> None:
    """Time `run`, which returns latents `(chain, draw, 50)`, and save what happened."""
    begin = time.perf_counter()
    draws = run()
    seconds = time.perf_counter() - begin
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    np.savez(path, draws=draws, seconds=seconds, megabytes=megabytes)
