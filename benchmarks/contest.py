"""Run contenders in processes of their own, score them, and compare their posteriors."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from task import DEVICE

HERE = Path(__file__).resolve().parent
TIMEOUT = 4 * 3600
MAX_R_HAT, MAX_DOUBLINGS = 1.02, 2
MAX_GAP = 4.0  # Of 100 comparisons between equal posteriors, one passes this in under 1% of runs.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_PLATFORMS": DEVICE,
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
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

    def __str__(self) -> str:
        size = "×".join(map(str, self.draws.shape[:2]))
        speed = self.ess / self.seconds
        return (
            f"{size} | {self.seconds:.0f} | {self.r_hat:.3f} | {self.megabytes:.0f} | {speed:.1f}"
        )


def run_ours(choice: str, script: str = "ours.py", /, **options: object) -> Run:
    """One process, with every core."""
    return _launch([([sys.executable, str(HERE / script), choice], options)], {})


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
                raise SystemExit(f"A contender failed: {processes[0].args!r}")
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


def converged(contender: "partial[Run]") -> Run:
    """A run with R-hat under the limit, if doubling its length gets there. Only the last counts."""
    for doublings in range(MAX_DOUBLINGS + 1):
        run = contender(draws=contender.keywords["draws"] * 2**doublings)
        if run.r_hat < MAX_R_HAT:
            break
    return run


def compare(
    task: str, peer: str, theirs: "partial[Run]", ours: dict[str, "partial[Run]"]
) -> list[float]:
    """Print a row for each contender. Returns our ratios, or 0 where a run is not valid."""
    reference = converged(theirs)
    print(f"| {task} | {peer} | {reference} | | |", flush=True)
    return [judge(task, name, converged(run), reference) for name, run in ours.items()]


def judge(task: str, name: str, run: Run, reference: Run) -> float:
    """Print our row. Returns its ratio, or 0 if either run is not valid."""
    ratio = (run.ess / run.seconds) / (reference.ess / reference.seconds)
    gap = disagreement(run, reference)
    print(f"| {task} | {name} | {run} | {ratio:.1f} | {gap:.1f} |", flush=True)
    return ratio * (max(run.r_hat, reference.r_hat) < MAX_R_HAT and gap < MAX_GAP)
