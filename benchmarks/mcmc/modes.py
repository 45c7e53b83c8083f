"""The weights of modes and the widths of funnels, with the defaults, over many seeds.

It exits with 1 if the weights of some problem are off by over 0.03 in more than one run of twenty.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import torch

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.problems.multimodal import CASES, FUNNELS

TOLERANCE = 0.03


def timed_run(problem: Any, seed: int) -> tuple[dgm.Result, float, bool]:
    """The result, its seconds, and whether it gave a `ConvergenceWarning`."""
    begin = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = dgm.sample(problem, seed=seed, progress=False, device=DEVICE)
    warned = any(each.category is dgm.ConvergenceWarning for each in caught or [])
    return result, time.perf_counter() - begin, warned


def report_modes(name: str, seeds: range) -> bool:
    case = CASES[name]()
    errors, covered, seconds, warned = [], [], [], 0
    for seed in seeds:
        result, taken, has_warned = timed_run(case.problem, seed)
        labels = case.labels(result)
        found = torch.bincount(labels.flatten(), minlength=len(case.weights)) / labels.numel()
        errors.append(np.abs(found.numpy() - case.weights).max())
        modes = result.summary().modes
        for mode in modes if len(modes) > 1 else ():
            truth = case.weights[labels[mode.contains].mode().values]
            covered.append(abs(mode.weight - truth) < 1.96 * mode.stderr)
        seconds.append(taken)
        warned += has_warned
    right = sum(error < TOLERANCE for error in errors)
    cells = f"{right} | {max(errors):.3f} | {sum(covered)} of {len(covered)} | {warned}"
    print(f"| {name} | {cells} | {max(seconds):.0f} |", flush=True)
    return right >= 0.95 * len(seeds)


def report_funnel(name: str, seeds: range) -> None:
    funnel, rows = FUNNELS[name](), []
    for seed in seeds:
        result, taken, has_warned = timed_run(funnel.problem, seed)
        scale = result["x"][..., 0]
        shift, width = (scale.mean() - funnel.mean) / funnel.sd, scale.std() / funnel.sd
        rows.append([abs(shift), width, result.summary()["r_hat"].max(), has_warned, taken])
    shift, width, r_hat, warned, seconds = torch.tensor(rows).T
    cells = f"{shift.max():.3f} | {width.min():.3f} to {width.max():.3f} | {r_hat.max():.3f}"
    print(f"| {name} | {cells} | {warned.sum():.0f} | {seconds.max():.0f} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100, help="the tests use lower ones")
    parser.add_argument("--only", nargs="+", choices=[*CASES, *FUNNELS], default=[*CASES, *FUNNELS])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Right | Largest error | Intervals that cover | Warned | Seconds |")
    met = [report_modes(name, seeds) for name in CASES if name in options.only]
    print("| Funnel | Mean's error, sds | Sd over the truth | R-hat | Warned | Seconds |")
    for name in (each for each in FUNNELS if each in options.only):
        report_funnel(name, seeds)
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
