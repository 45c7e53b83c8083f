"""Time a clip of a held-out dancer, with one stray keypoint, and draw it for the manual."""

import argparse
import time
from pathlib import Path

import numpy as np

import dgm_infer as dgm
from benchmarks.measurement import DEVICE
from benchmarks.pose.scenes import CENTRE, DETECTED, FOCAL_LENGTH
from benchmarks.repository import import_script
from dgm_infer.models.skeleton import NAMES

CLIP, FRAMES = "05_02.bvh", range(24, 72, 6)
DISTANCE, NOISE = 4.5, 2.0  # Metres, and pixels.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocap", type=Path, required=True, help="a folder of CMU .bvh clips")
    parser.add_argument("--out", type=Path, default=Path("pose-clip.png"))
    options = parser.parse_args()
    bodies = import_script("pretrained/mocap.py").read_clip(options.mocap / CLIP).positions
    pixels = CENTRE + FOCAL_LENGTH * bodies[..., :2] * [1, -1] / (DISTANCE - bodies[..., 2:])
    pixels += NOISE * np.random.default_rng(0).standard_normal(pixels.shape)
    pixels[:, ~np.isin(NAMES, DETECTED)] = np.nan
    pixels[FRAMES[2], NAMES.index("left_knee")] += (130, -220)
    begin, size = time.perf_counter(), 2 * np.array(CENTRE)
    pose = dgm.infer_pose(
        pixels, frame=FRAMES, image_size=size.tolist(), seed=0, progress=False, device=DEVICE
    )
    print(f"{pose}\n{len(FRAMES)} frames took {time.perf_counter() - begin:.0f} s.")
    pose.plot().savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
