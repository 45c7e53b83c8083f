"""Run dgm-infer and its peers in fresh processes, and compare their speeds and posteriors."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.measurement import DEVICE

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
    """Draws `(chain, draw, variable)`, and the longest time and peak memory of any process.

    `moments` are the seconds after which each draw had been made.
    """

    draws: np.ndarray
    seconds: float
    megabytes: float
    moments: np.ndarray | None = None

    @property
    def ess(self) -> float:
        """The smallest bulk effective sample size of any variable."""
        return float(array_stats.ess(self.draws.transpose(2, 0, 1).astype(float)).min())

    @property
    def r_hat(self) -> float:
        """The largest R-hat of any variable."""
        return float(array_stats.rhat(self.draws.transpose(2, 0, 1).astype(float)).max())

    def __str__(self) -> str:
        size = "×".join(map(str, self.draws.shape[:2]))
        speed = self.ess / self.seconds
        return (
            f"{size} | {self.seconds:.0f} | {self.r_hat:.3f} | {self.megabytes:.0f} | {speed:.1f}"
        )


def run_dgm_infer(module: str, choice: str, /, **options: object) -> Run:
    """Run `python -m module choice` in one process, which may use every core."""
    return _run_processes([([sys.executable, "-m", module, choice], options)], {})


def run_peer(peer: str, *, seed: int, **options: object) -> Run:
    """Run a peer in one process pinned to each core, and pool their chains."""
    script = [sys.executable, "-m", "benchmarks.peers", peer]
    jobs = [
        (["taskset", "--cpu-list", str(core), *script], options | {"seed": 1000 * seed + core})
        for core in CORES
    ]
    return _run_processes(jobs, ONE_THREAD)


def _flags(options: dict[str, object]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def _run_processes(
    jobs: list[tuple[list[str], dict[str, object]]], environment: dict[str, str]
) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.npz") for index in range(len(jobs))]
        processes = [
            subprocess.Popen([*command, path, *_flags(options)], env=os.environ | environment)
            for (command, options), path in zip(jobs, paths, strict=True)
        ]
        try:
            if any(process.wait(TIMEOUT) for process in processes):
                raise SystemExit(f"A sampler's process failed: {processes[0].args!r}")
        finally:
            for process in processes:
                process.kill()
        outputs = [dict(np.load(path)) for path in paths]
    return Run(
        np.concatenate([output["draws"] for output in outputs]),
        max(float(output["seconds"]) for output in outputs),
        max(float(output["megabytes"]) for output in outputs),
        outputs[0]["moments"],
    )


def posterior_gap(first: Run, second: Run) -> float:
    """The largest difference in any mean or mean square, in Monte Carlo standard errors."""
    a, b = (
        np.concatenate([z, z**2], axis=-1).transpose(2, 0, 1).astype(float)
        for z in (first.draws, second.draws)
    )
    error = np.hypot(array_stats.mcse(a), array_stats.mcse(b))
    return float((np.abs(a.mean((1, 2)) - b.mean((1, 2))) / error).max())


def run_until_converged(sampler: "partial[Run]") -> Run:
    """Double the draws, up to `MAX_DOUBLINGS` times, until R-hat is low. Returns the last run."""
    for doublings in range(MAX_DOUBLINGS + 1):
        run = sampler(draws=sampler.keywords["draws"] * 2**doublings)
        if run.r_hat < MAX_R_HAT:
            break
    return run


def compare_with_peer(
    problem: str, peer: str, theirs: "partial[Run]", ours: dict[str, "partial[Run]"]
) -> list[float]:
    """Print a table row for the peer and each of our samplers. Returns each `report_ratio`."""
    reference = run_until_converged(theirs)
    print(f"| {problem} | {peer} | {reference} | | |", flush=True)
    return [
        report_ratio(problem, name, run_until_converged(run), reference)
        for name, run in ours.items()
    ]


def report_ratio(problem: str, name: str, run: Run, reference: Run) -> float:
    """Print the table row of `run`, and return its ESS per second over that of `reference`.

    Returns 0 instead if either has not converged, or if their posteriors differ.
    """
    ratio = (run.ess / run.seconds) / (reference.ess / reference.seconds)
    gap = posterior_gap(run, reference)
    print(f"| {problem} | {name} | {run} | {ratio:.1f} | {gap:.1f} |", flush=True)
    return ratio * (max(run.r_hat, reference.r_hat) < MAX_R_HAT and gap < MAX_GAP)
