"""The rate of exponential waiting times (Meeds, Leenders & Welling 2015, table 1 and figure 2).

The paper gives neither its prior nor its bins. Here they are Gamma(1, 1), and 0.01 wide.
"""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from report import header, parser, row, timed
from scipy import stats
from torch.distributions import Gamma

import dgm_infer as dgm
from dgm_infer.samplers.likelihood_free.stochastic import neg_log_likelihood_gradient
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

COUNT, OBSERVED, EPSILON = 20, 7.74, 0.37
EXACT, EDGES = stats.gamma(1 + COUNT, scale=1 / (1 + COUNT * OBSERVED)), np.arange(41) / 100


def problem(replicates: int = 5) -> dgm.BlackBox:
    def simulate(theta: np.ndarray, rng: np.random.Generator) -> float:
        return rng.standard_gamma(COUNT) / (COUNT * theta[0])

    return dgm.BlackBox(simulate, Gamma(1.0, 1.0), OBSERVED, epsilon=EPSILON, replicates=replicates)


def distance(draws: np.ndarray) -> float:
    """Total variation from the exact posterior."""
    shares = np.histogram(draws.clip(max=EDGES[-1]), EDGES)[0] / draws.size
    return float(np.abs(shares - np.diff(EXACT.cdf(EDGES))).sum() / 2)


def gradients(likelihood: str, replicates: int, count: int) -> np.ndarray:
    """Of the energy with respect to θ, at the exact mode."""
    box = BlackBoxTarget(problem(replicates)).with_likelihood(likelihood)
    rng = torch.Generator().manual_seed(0)
    position = torch.randn(count, 1 + replicates, generator=rng, dtype=torch.float64)
    mode = box.prior.inputs_for(position.new_tensor([[COUNT / (1 + COUNT * OBSERVED)]]))
    position[:, 0], width = mode[0], position.new_tensor([1e-4])
    slope = (box.prior(mode + width) - box.prior(mode - width)) / (2 * width)
    return (
        (neg_log_likelihood_gradient(box, position, width, None, rng) / slope + 1).numpy().ravel()
    )


def main() -> None:
    arguments = parser(__doc__, "exponential.png")
    arguments.add_argument("--draws", type=int, default=10_000)
    options = arguments.parse_args()
    figure = Figure(figsize=(11, 4), layout="constrained")
    grid = figure.subplots(2, 5)
    header("Sampler", "Fresh seeds", "Persistent seeds")
    for name, column in zip(("SL-MCMC", "SGLD", "SGHMC", "SGNHT"), grid.T, strict=False):
        cells = []
        for persistent, axes in zip((False, True), column, strict=True):
            seeds: dict[str, Any] = {"persistent": persistent, "refresh": 0.1}
            sampler = (
                dgm.SyntheticMCMC(**seeds)
                if "-" in name
                else dgm.HamiltonianABC(dynamics=name.lower(), **seeds)
            )
            draws = timed(
                problem(), sampler, "theta", options.quick, chains=5, draws=options.draws
            ).draws.numpy()
            cells.append(f"{np.mean([distance(chain) for chain in draws]):.3f}")
            axes.hist(draws.ravel(), EDGES[:31], density=True)
            axes.plot(fine := np.linspace(0, 0.3, 200), EXACT.pdf(fine), color="darkorange")
            axes.set(title=name + ", persistent" * persistent, yticks=[])
        row(name, *cells)
    print()
    header("Replicates", "Kernel gradient", "Synthetic gradient")
    for replicates, axes in zip((5, 50), grid[:, -1], strict=True):
        found = {
            k: gradients(k, replicates, 20 if options.quick else 10_000)
            for k in ("kernel", "synthetic")
        }
        row(replicates, *(f"{each.mean():.1f} ± {each.std():.1f}" for each in found.values()))
        axes.hist(
            list(found.values()), np.linspace(-100, 100, 60), label=list(found), histtype="step"
        )
        axes.set(title=f"gradients, S = {replicates}", yticks=[])
    grid[0, -1].legend(fontsize=8)
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
