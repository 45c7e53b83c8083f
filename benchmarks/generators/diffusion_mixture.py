"""The distance from the true posterior of a diffusion of 25 Gaussians, beside DPS and TDS.

It exits with 1 if ours is over twice that of exact draws.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import mean, stdev

import torch
from azula.noise import VPSchedule
from torch import Tensor

import dgm_infer as dgm
from benchmarks.peers.azula_guidance import Denoising, dps, tds
from benchmarks.problems.diffusion_mixture import Measurement, Mixture

STEPS, DRAWS, REFERENCE, PRIOR_DRAWS, LINES = 32, 1000, 20_000, 500_000, 200
TUNING_PROBLEMS, TUNING_DRAWS = range(100, 104), 1000
Peer = Callable[[Measurement, int], Tensor]


def sliced_wasserstein(draws: Tensor, reference: Tensor, rng: torch.Generator) -> float:
    """The distance of order 2 from a random `DRAWS` of `draws` to the `reference`."""
    lines = torch.nn.functional.normalize(torch.randn(draws.shape[1], LINES, generator=rng), dim=0)
    ours = (draws[torch.randperm(len(draws), generator=rng)[:DRAWS]] @ lines).sort(0).values
    theirs = (reference @ lines).sort(0).values
    places = torch.arange(len(theirs)) * len(ours) // len(theirs)
    return float((ours[places] - theirs).square().mean().sqrt().nan_to_num(torch.inf))


def tuned_peers(mixture: Mixture) -> dict[str, Peer]:
    """Each peer with the settings that do best on other problems."""
    denoiser, size = Denoising(mixture.denoised, VPSchedule(1e-4)), mixture.means.shape[1]

    def guided(steps: int, zeta: float, given: Measurement, count: int) -> Tensor:
        return dps(denoiser, given.residual, (count, size), steps, zeta)

    def twisted(steps: int, variance: float, given: Measurement, count: int) -> Tensor:
        return tds(denoiser, given.residual, given.noise, (count, size), steps, variance)

    def error(peer: Peer) -> float:
        total = 0.0
        for seed in TUNING_PROBLEMS:
            given = Measurement.of(mixture, rng := torch.Generator().manual_seed(seed))
            exact = given.exact_draws(mixture, DRAWS, rng)
            total += sliced_wasserstein(peer(given, TUNING_DRAWS), exact, rng)
        return total

    grids = {
        "DPS": [partial(guided, n, z) for n in (100, 300) for z in (0.01, 0.03, 0.1, 0.3, 1.0)],
        "TDS": [partial(twisted, n, v) for n in (30, 100, 300) for v in (1.0, 16.0, 129.0)],
    }
    best = {name: min(grid, key=error) for name, grid in grids.items()}
    print({name: peer.args for name, peer in best.items()}, flush=True)
    return dict(best)


def within(seconds: float, peer: Peer, given: Measurement) -> Tensor:
    """As many of the peer's draws as take about `seconds`."""
    begin = time.perf_counter()
    peer(given, 2 * DRAWS)
    return peer(given, max(DRAWS, round(2 * DRAWS * seconds / (time.perf_counter() - begin))))


def report(size: int, problems: int) -> bool:
    mixture, rows = Mixture(size), []
    model, peers = mixture.diffusion(STEPS), tuned_peers(mixture)
    prior = model.simulate(PRIOR_DRAWS, seed=0)["x"]
    for seed in range(problems):
        given = Measurement.of(mixture, rng := torch.Generator().manual_seed(seed))
        exact = given.exact_draws(mixture, REFERENCE, rng)
        begin = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = dgm.sample(given.given_to(model), ess=DRAWS, seed=seed, progress=False)
        ours, seconds = result["x"].flatten(0, 1), time.perf_counter() - begin
        stepped = given.resampled(prior, REFERENCE, rng)
        pairs = {
            "Exact draws": (given.exact_draws(mixture, DRAWS, rng), exact),
            "Ours": (ours, exact),
            "The steps alone": (stepped, exact),
            "The sampler alone": (ours, stepped),
            # No draw of DPS depends on another, so more time would not change those that count.
            "DPS": (peers["DPS"](given, DRAWS), exact),
            "TDS": (within(seconds, peers["TDS"], given), exact),
        }
        row = {name: sliced_wasserstein(*pair, rng) for name, pair in pairs.items()}
        rows.append(row | {"Seconds": seconds, "Warned": float(bool(caught))})
        print(size, seed, *(f"{value:.2f}" for value in rows[-1].values()), flush=True)
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    for name, values in columns.items():
        print(f"| {size} | {name} | {mean(values):.2f} ± {stdev(values) / problems**0.5:.2f} |")
    return mean(columns["Ours"]) < 2 * mean(columns["Exact draws"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--problems", type=int, default=20)
    options = parser.parse_args()
    torch.manual_seed(0)
    outcomes = [report(size, options.problems) for size in options.sizes]
    return int(not all(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
