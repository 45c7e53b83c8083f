"""Rerun every benchmark, which takes hours. It exits with 1 if any target is missed."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

SCRIPTS = ("inpainting", "launches", "trajectories", "many", "structure", "sde", "sphere", "ranks")
POSE = ("pose_speed", "pose_samplers", "pose_accuracy")
MNIST = ("photos", "fit")
TIMEOUT = 6 * 3600


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--mocap", type=Path, help="a folder of CMU clips, for the pose benchmarks")
    parser.add_argument(
        "--data", type=Path, help="an .npz of MNIST, for those that need real digits"
    )
    options = parser.parse_args()
    own = {"many": [f"--data={options.data}"]} if options.data else {}
    jobs = [[name, *own.get(name, [])] for name in SCRIPTS] + [
        ["dcgan", name] for name in ("hmc", "constrained")
    ]
    jobs += [[name, f"--mocap={options.mocap}"] for name in POSE if options.mocap]
    jobs += [[name, str(options.data)] for name in MNIST if options.data]
    environment, missed = os.environ | {"BENCHMARK_DEVICE": options.device}, []
    for name, *arguments in jobs:
        print(f"\n## {name}", *arguments, flush=True)
        command = [sys.executable, str(Path(__file__).with_name(f"{name}.py")), *arguments]
        if subprocess.run(command, env=environment, timeout=TIMEOUT).returncode:
            missed.append(name)
    print("\nMissed or failed:", ", ".join(missed) or "none")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
