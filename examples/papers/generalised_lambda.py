"""A distribution that has a quantile function but no density (Graham 2018, section 4.10.1)."""

from typing import Any

import torch
from report import header, histograms, parser, row, timed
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
    points = 20 if options.quick else POINTS
    simulator, observed = model(points), data(points)
    header("Sampler", "R-hat", "ESS/s", "R-hat in the thesis", "ESS/s in the thesis")
    exact = timed(dgm.condition(simulator, observed), dgm.ConstrainedHMC(), "z", options.quick)
    row("Constrained HMC", exact, "1.00", 2.64)
    draws = {"Constrained HMC": exact.draws}
    for tolerance, *theirs in ((0.25, 1.03, 0.38), (0.05, 1.21, 0.02)):
        # The thesis starts these on the manifold too.
        start, name = exact.result.inputs[:16, -1], f"ABC-HMC, ε = {tolerance}"
        problem = dgm.condition(simulator, observed, noise=tolerance)
        run = timed(problem, dgm.HMC(), "z", options.quick, init=start, chains=16, draws=200)
        row(name, run, *theirs)
        draws[name] = run.draws
    histograms(draws, ["location", "rate", "left shape", "right shape"], TRUTH, options.out)


if __name__ == "__main__":
    main()
