"""Run every benchmark, which takes over five hours. It exits with 1 if a target is missed.

Stop it at any time. The same command goes on with the first benchmark that has not finished.
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.record import Record, conditions
from benchmarks.repository import ROOT

# The comparisons with peers come first, so that a first sitting gives the headline ratios.
WITHOUT_DATA = (
    "inference.inpainting --only=default",
    "inference.inpainting --only=hard",
    "inference.inpainting --only=others",
    "sde.ode_wait",
    "mcmc.sphere",
    "geometry.structured_simulators",
    "inference.inpainting --only=constrained",
    "sde.speed --part=lotka-volterra --seeds=3",
    "sde.speed --part=fitzhugh-nagumo --seeds=3",
    "sde.speed --part=sir --seeds=3",
    "sde.speed --part=count --part=substeps",
    "jit.step_cost",
    "jit.compilers",
    "inference.distributed_scaling",
    "inference.inpainting --only=memory",
    "mcmc.nuts_against_jittered",
    "mcmc.modes",
    "mcmc.one_mode",
    "mcmc.many_inputs",
    "generators.diffusion_mixture",
    "generators.flow_calibration --only=calibration",
    "generators.flow_calibration --only=wait",
    "generators.pooled_pixels",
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


def benchmarks(options: argparse.Namespace) -> dict[str, list[str]]:
    """Each benchmark's module and flags, and the further arguments that locate its data."""
    found = {"inference.wait": [f"--zoo={options.zoo}"] if options.zoo else []}
    found |= {name: [] for name in WITHOUT_DATA}
    found["inference.batched_inpainting"] = [f"--data={options.data}"] if options.data else []
    found |= {name: [f"--mocap={options.mocap}"] for name in NEED_MOCAP if options.mocap}
    return found | {name: [str(options.data)] for name in NEED_MNIST if options.data}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--mocap", type=Path, help="a folder of CMU clips, for the pose benchmarks")
    parser.add_argument(
        "--data", type=Path, help="an .npz of MNIST, for those that need real digits"
    )
    parser.add_argument("--zoo", type=Path, help="a folder of two trained decoders, for the wait")
    parser.add_argument(
        "--record",
        type=Path,
        default=ROOT / "build" / "benchmarks",
        help="the folder for the outputs (default: build/benchmarks)",
    )
    options = parser.parse_args()
    record = Record(options.record, conditions(options.device))
    os.environ["BENCHMARK_DEVICE"] = options.device
    for name, data in benchmarks(options).items():
        if name not in record.statuses:
            print(f"\n## {name}", flush=True)
            module, *flags = name.split()
            record.run(name, [sys.executable, "-m", f"benchmarks.{module}", *flags, *data], TIMEOUT)
    missed = [name for name, status in record.statuses.items() if status]
    print(f"\nThe outputs are in {options.record}. Missed or failed:", ", ".join(missed) or "none")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
