"""`mnist-dcgan` given 16 pooled pixels of its own draw: exactly, and with a little noise."""

import argparse
import time
import warnings
from typing import Any

import torch

import dgm_infer as dgm
from benchmarks.comparison import Run
from benchmarks.measurement import DEVICE

MAX_R_HAT = 1.05


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, action="append", help="default: 0, 0.001 and 0.01")
    parser.add_argument("--seconds", type=float, help="default: 1800 if exact, and else 100")
    parser.add_argument("--seed", type=int, default=0, help="of the data and of the run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    model, pool = dgm.pretrained("mnist-dcgan"), dgm.operators.Downsample(7)
    data = pool(model.simulate(seed=options.seed)["x"][0])
    print("| Noise | Sampler | Chains × draws | Seconds | R-hat | ESS | Accepted | Largest miss |")
    r_hats = []
    for noise in options.noise or (0.0, 0.001, 0.01):
        problem, begin = dgm.condition(model, data, operator=pool, noise=noise), time.perf_counter()
        length: dict[str, Any] = {
            "seconds": options.seconds or (100 if noise else 1800),
            "chains": None if noise else 4,
        }
        result = dgm.sample(problem, seed=options.seed, progress=False, device=DEVICE, **length)
        run = Run(result["z"].flatten(2).numpy(), time.perf_counter() - begin, 0)
        miss = (pool(result["x"]) - data.to(torch.float64)).abs().max()
        size = "×".join(map(str, run.draws.shape[:2]))
        print(
            f"| {noise:g} | {type(result.sampler).__name__} | {size} "
            f"| {run.seconds:.0f} | {run.r_hat:.3f} | {run.ess:.0f} "
            f"| {result.stats['accepted'].double().mean():.0%} | {miss:.0e} |",
            flush=True,
        )
        r_hats.append(run.r_hat)
    return int(max(r_hats) > MAX_R_HAT)


if __name__ == "__main__":
    raise SystemExit(main())
