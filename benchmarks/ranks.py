"""Two single-threaded ranks against one, on in-painting with the same 512 chains in all."""

import os
import subprocess
import sys
import time

import numpy as np
from contest import ONE_THREAD, TIMEOUT, Run
from task import DEVICE, NOISE, OBSERVED, digit

TARGET = 1.7


def one_job() -> None:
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
    figures = []
    for ranks in (1, 2):
        place = [f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
        command = [sys.executable, "-m", "torch.distributed.run", *place, __file__]
        output = subprocess.check_output(command, env=os.environ | ONE_THREAD, timeout=TIMEOUT)
        seconds, ess = map(float, output.split())
        print(f"| {ranks} | {seconds:.1f} | {ess / seconds:.0f} |", flush=True)
        figures.append(ess / seconds)
    print(f"two ranks / one: {figures[1] / figures[0]:.2f}")
    return int(figures[1] < TARGET * figures[0])


if __name__ == "__main__":
    if "RANK" in os.environ:
        one_job()
    else:
        sys.exit(main())
