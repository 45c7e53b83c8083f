"""Train `pose`: a Gaussian VAE of joint angles, and a log-normal of bone lengths."""

import argparse
from pathlib import Path

import numpy as np
import torch
from ansur import load_ansur
from mocap import Array, Frames, bone_lengths, joint_angles, load_mocap
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence
from tqdm import trange

from dgm_infer.models.pose import LATENTS, Body
from dgm_infer.models.skeleton import ANGLES

BATCH = 256
# Radians. With less, the latents memorise eight people's habits and the prior misses other people.
SMALLEST_SD = 0.08
# A fit to a few people is too narrow for others. These widen it: a factor on the latents, and extra
# sds of each angle's point and of each log bone length. The model's card says how they were chosen.
LATENT_FACTOR, EXTRA_ANGLE_SD, EXTRA_BONE_SD = 1.2, 0.09, 0.02


def fit_bones(body: Body, survey: Array, frames: Frames) -> None:
    """The survey's log-normal, widened by how far motion capture's proportions differ from it."""
    logs, captured = np.log(survey), np.log(bone_lengths(frames))
    subjects = np.stack(
        [captured[frames.subjects == s].mean(0) for s in np.unique(frames.subjects)]
    )
    excess = subjects - logs.mean(0)
    scatter = np.square(excess - np.median(excess, axis=1, keepdims=True)).mean(0)
    body.bone_mean = torch.tensor(logs.mean(0)).float()
    body.bone_root = torch.tensor(np.linalg.cholesky(np.cov(logs.T) + np.diag(scatter))).float()


def fit_angles(body: Body, angles: Tensor, weights: Tensor, steps: int) -> None:
    """Maximise the evidence bound of the points `(cos, sin)`, drawing frames by `weights`."""
    encoder = nn.Sequential(
        nn.Linear(2 * len(ANGLES), 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(),
        nn.Linear(256, 2 * LATENTS),
    )  # fmt: skip
    points = torch.cat([angles.cos(), angles.sin()], dim=1)
    with torch.no_grad():
        body.get_parameter("decoder.4.bias").copy_(centre := points.mean(0))
    excess = nn.Parameter(torch.full((len(ANGLES),), -3.0))
    parameters = [*body.parameters(), *encoder.parameters(), excess]
    optimiser = torch.optim.AdamW(parameters, 3e-3, weight_decay=0.02, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    order = torch.multinomial(weights, steps * BATCH, replacement=True).view(steps, BATCH)
    for step in trange(steps):
        batch = points[order[step]]
        mean, log_scale = encoder(batch - centre).chunk(2, dim=-1)
        posterior = Normal(mean, log_scale.exp(), validate_args=False)
        sd = SMALLEST_SD + excess.exp()
        fit = Normal(body.decoder(posterior.rsample()), sd.repeat(2), False).log_prob(batch)
        optimiser.zero_grad()
        (kl_divergence(posterior, Normal(0.0, 1.0)).sum(1) - fit.sum(1)).mean().backward()
        optimiser.step()
        schedule.step()
    body.angle_sd = SMALLEST_SD + excess.detach().exp()


@torch.no_grad()
def widen(body: Body) -> None:
    """Widen a fitted `body`, so that it covers people whom it has not seen."""
    body.get_parameter("decoder.0.weight").mul_(LATENT_FACTOR)
    body.angle_sd = (body.angle_sd.square() + EXTRA_ANGLE_SD**2).sqrt()
    extra = EXTRA_BONE_SD**2 * torch.eye(len(body.bone_mean))
    body.bone_root = torch.linalg.cholesky(body.bone_root @ body.bone_root.T + extra)


def train(frames: Frames, survey: Array, steps: int) -> Body:
    """Fit every part of the body."""
    body, frames = Body(), frames.mirrored()
    angles, rest = joint_angles(frames)
    body.skeleton.rest = torch.tensor(rest).float()
    fit_bones(body, survey, frames)
    # Two subjects hold over half of the frames, so each counts by the root of its share.
    _, subject, counts = np.unique(frames.subjects, return_inverse=True, return_counts=True)
    fit_angles(body, torch.tensor(angles).float(), torch.tensor(counts[subject] ** -0.5), steps)
    widen(body)
    return body


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--ansur", type=Path, required=True, help="a folder of ANSUR II .csv files")
    parser.add_argument("--without", nargs="+", default=[], help="more subjects to hold out")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "pose.safetensors")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    frames = load_mocap(options.mocap, options.without)[0]
    body = train(frames, load_ansur(options.ansur), options.steps)
    save_file({name: value.contiguous() for name, value in body.state_dict().items()}, options.out)


if __name__ == "__main__":
    main()
