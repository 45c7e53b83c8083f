"""The wait for 1,000 effective samples at R-hat under 1.02, against NumPyro and Pyro.

Run it on an idle Linux machine. It prints the table of docs/benchmarks.md, and exits with 1 if a
target is missed. In a git clone, `--release` also compares it with the first release.
"""

import argparse
import math
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.comparison import MAX_GAP, MAX_R_HAT, Run, posterior_gap, run_dgm_infer, run_peer
from benchmarks.inference.wait_run import ESS
from benchmarks.problems.decoders import ZOO
from benchmarks.repository import ROOT

RELEASE, SINGLE_RUN = "3c43732", "benchmarks.inference.wait_run"
MOST_MEGABYTES = 2000
PATIENCE, LEAST_PATIENCE = 1.1, 300.0  # The release is stopped so far past the target, or seconds.
# For each problem: the target ratio, its cases, and the release's draws, which are ample.
PROBLEMS = {
    "faces": (10, (0,), 200),
    "chairs": (10, (0,), 200),
    "dcgan": (5, (3, 7), 500),
    "regression": (5, (0,), 200),
    "runge-kutta": (5, (0,), 200),
}
PEERS = {
    "NumPyro": partial(run_peer, "numpyro-zoo", warmup=300, draws=800),
    "Pyro": partial(run_peer, "pyro-zoo", warmup=300, draws=800),
}


def meets_goal(run: Run) -> bool:
    return run.ess >= ESS and run.r_hat < MAX_R_HAT


def stopped_in_hindsight(run: Run) -> Run:
    """`run` up to the first draw, to within 5%, at which it met the goal; or else all of it."""
    assert run.moments is not None
    count = 10
    while count < run.draws.shape[1]:
        first = run._replace(draws=run.draws[:, :count], seconds=float(run.moments[count - 1]))
        if meets_goal(first):
            return first
        count = math.ceil(1.05 * count)
    return run


def evenly_timed(run: Run, warmup: int) -> Run:
    """A peer's `run`, as if each of its iterations, the `warmup` too, had taken the same time."""
    iterations = np.arange(1, warmup + run.draws.shape[1] + 1)
    return run._replace(moments=(run.seconds * iterations / len(iterations))[warmup:])


def row(problem: str, name: str, run: Run, rest: str = "| |") -> None:
    size = "×".join(map(str, run.draws.shape[:2]))
    wait = f"{'' if meets_goal(run) else 'over '}{run.seconds:.1f}"
    cells = f"{size} | {wait} | {run.ess:.0f} | {run.r_hat:.3f} | {run.megabytes:.0f}"
    print(f"| {problem} | {name} | {cells} | {rest}", flush=True)


def compared(problem: str, name: str, theirs: Run, ours: Run) -> float:
    """Print the row of `theirs`. Returns its wait over ours, or 0 if the posteriors differ."""
    stopped, gap = stopped_in_hindsight(theirs), posterior_gap(ours, theirs)
    ratio = stopped.seconds / ours.seconds
    row(
        problem, name, stopped, f"{'' if meets_goal(stopped) else 'over '}{ratio:.1f} | {gap:.1f} |"
    )
    return ratio * (gap < MAX_GAP and meets_goal(ours) and ours.megabytes < MOST_MEGABYTES)


def against_release(name: str, label: str, ours: Run, given: dict[str, Any]) -> float:
    """Print the row of the first release, with its defaults. Returns its wait over ours."""
    target, _, draws = PROBLEMS[name]
    seconds = max(PATIENCE * target * ours.seconds, LEAST_PATIENCE)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dgm_infer"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        run = run_dgm_infer(SINGLE_RUN, name, release=folder, draws=draws, seconds=seconds, **given)
    return compared(label, "The release", run, ours)


def against_peers(label: str, ours: Run, given: dict[str, Any]) -> float:
    """Print a row for each peer. Returns the shortest of their waits, over ours."""
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(start := f"{folder}/start.npz", draws=ours.draws[:, -1])
        for peer, run in PEERS.items():
            theirs = evenly_timed(run(seed=0, peer_input=start, **given), run.keywords["warmup"])
            ratios.append(compared(label, peer, theirs, ours))
    return min(ratios)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a folder of faces and chairs .safetensors")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--release", action="store_true", help="it adds over half an hour")
    options = parser.parse_args()
    missed = []
    print("| Problem | Run | Chains × draws | Wait, s | ESS | R-hat | MB | Ratio | Gap |")
    for name in (each for each in options.only if options.zoo or each not in ZOO):
        target, cases, _ = PROBLEMS[name]
        ratios, is_met = [], True
        for case in cases:
            label = f"{name} {case}" if len(cases) > 1 else name
            given = {"case": case, "zoo": options.zoo}
            ours = run_dgm_infer(SINGLE_RUN, name, **given)
            row(label, "`ess=1000`", ours)
            is_met &= meets_goal(ours) and ours.megabytes < MOST_MEGABYTES
            if name == ZOO[0]:
                is_met &= against_peers(label, ours, given) > 1
            if options.release:
                ratios.append(against_release(name, label, ours, given))
        if not is_met or (ratios and (statistics.median(ratios) < target or not min(ratios))):
            missed.append(name)
    print("Missed:", ", ".join(missed) or "none")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
