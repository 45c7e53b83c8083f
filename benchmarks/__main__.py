"""Rerun every benchmark, which takes hours. It exits with 1 if any target is missed."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

BATCH = "inference.batched_inpainting"
WITHOUT_DATA = (
    "inference.inpainting",
    "jit.step_cost",
    "jit.compilers",
    "mcmc.nuts_against_jittered",
    BATCH,
    "geometry.structured_simulators",
    "sde.speed",
    "sde.ode_wait",
    "mcmc.sphere",
    "mcmc.modes",
    "mcmc.one_mode",
    "mcmc.many_inputs",
    "generators.diffusion_mixture",
    "generators.flow_calibration",
    "generators.pooled_pixels",
    "inference.distributed_scaling",
)
NEED_MOCAP = (
    "pose.speed",
    "pose.error_against_time",
    "pose.accuracy",
    "pose.stray_keypoints",
    "pose.clip_picture",
)
NEED_MNIST = ("images.photo_accuracy", "targets.fit_warnings", "generators.unet_start")
TIMEOUT = 6 * 3600


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--mocap", type=Path, help="a folder of CMU clips, for the pose benchmarks")
    parser.add_argument(
        "--data", type=Path, help="an .npz of MNIST, for those that need real digits"
    )
    parser.add_argument("--zoo", type=Path, help="a folder of two trained decoders, for the wait")
    options = parser.parse_args()
    extra_arguments = {BATCH: [f"--data={options.data}"]} if options.data else {}
    jobs = [[name, *extra_arguments.get(name, [])] for name in WITHOUT_DATA]
    jobs.append(["inference.wait", *([f"--zoo={options.zoo}"] if options.zoo else [])])
    jobs += [[name, f"--mocap={options.mocap}"] for name in NEED_MOCAP if options.mocap]
    jobs += [[name, str(options.data)] for name in NEED_MNIST if options.data]
    environment, missed = os.environ | {"BENCHMARK_DEVICE": options.device}, []
    for name, *arguments in jobs:
        print(f"\n## {name}", *arguments, flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
        if subprocess.run(command, env=environment, timeout=TIMEOUT).returncode:
            missed.append(name)
    print("\nMissed or failed:", ", ".join(missed) or "none")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
