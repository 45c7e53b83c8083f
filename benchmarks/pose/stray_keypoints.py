"""How far one wild keypoint or one swap moves the other joints, and whether the report names it."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import FOCAL_LENGTH, SCORED, SETUPS, held_out_frames, photograph_clip
from dgm_infer.models.skeleton import NAMES
from dgm_infer.pose.inference import sample_pose

PARTS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
WILD = (1.0, 2.0)  # Metres at 4.5 m, in any direction.
CASES = (
    "Nothing, in another run",
    "One keypoint left out",
    "That keypoint wild",
    "One pair swapped",
)


def spoiled(pixels: np.ndarray, seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """`pixels` `(frame, 19, 2)` for each of `CASES`, and each frame's two chosen joints."""
    rng, frames = np.random.default_rng(seed), np.arange(len(pixels))
    pairs = np.array([[NAMES.index(f"{side}_{x}") for side in ("left", "right")] for x in PARTS])
    pairs = rng.permuted(pairs[frames % len(PARTS)], axis=1)
    angle, metres = rng.uniform(0, 2 * np.pi, len(frames)), rng.uniform(*WILD, len(frames))
    absent, wild, swapped = (pixels.copy() for _ in range(3))
    absent[frames, pairs[:, 0]] = np.nan
    wild[frames, pairs[:, 0]] += (FOCAL_LENGTH / 4.5 * metres * [np.cos(angle), np.sin(angle)]).T
    swapped[frames[:, None], pairs] = pixels[frames[:, None], pairs[:, ::-1]]
    return [pixels, absent, wild, swapped], pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--frames", type=int, default=12)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--gaussian", action="store_true", help="errors without heavy tails")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    photos = photograph_clip(held_out_frames(options.mocap, options.frames), SETUPS[0], 10.0, 0)
    cases, pairs = spoiled(photos.views[0], seed=1)
    every = photos._replace(views=[np.concatenate([photos.views[0], *cases])], known={})
    scene = every.scene(is_gaussian=options.gaussian)
    pose = sample_pose(scene, None, draws=options.draws, seed=0, progress=False, device=DEVICE)
    clean, *means = pose.joints.mean((1, 2)).numpy().reshape(-1, options.frames, len(NAMES), 3)
    print("| Spoiled | Mean move, mm | Frames under 30 | Largest move, mm | Distrusted | Swap |")
    for place, (case, mean) in enumerate(zip(CASES, means, strict=True), start=1):
        others = [np.setdiff1d(SCORED, pair[: 1 + (case == CASES[3])]) for pair in pairs]
        moves = [
            1000 * np.linalg.norm(a - b, axis=1)[k]
            for a, b, k in zip(mean, clean, others, strict=True)
        ]
        typical, largest = (np.array([f(each) for each in moves]) for f in (np.mean, np.max))
        found = [pose._reports[place * options.frames + k].suspects for k in range(options.frames)]
        named = sum(bool(x.distrusted[0, p].any()) for x, p in zip(found, pairs, strict=True))
        print(
            f"| {case} | {typical.mean():.0f} | {(typical < 30).sum()} | {np.median(largest):.0f} "
            f"| {named} | {sum(bool(each.swaps) for each in found)} |"
        )


if __name__ == "__main__":
    main()
