"""`mnist-flow` on its own draws: the coverage of 90% intervals beside DPS, and the wait.

The upper half is observed with noise. The summaries are the mean ink of eight squares of the rest.
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from arviz_stats.base import array_stats
from azula.noise import RectifiedSchedule
from torch import Tensor

import dgm_infer as dgm
from benchmarks.peers.azula_guidance import Denoising, dps
from dgm_infer.samplers.chains import Chains

GROUP, TUNING_PROBLEMS, DPS_DRAWS = 10, 6, 100
FIRST_SEED = 10  # Of the runs. With that of the truths, a run's first particles would be those.
SIZE: dict[str, Any] = {"chains": 8, "warmup": 50, "draws": 250}
WAITS, LONGEST_WAIT, ESS = 3, 100, 100
MASK = (torch.arange(28)[:, None] < 14).expand(28, 28)


def summaries(images: Tensor) -> Tensor:
    """From `(..., 28, 28)` to `(..., 8)`."""
    squares = images[..., 14:, :].unflatten(-1, (4, 7)).unflatten(-3, (2, 7))
    return squares.mean((-1, -3)).flatten(-2)


def cases(model: dgm.Generator, count: int, noise: float, seed: int) -> tuple[Tensor, Tensor]:
    """Prior draws, and the same with noise."""
    truths = model.simulate(count, seed=seed)["x"]
    errors = torch.randn(truths.shape, generator=torch.Generator().manual_seed(1 + seed))
    return truths, truths + noise * errors


def guided(model: Any, steps: int, zeta: float, observed: Tensor) -> Tensor:
    """Draws of DPS, `(problem, draw, 28, 28)`, with the flow's network as the denoiser."""

    def denoised(x: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        return model.velocity.digits(x, alpha.expand(len(x)))

    def one(data: Tensor) -> Tensor:
        shape = DPS_DRAWS, 28, 28
        return dps(denoiser, lambda x: (x - data)[:, MASK], shape, steps, zeta)

    denoiser = Denoising(denoised, RectifiedSchedule())
    return torch.stack([one(data) for data in observed])


def score(draws: Tensor, truths: Tensor) -> float:
    """The summaries' mean continuous ranked probability score. The true posterior's is least."""
    found, true = summaries(draws), summaries(truths)[:, None]
    others = found.roll(found.shape[1] // 2, 1)
    return float((found - true).abs().mean() - (found - others).abs().mean() / 2)


def report(name: str, draws: Tensor, truths: Tensor) -> None:
    low, high = summaries(draws).quantile(torch.tensor([0.05, 0.95]), dim=1)
    covered = ((low <= summaries(truths)) & (summaries(truths) <= high)).float().mean(1)
    error = (draws - truths[:, None])[..., MASK].square().mean().sqrt()
    cells = f"{covered.mean():.0%} ± {covered.std() / len(covered) ** 0.5:.0%}"
    cells += f" | {(high - low).mean():.3f} | {score(draws, truths):.4f} | {error:.3f}"
    print(f"| {name} | {cells} |", flush=True)


def calibration(model: dgm.Generator, problems: int, noise: float, seed: int) -> None:
    truths, observed = cases(model, problems, noise, seed)
    print("| Sampler | Coverage | Width | Score | Error of the seen half |")
    parts = []
    for own, some in enumerate(observed.split(GROUP), seed + FIRST_SEED):
        problem = dgm.condition(model, some, mask=MASK, noise=noise, batch=True)
        parts.append(dgm.sample(problem, seed=own, progress=False, **SIZE)["x"])
    report("HMC", torch.cat(parts).flatten(1, 2), truths)
    values = summaries(torch.cat(parts)).movedim(-1, 1).double().numpy()
    ess, r_hat = array_stats.ess(values).min(1), array_stats.rhat(values).max(1)
    print("Quantiles 0, 0.1, 0.5, 0.9 and 1 of each problem's least ESS and its largest R-hat:")
    print(*(np.quantile(each, [0, 0.1, 0.5, 0.9, 1]).round(2) for each in (ess, r_hat)))
    other_truths, others = cases(model, TUNING_PROBLEMS, noise, seed=100)
    grid = [partial(guided, model, n, z) for n in (8, 32, 100) for z in (0.1, 0.3, 1.0, 3.0)]
    best = min(grid, key=lambda peer: score(peer(others), other_truths))
    report(f"DPS, steps and ζ {best.args[1:]}", best(observed), truths)


def wait(model: dgm.Generator, observed: Tensor, noise: float) -> str:
    """The seconds from the call until every summary had `ESS`, and their largest R-hat then."""
    moments, step = [], Chains.step

    def timed(chains: Chains, rng: torch.Generator) -> Any:
        info = step(chains, rng)
        moments.append(time.perf_counter() - begin)
        return info

    begin = time.perf_counter()
    with patch.object(Chains, "step", timed):
        problem = dgm.condition(model, observed, mask=MASK, noise=noise)
        result = dgm.sample(problem, seconds=LONGEST_WAIT, seed=FIRST_SEED, progress=False)
    values = summaries(result["x"]).permute(2, 0, 1).double().numpy()
    for count in range(20, len(moments) + 1, 5):
        if array_stats.ess(values[..., :count]).min() >= ESS:
            return f"{moments[count - 1]:.0f} | {array_stats.rhat(values[..., :count]).max():.2f}"
    reached = f"over {LONGEST_WAIT}, with ESS {array_stats.ess(values).min():.0f}"
    return f"{reached} | {array_stats.rhat(values).max():.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("calibration", "wait"))
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--noise", type=float, default=0.3)
    parser.add_argument("--seed", type=int, default=0, help="of the calibration's problems")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)  # It reports ESS and R-hat itself.
    torch.manual_seed(0)
    model = dgm.pretrained("mnist-flow")
    if options.only != "wait":
        calibration(model, options.problems, options.noise, options.seed)
    if options.only != "calibration":
        print("| Problem | Seconds | R-hat |")
        for number, observed in enumerate(cases(model, WAITS, options.noise, seed=0)[1]):
            print(f"| {number} | {wait(model, observed, options.noise)} |", flush=True)


if __name__ == "__main__":
    main()
