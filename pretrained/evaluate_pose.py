"""Print how well the pose prior covers the held-out subjects, for the model card."""

import argparse
from pathlib import Path

import numpy as np
import torch
from mocap import Frames, joint_angles, load_mocap

import dgm_infer as dgm
from dgm_infer.models.pretrained import pose_body


def coverage(frames: Frames) -> float:
    """The share of angles within the central 90% of the prior's draws."""
    drawn = dgm.pretrained("pose").simulate(20_000, seed=0)["angles"].numpy()
    real = joint_angles(frames, pose_body().skeleton.rest.double().numpy())[0]
    centre = np.angle(np.exp(1j * drawn).mean(0))
    drawn, real = (np.angle(np.exp(1j * (angles - centre))) for angles in (drawn, real))
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
    return float(((low < real) & (real < high)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    splits = load_mocap(parser.parse_args().mocap)
    with torch.no_grad():
        for name, frames in zip(("training", "held out"), splits, strict=True):
            print(f"{name}: {len(frames.up)} frames, {coverage(frames):.1%} of angles covered")


if __name__ == "__main__":
    main()
