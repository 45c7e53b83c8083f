"""A distribution that has a quantile function but no density (Graham 2018, section 4.10.1)."""

from typing import Any

import torch
from report import header, histograms, parser, row, timed, with_error
from torch import Tensor
from torch.distributions import Exponential, Uniform

import dgm_infer as dgm

POINTS = 250
TRUTH = (5.0, 1.0, 0.4, -0.1)


def quantiles(location: Tensor, rate: Tensor, shapes: Tensor, p: Tensor) -> dict[str, Tensor]:
    """The tails have opposite signs. With the plus of the thesis's (4.63) it would not increase."""
    left, right = shapes
    tails = torch.expm1(left * p.log()) / left - torch.expm1(right * torch.log1p(-p)) / right
    return {"x": location + tails / rate, "z": torch.stack([location, rate, left, right])}


def model(points: int = POINTS) -> dgm.Simulator:
    uniform = Uniform(torch.zeros(points), 1.0)
    inputs: Any = {"location": (), "rate": Exponential(1.0), "shapes": (2,), "p": uniform}
    return dgm.Simulator(quantiles, inputs).double()


def data(points: int = POINTS) -> Tensor:
    truth = torch.tensor(TRUTH, dtype=torch.float64)
    p = torch.rand(points, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return quantiles(truth[0], truth[1], truth[2:], p)["x"]


def main() -> None:
    options = parser(__doc__, "generalised-lambda.png").parse_args()
    simulator, observed = model(), data()  # Fewer points would be harder, so `--quick` has all.
    header("Sampler", "R-hat", "ESS/s", "Mean location", "R-hat in the thesis", "Its ESS/s")
    problem = dgm.condition(simulator, observed)
    exact = timed(problem, dgm.ConstrainedHMC(), "z", chains=16, draws=400)
    runs = {
        "Constrained HMC": (exact, "1.00", "2.64"),
        "The default": (timed(problem, None, "z", chains=16, draws=1000), "", ""),
    }
    for tolerance, r_hat, speed in ((0.25, "1.03", "0.38"), (0.05, "1.21", "0.02")):
        # The thesis starts these on the manifold too.
        start = exact.result.inputs[:8, -1]
        problem = dgm.condition(simulator, observed, noise=tolerance)
        run = timed(problem, dgm.HMC(), "z", init=start, chains=8, draws=1000, warmup=200)
        runs[f"ABC-HMC, ε = {tolerance}"] = run, r_hat, speed
    for name, (run, *theirs) in runs.items():
        row(name, run, with_error(run.draws[..., 0], 3), *theirs)
    draws = {name: run.draws for name, (run, *_) in runs.items()}
    histograms(draws, ["location", "rate", "left shape", "right shape"], TRUTH, options.out)


if __name__ == "__main__":
    main()
