"""3D error and interval coverage on held-out subjects, beside the prior mean and a MAP fit."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import dgm_infer as dgm
from benchmarks.comparison import CORES
from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import SCORED, SETUPS, held_out_frames, joint_error, photograph_pose
from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.pose.scene import Scene
from dgm_infer.targets.conditioned.posterior import Posterior

MILLIMETRES = 10.0
STARTS, ITERATIONS = 32, 800


def map_estimate(scene: Scene, seed: int) -> Tensor:
    """The joints at the lowest energy that Adam reaches from many prior draws."""
    posterior = Posterior(scene.problem, scene.problem.home())
    point = differentiated(posterior.energy)
    inputs = torch.randn(STARTS, posterior.input_dim, generator=torch.manual_seed(seed))
    optimiser = torch.optim.Adam([inputs], 0.15, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, ITERATIONS)
    for _ in range(ITERATIONS):
        inputs.grad = point(inputs).gradient
        optimiser.step()
        schedule.step()
    return scene.problem.generator(inputs[point(inputs).energy.nan_to_num(1e30).argmin()])["joints"]


def score_frame(body: np.ndarray, setup: str, seed: int) -> list[float]:
    """One frame's row of the table. The run is a short one, to afford many frames."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    photos = photograph_pose(body, setup, MILLIMETRES, seed)
    scene = photos.scene()
    result = dgm.sample(
        scene.problem, chains=48, warmup=20, draws=40, seed=seed, progress=False, device=DEVICE
    )
    pose = dgm.Pose(scene, result)
    draws = pose.joints.flatten(0, 1).numpy()
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    prior = scene.problem.generator.simulate(2000, seed=seed)["joints"].mean(0)
    errors = [
        joint_error(x, photos.joints) for x in (draws.mean(0), map_estimate(scene, seed), prior)
    ]
    covered = ((low < photos.joints) & (photos.joints < high))[SCORED].mean()
    return [*errors, 100 * covered, pose._report.stranded, pose._report.fit]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--frames", type=int, default=10)
    options = parser.parse_args()
    bodies = held_out_frames(options.mocap, options.frames)
    print("| Views | Posterior mean | MAP | Prior mean | Coverage | Stranded chains | Worst fit |")
    with ProcessPoolExecutor(len(CORES), get_context("spawn")) as pool:
        tables = [
            pool.map(score_frame, bodies, [s] * len(bodies), range(len(bodies))) for s in SETUPS
        ]
        for setup, table in zip(SETUPS, tables, strict=True):
            *columns, stranded, fit = np.array(list(table)).T
            cells = [f"{c.mean():.0f} ± {c.std(ddof=1) / len(c) ** 0.5:.0f}" for c in columns]
            row = [setup, *cells, f"{stranded.sum():.0f}", f"{fit.max():.2f}"]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
