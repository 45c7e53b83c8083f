"""Pose error against time for `HMC` and `ConstrainedHMC` (Graham & Storkey 2017, figure 3a).

There are three noise levels. Each run has one core, a known two-camera rig, and the same time for
its draws.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from matplotlib.figure import Figure

import dgm_infer as dgm
from benchmarks.comparison import CORES, Run
from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import SCORED, SETUPS, held_out_frames, joint_error, photograph_pose
from dgm_infer.results.trace import Trace

LEVELS = (20.0, 5.0, 1.0)  # Millimetres at the body.
CHAINS: dict[dgm.HMC | dgm.ConstrainedHMC, int] = {dgm.HMC(): 64, dgm.ConstrainedHMC(): 16}


class Curve(NamedTuple):
    """The error of the running mean after each draw, and the whole run's speed."""

    seconds: list[float]
    errors: list[float]
    speed: float
    r_hat: float
    default: str


def error_curve(body: np.ndarray, level: float, sampler: Any, budget: float) -> Curve:
    """Sample, and interrupt as a user would once the draws have taken `budget` seconds."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    photos = photograph_pose(body, SETUPS[2], level, seed=0)
    problem, append, seconds = photos.scene(is_gaussian=True).problem, Trace.append, list[float]()

    def timed(*arguments: Any) -> None:
        append(*arguments)
        seconds.append(time.perf_counter() - begin)
        if seconds[-1] - seconds[0] > budget and len(seconds) >= 8:
            raise KeyboardInterrupt

    quiet: dict[str, Any] = {"seed": 0, "progress": False, "device": DEVICE}
    begin = time.perf_counter()
    with patch.object(Trace, "append", timed):
        result = dgm.sample(problem, sampler, chains=CHAINS[sampler], draws=3000, **quiet)
    joints = result["joints"].numpy()
    means = joints.mean(0).cumsum(0) / np.arange(1, len(seconds) + 1)[:, None, None]
    run = Run(joints[:, :, SCORED].reshape(*joints.shape[:2], -1), seconds[-1], 0)
    default = dgm.sample(problem, chains=1, draws=1, warmup=0, init=result.inputs[0, -1], **quiet)
    errors = [joint_error(mean, photos.joints) for mean in means]
    return Curve(seconds, errors, run.ess / run.seconds, run.r_hat, type(default.sampler).__name__)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--seconds", type=float, default=25)
    parser.add_argument("--out", type=Path, default=Path("pose-samplers.png"))
    options = parser.parse_args()
    (body,) = held_out_frames(options.mocap, 1)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = dict(zip(LEVELS, figure.subplots(1, 3), strict=True))
    print("| Noise, mm | Sampler | Draws | First draw, s | Error, mm | R-hat | ESS/s |")
    with ProcessPoolExecutor(len(CORES), get_context("spawn")) as pool:
        jobs = {
            k: pool.submit(error_curve, body, *k, options.seconds) for k in product(LEVELS, CHAINS)
        }
        for (level, sampler), job in jobs.items():
            curve, name = job.result(), type(sampler).__name__
            name += " (default)" * (name == curve.default)
            print(
                f"| {level:g} | {name} | {len(curve.errors)} | {curve.seconds[0]:.0f} | "
                f"{curve.errors[-1]:.1f} | {curve.r_hat:.2f} | {curve.speed:.1f} |",
                flush=True,
            )
            panels[level].plot(curve.seconds, curve.errors, label=name)
    for level, axes in panels.items():
        axes.set(title=f"Noise {level:g} mm", xlabel="seconds", ylabel="mean joint error (mm)")
        axes.set_xlim(left=0)
        axes.legend()
    figure.savefig(options.out, dpi=90)


if __name__ == "__main__":
    main()
