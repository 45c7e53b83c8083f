"""3D error and interval coverage on held-out subjects, beside the prior mean and a MAP fit."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import SCORED, SETUPS, held_out_frames, joint_error, photograph_clip
from dgm_infer.mcmc.leapfrog import differentiated
from dgm_infer.models.pose import Body
from dgm_infer.models.pretrained import pose_body
from dgm_infer.pose.inference import CLIP_CHAINS
from dgm_infer.pose.scene import Scene
from dgm_infer.targets.problem import TargetOptions

MILLIMETRES = 10.0
STARTS, ITERATIONS = 16, 800
RUN = {"chains": CLIP_CHAINS, "warmup": 20, "draws": 15}  # Short, to afford many frames.
COVERAGE = (87, 93)  # The target for 90% intervals.


def map_estimates(scene: Scene, seed: int) -> np.ndarray:
    """For each frame, the joints at the lowest energy that Adam reaches from many prior draws."""
    posterior = scene.problem.target(TargetOptions(dtype=torch.float32))
    point, count = differentiated(posterior.energy), len(scene.pixels)
    inputs = torch.randn(count * STARTS, posterior.input_dim, generator=torch.manual_seed(seed))
    optimiser = torch.optim.Adam([inputs], 0.15, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, ITERATIONS)
    for _ in range(ITERATIONS):
        inputs.grad = point(inputs).gradient
        optimiser.step()
        schedule.step()
    best = point(inputs).energy.nan_to_num(1e30).view(count, -1).argmin(1)
    return scene.problem.generator(inputs[best + STARTS * torch.arange(count)])["joints"].numpy()


def score(bodies: np.ndarray, setup: str, body: Body, options: argparse.Namespace) -> np.ndarray:
    """For each frame, the errors of the posterior mean, MAP and prior mean, and the coverage."""
    photos = photograph_clip(bodies, setup, MILLIMETRES, options.seed)
    scene = photos.scene(body=body, is_gaussian=options.gaussian)
    quiet = {"seed": options.seed, "progress": False, "device": DEVICE, "dtype": torch.float32}
    result = dgm.sample(scene.problem, **RUN, **quiet)  # type: ignore[arg-type]
    draws = result["joints"].flatten(1, 2).numpy()
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    covered = ((low < photos.joints) & (photos.joints < high))[:, SCORED].mean((1, 2))
    prior = scene.problem.generator.simulate(2000, seed=0)["joints"].mean(0).numpy()
    fitted = map_estimates(photos.scene(body=body, is_gaussian=True), options.seed)
    estimates = draws.mean(1), fitted, [prior] * len(bodies)
    errors = [list(map(joint_error, each, photos.joints)) for each in estimates]
    return np.array([*errors, 100 * covered])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--subjects", nargs="+", help="default: those that the model never saw")
    parser.add_argument("--weights", type=Path, help="of another body than the shipped one")
    parser.add_argument("--gaussian", action="store_true", help="errors without heavy tails")
    parser.add_argument("--setup", choices=SETUPS, action="append", help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    bodies, body = held_out_frames(options.mocap, options.frames, options.subjects), pose_body()
    if options.weights:
        body.load_state_dict(load_file(options.weights))
    print("| Views | Posterior mean | MAP | Prior mean | Coverage | Worst three frames |")
    coverages = []
    for setup in options.setup or SETUPS:
        columns = score(bodies, setup, body, options)
        cells = [f"{c.mean():.1f} ± {c.std(ddof=1) / len(c) ** 0.5:.1f}" for c in columns]
        worst = ", ".join(f"{each:.0f}" for each in np.sort(columns[0])[-3:])
        print(f"| {setup} | {' | '.join(cells)} | {worst} |", flush=True)
        coverages.append(columns[-1].mean())
    return int(not all(COVERAGE[0] <= each <= COVERAGE[1] for each in coverages))


if __name__ == "__main__":
    raise SystemExit(main())
