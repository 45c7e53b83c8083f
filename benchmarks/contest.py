"""Run contenders in processes of their own, score them, and compare their posteriors."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

HERE = Path(__file__).resolve().parent
TIMEOUT = 4 * 3600
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_PLATFORMS": "cpu",
}
CORES = sorted(os.sched_getaffinity(0))


class Run(NamedTuple):
    """Latents `(chain, draw, 50)`, the slowest process's time and the largest one's memory."""

    draws: np.ndarray
    seconds: float
    megabytes: float

    @property
    def ess(self) -> float:
        return float(array_stats.ess(self.draws.transpose(2, 0, 1).astype(float)).min())

    @property
    def r_hat(self) -> float:
        return float(array_stats.rhat(self.draws.transpose(2, 0, 1).astype(float)).max())


def run_ours(sampler: str, **options: object) -> Run:
    """One process, with every core."""
    return _launch([([sys.executable, str(HERE / "ours.py"), sampler], options)], {})


def run_peer(peer: str, *, seed: int, **options: object) -> Run:
    """One chain on each core, each in a process pinned there."""
    script = [sys.executable, str(HERE / "peers.py"), peer]
    jobs = [
        (["taskset", "--cpu-list", str(core), *script], options | {"seed": 1000 * seed + core})
        for core in CORES
    ]
    return _launch(jobs, ONE_THREAD)


def _launch(jobs: list[tuple[list[str], dict[str, object]]], environment: dict[str, str]) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.npz") for index in range(len(jobs))]
        processes = [
            subprocess.Popen(
                [*command, path, *(f"--{name}={value}" for name, value in options.items())],
                env=os.environ | environment,
            )
            for (command, options), path in zip(jobs, paths, strict=True)
        ]
        try:
            if any(process.wait(TIMEOUT) for process in processes):
                raise SystemExit(f"A contender failed: {processes[0].args}")
        finally:
            for process in processes:
                process.kill()
        records = [dict(np.load(path)) for path in paths]
    return Run(
        np.concatenate([record["draws"] for record in records]),
        max(float(record["seconds"]) for record in records),
        max(float(record["megabytes"]) for record in records),
    )


def disagreement(first: Run, second: Run) -> float:
    """The largest difference in a latent's mean or mean square, in Monte Carlo standard errors."""
    a, b = (
        np.concatenate([z, z**2], axis=-1).transpose(2, 0, 1).astype(float)
        for z in (first.draws, second.draws)
    )
    error = np.hypot(array_stats.mcse(a), array_stats.mcse(b))
    return float((np.abs(a.mean((1, 2)) - b.mean((1, 2))) / error).max())
