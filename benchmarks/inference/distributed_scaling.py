"""ESS per second of two single-threaded `torchrun` ranks against one, on 512 in-painting chains."""

import argparse
import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.comparison import ONE_THREAD, TIMEOUT, Run
from benchmarks.measurement import DEVICE
from benchmarks.problems.inpainting import NOISE, OBSERVED, digit

TARGET = 1.7
THIS_MODULE = "benchmarks.inference.distributed_scaling"


def sample_on_this_rank() -> None:
    import dgm_infer as dgm

    vae, mask = dgm.pretrained("mnist-vae"), np.arange(784) < OBSERVED
    problem = dgm.condition(vae, digit(7), mask=mask, noise=NOISE)
    begin = time.perf_counter()
    # A fixed number of steps, so that both jobs do the same work.
    result = dgm.sample(
        problem, dgm.HMC(steps=12), chains=512, seed=0, device=DEVICE, progress=False
    )
    run = Run(result["z"].numpy(), time.perf_counter() - begin, 0.0)
    if os.environ["RANK"] == "0":
        print(run.seconds, run.ess)


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    figures = []
    for ranks in (1, 2):
        place = [f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
        command = [sys.executable, "-m", "torch.distributed.run", *place, "--module", THIS_MODULE]
        output = subprocess.check_output(command, env=os.environ | ONE_THREAD, timeout=TIMEOUT)
        seconds, ess = map(float, output.split())
        print(f"| {ranks} | {seconds:.1f} | {ess / seconds:.0f} |", flush=True)
        figures.append(ess / seconds)
    print(f"two ranks / one: {figures[1] / figures[0]:.2f}")
    return int(figures[1] < TARGET * figures[0])


if __name__ == "__main__":
    if "RANK" in os.environ:
        sample_on_this_rank()
    else:
        sys.exit(main())
