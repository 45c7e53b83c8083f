"""Pseudo-marginal samplers on a model with a closed form (Graham 2018, section 3.6.1)."""

from typing import Any

import torch
from report import MIXED, header, histograms, parser, row, timed
from torch import Tensor

import dgm_infer as dgm

SIZE, GROUPS, SPREAD, NOISE = 10, 10, 1.0, 2.0
# The first letters are the update of the auxiliary inputs `u`, the second that of `theta`.
SAMPLERS = {
    "PM MH": dgm.PseudoMarginal("theta"),
    "MI+MH": dgm.Blocks({"u": dgm.Independence(), "theta": dgm.RandomWalk()}),
    "SS+MH": dgm.Blocks({"u": dgm.EllipticalSlice(), "theta": dgm.RandomWalk()}),
    "MI+SS": dgm.Blocks({"u": dgm.Independence(), "theta": dgm.LinearSlice()}),
    "SS+SS": dgm.Blocks({"u": dgm.EllipticalSlice(), "theta": dgm.LinearSlice()}),
}
THESIS = {"PM MH": 0.25, "MI+MH": 1, "SS+MH": 0.5, "MI+SS": 0.67, "SS+SS": 0.33}


def data(size: int = SIZE, groups: int = GROUPS) -> Tensor:
    rng = torch.Generator().manual_seed(0)
    centre, deviations = torch.randn(size, generator=rng), torch.randn(groups, size, generator=rng)
    return centre + (SPREAD**2 + NOISE**2) ** 0.5 * deviations


def problem(observed: Tensor, samples: int = 1) -> Any:
    """The likelihood is known only through an unbiased estimate, from `samples` prior draws."""

    def log_estimate(theta: Tensor, u: Tensor) -> Tensor:
        errors = (theta + SPREAD * u - observed) / NOISE
        return (-errors.square().sum((1, 2)) / 2).logsumexp(0)

    inputs = {"theta": observed.shape[1:], "u": (samples, *observed.shape)}
    return dgm.condition(dgm.Simulator(log_estimate, inputs), 0.0, likelihood=lambda log, _: log)


def closed_form(observed: Tensor) -> tuple[Tensor, float]:
    """The posterior's mean, and the standard deviation of each coordinate."""
    variance = SPREAD**2 + NOISE**2
    total = len(observed) + variance
    return observed.sum(0) / total, (variance / total) ** 0.5


def main() -> None:
    options = parser(__doc__, "gaussian-latent.png").parse_args()
    observed = data(4, 5) if options.quick else data()
    mean, sd = closed_form(observed)
    thin = 1 if options.quick else 10
    lengths = {"chains": 32, "draws": 2000, "thin": thin, "warmup": 500, "variables": "theta"}
    runs = {
        name: timed(problem(observed), sampler, "theta", **lengths)
        for name, sampler in SAMPLERS.items()
    }
    header("Sampler", "R-hat", "ESS/s", "Against MI+MH", "In the thesis", "Worst mean", "Sd ratio")
    for name, run in runs.items():
        means = run.draws.mean(1)
        errors = (means.mean(0) - mean).abs() / means.std(0) * len(means) ** 0.5
        relative = f"{run.speed / runs['MI+MH'].speed:.2f}" if run.r_hat < MIXED else ""
        ratio = run.draws.std((0, 1)).mean() / sd
        row(name, run, relative, THESIS[name], f"{errors.max():.1f} se", f"{ratio:.3f}")
    draws = {name: run.draws for name, run in runs.items()}
    histograms(draws, [f"theta[{k}]" for k in range(4)], mean.tolist(), options.out)


if __name__ == "__main__":
    main()
