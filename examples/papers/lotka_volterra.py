"""Predators and prey: exact conditioning against ABC (Graham 2018, section 4.10.2)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from report import header, histograms, parser, row, timed, with_error
from torch import Tensor
from torch.distributions import LogNormal

import dgm_infer as dgm

STEPS = 50
TRUTH = (0.4, 0.005, 0.05, 0.001)


def populations(rates: Tensor, shocks: Tensor) -> Tensor:
    """Prey and predators `(steps, 2)`, by Euler–Maruyama steps of 1 from 100 of each."""
    birth, predation, death, growth = rates
    prey = predators = torch.full_like(birth, 100.0)
    path = []
    for first, second in shocks:
        meetings = prey * predators
        prey = prey + birth * prey - predation * meetings + first
        predators = predators - death * predators + growth * meetings + second
        path += [prey, predators]
    return torch.stack(path).view(-1, 2)


def summaries(path: Tensor) -> Tensor:
    """Means, log variances, two autocorrelations of each series, and their correlation."""
    mean, variance = path.mean(0), path.var(0, correction=0)
    unit = (path - mean) / variance.sqrt()
    lagged = [(unit[lag:] * unit[:-lag]).mean(0) for lag in (1, 2)]
    return torch.cat([mean, variance.log(), *lagged, (unit[:, :1] * unit[:, 1:]).mean(0)])


def model(steps: int = STEPS) -> dgm.Simulator:
    prior = LogNormal(torch.full((4,), -2.0), 1.0)
    return dgm.Simulator(populations, {"rates": prior, "shocks": (steps, 2)}).double()


def data(steps: int = STEPS) -> Tensor:
    rng = torch.Generator().manual_seed(0)
    shocks = torch.randn(steps, 2, generator=rng, dtype=torch.float64)
    return populations(torch.tensor(TRUTH, dtype=torch.float64), shocks)


def within_by_numpy(observed: Tensor, radii: Sequence[float], count: int) -> list[int]:
    """How many of `count` prior draws lie within each of `radii` of the data, without torch."""
    rng = np.random.default_rng(0)
    birth, predation, death, growth = rng.lognormal(-2.0, 1.0, (4, count))
    (prey, predators), squares = np.full((2, count), 100.0), np.zeros(count)
    with np.errstate(all="ignore"):  # Most paths overflow.
        for seen in observed.numpy():
            meetings, shocks = prey * predators, rng.standard_normal((2, count))
            prey = prey + birth * prey - predation * meetings + shocks[0]
            predators = predators - death * predators + growth * meetings + shocks[1]
            squares += (prey - seen[0]) ** 2 + (predators - seen[1]) ** 2
    return [int((squares < radius**2).sum()) for radius in radii]


def compare_rejection(simulator: dgm.Simulator, observed: Tensor, budget: int) -> None:
    """The thesis accepted no draw in a million at ε = 1000."""
    radii = (1000.0, 100.0)
    header("ε", f"Accepted of {budget:,}", "By plain NumPy")
    for radius, expected in zip(radii, within_by_numpy(observed, radii, budget), strict=True):
        problem = dgm.condition(simulator, observed, likelihood="ball", noise=radius)
        try:
            result = timed(problem, dgm.ABCRejection(budget=budget), (), draws=budget // 100).result
            accepted = result["rates"][..., 0].numel()
        except dgm.ModelError:  # It found none.
            accepted = 0
        row(f"{radius:g}", accepted, expected)
    print(f"\nThe data are {observed.norm():.0f} from populations that are zero throughout.")


def main() -> None:
    options = parser(__doc__, "lotka-volterra.png").parse_args()
    steps = 8 if options.quick else STEPS
    simulator, observed = model(steps), data(steps)

    def kernel(likelihood: str, tolerance: float) -> Any:
        return dgm.condition(simulator, observed, likelihood=likelihood, noise=tolerance)

    exact = dgm.condition(simulator, observed)
    reduced = dgm.condition(simulator, summaries(observed), operator=summaries)
    # The thesis ran 10 chains, for 60,000 iterations without gradients.
    long = {"chains": 10, "draws": 1000, "thin": 50, "warmup": 10_000}
    wide = long | {"thin": 10, "warmup": 2000} if options.quick else long
    short = {"chains": 32, "draws": 300}
    # The last of each row is R-hat in the thesis, or what it says instead.
    contenders: list[tuple[str, Any, Any, dict[str, int], str]] = [
        ("Constrained HMC, all data", exact, dgm.ConstrainedHMC(), short, "1.00"),
        ("Constrained HMC, summaries", reduced, None, short, "1.00"),
        ("HMC, Gaussian 10", kernel("gaussian", 10), dgm.HMC(), short, "1.33"),
        ("Slice, Gaussian 10", kernel("gaussian", 10), dgm.Blocks(), long, "1.01"),
        ("Slice, ball 100", kernel("ball", 100), dgm.Blocks(), wide, "1.01"),
        ("Slice, ball 10", kernel("ball", 10), dgm.Blocks(), long, "1.89"),
        ("ABC-MCMC, ball 100", kernel("ball", 100), dgm.PseudoMarginal(), wide, "No acceptance"),
    ]
    if options.quick:
        # Nine summaries of eight steps are nearly the whole data, and the ball of 10 never mixes.
        omitted = ("Constrained HMC, summaries", "Slice, ball 10")
        contenders = [each for each in contenders if each[0] not in omitted]
    header("Sampler", "R-hat", "ESS/s", "Mean of log rate 1", "Sd of log rates", "In the thesis")
    # The thesis's true rates lie up to five standard deviations out in its prior.
    warnings.filterwarnings("ignore", ".*'rates' lies", dgm.FitWarning)
    draws = {}
    for name, problem, sampler, lengths, theirs in contenders:
        run = timed(problem, sampler, "rates", **lengths)
        draws[name] = run.draws.log()
        spreads = ", ".join(f"{sd:.3f}" for sd in draws[name].std((0, 1)))
        row(name, run, with_error(draws[name][..., 0], 3), spreads, theirs)
    compare_rejection(simulator, observed, 10**5 if options.quick else 10**6)
    labels = [f"log rate {k + 1}" for k in range(4)]
    histograms(draws, labels, torch.tensor(TRUTH).log().tolist(), options.out)


if __name__ == "__main__":
    main()
