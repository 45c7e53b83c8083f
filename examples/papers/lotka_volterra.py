"""Predators and prey: exact conditioning against ABC (Graham 2018, section 4.10.2)."""

import warnings
from typing import Any

import torch
from report import header, histograms, parser, row, timed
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


def main() -> None:
    options = parser(__doc__, "lotka-volterra.png").parse_args()
    steps = 8 if options.quick else STEPS
    simulator, observed = model(steps), data(steps)

    def kernel(likelihood: str, tolerance: float) -> Any:
        return dgm.condition(simulator, observed, likelihood=likelihood, noise=tolerance)

    reduced = dgm.condition(simulator, summaries(observed), operator=summaries)
    # The last of each row is R-hat in the thesis, or what it says instead.
    contenders: list[tuple[str, Any, Any, str]] = [
        (
            "Constrained HMC, all data",
            dgm.condition(simulator, observed),
            dgm.ConstrainedHMC(),
            "1.00",
        ),
        ("Constrained HMC, summaries", reduced, None, "1.00"),
        ("Slice, ball 100", kernel("ball", 100), dgm.Blocks(), "1.01"),
        ("Slice, ball 10", kernel("ball", 10), dgm.Blocks(), "1.89"),
        ("Slice, Gaussian 10", kernel("gaussian", 10), dgm.Blocks(), "1.01"),
        ("HMC, Gaussian 10", kernel("gaussian", 10), dgm.HMC(), "1.33"),
        ("ABC-MCMC, ball 100", kernel("ball", 100), dgm.PseudoMarginal(), "no acceptance"),
        ("ABC-MCMC, ball 10", kernel("ball", 10), dgm.PseudoMarginal(), "not run"),
    ]
    header("Sampler", "R-hat", "ESS/s", "Sd of log rates", "R-hat in the thesis")
    # The thesis's true rates lie up to five standard deviations out in its prior.
    warnings.filterwarnings("ignore", ".*'rates' lies", dgm.FitWarning)
    draws = {}
    for name, problem, sampler, theirs in contenders:
        try:
            length = {"chains": 32, "draws": 100} if isinstance(sampler, dgm.HMC) else {}
            run = timed(problem, sampler, "rates", options.quick, **length)
        except dgm.ModelError as error:
            row(name, "", "", error, theirs)
            continue
        draws[name] = run.draws.log()
        row(name, run, ", ".join(f"{sd:.3f}" for sd in draws[name].std((0, 1))), theirs)
    for tolerance in (1000, 100):
        rejection = dgm.ABCRejection(budget=10**3 if options.quick else 10**6)
        try:
            found: object = timed(
                kernel("ball", tolerance), rejection, "rates", options.quick
            ).result
        except dgm.ModelError as error:
            found = error
        print(f"\nRejection at {tolerance}, where the thesis accepted none: {found}")
    labels = [f"log rate {k + 1}" for k in range(4)]
    histograms(draws, labels, torch.tensor(TRUTH).log().tolist(), options.out)


if __name__ == "__main__":
    main()
