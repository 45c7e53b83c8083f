"""The start on a flow whose network is a U-Net: its cost, and whether any chain lags after it.

The upper half of a prior draw is observed with noise. A posterior draw's mean squared residual, in
units of the noise, is then about 1, and a chain that lags has a larger one.
"""

import argparse
import time
from pathlib import Path

import torch
from tqdm.auto import tqdm

import dgm_infer as dgm
from benchmarks.problems.decoders import upper_half
from benchmarks.problems.unet_flow import unet_flow
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.smc.start import StartOptions

NOISE = 0.3


def measure(model: dgm.Generator, seed: int) -> str:
    """A row of the table, for the prior draw of this `seed`."""
    rng = torch.Generator().manual_seed(100 + seed)
    truth = model.simulate(seed=seed)["x"][0]
    observed, mask = truth + NOISE * torch.randn(truth.shape, generator=rng), upper_half(truth)
    plan = make_plan(dgm.condition(model, observed, mask=mask, noise=NOISE), Request())
    chains = plan.size.chains
    with plan.jit_state.in_use():
        begin, options = time.perf_counter(), StartOptions(chains, 0, None, 1.0, tqdm(disable=True))
        start = plan.sampler.start(plan.sampler.build(plan.target), options, rng)
        seconds = time.perf_counter() - begin
        gradient = plan.sampler.step_seconds(plan.target, chains) / chains
    with torch.no_grad():
        pictures = torch.cat([truth[None], model(start.position)["x"]])
    true, *found = ((pictures - observed)[:, mask] / NOISE).square().mean(1).tolist()
    costs = f"{1e3 * gradient:.0f} | {seconds:.0f} | {chains}"
    return f"| {seed} | {costs} | {min(found):.2f} to {max(found):.2f} | {true:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="an .npz of MNIST")
    parser.add_argument("--weights", type=Path, default=Path("build/unet-flow.safetensors"))
    parser.add_argument("--problems", type=int, default=3)
    options = parser.parse_args()
    options.weights.parent.mkdir(exist_ok=True)
    model = unet_flow(options.data, options.weights)
    print("| Problem | ms a gradient | Seconds | Chains | Their residuals | The truth's |")
    for seed in range(options.problems):
        print(measure(model, seed), flush=True)


if __name__ == "__main__":
    main()
