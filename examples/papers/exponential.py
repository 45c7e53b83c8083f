"""The rate of exponential waiting times (Meeds, Leenders & Welling 2015, table 1 and figure 2).

The paper gives neither its prior nor its bins. Here they are Gamma(1, 1), and 0.01 wide.
"""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from report import header, parser, row, timed
from scipy import stats
from scipy.special import softmax
from torch.distributions import Gamma

import dgm_infer as dgm
from dgm_infer.samplers.likelihood_free.stochastic import neg_log_likelihood_gradient
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

COUNT, OBSERVED, EPSILON, REPLICATES = 20, 7.74, 0.37, 5
EXACT, EDGES = stats.gamma(1 + COUNT, scale=1 / (1 + COUNT * OBSERVED)), np.arange(41) / 100


def problem(replicates: int = REPLICATES) -> dgm.BlackBox:
    def simulate(theta: np.ndarray, rng: np.random.Generator) -> float:
        return rng.standard_gamma(COUNT) / (COUNT * theta[0])

    return dgm.BlackBox(simulate, Gamma(1.0, 1.0), OBSERVED, epsilon=EPSILON, replicates=replicates)


def total_variation(shares: np.ndarray) -> float:
    """From the exact posterior, for the `shares` of the bins between `EDGES`."""
    return float(np.abs(shares - np.diff(EXACT.cdf(EDGES))).sum() / 2)


def distance(draws: np.ndarray) -> float:
    """The total variation of a histogram of `draws` from the exact posterior."""
    return total_variation(np.histogram(draws.clip(max=EDGES[-1]), EDGES)[0] / draws.size)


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


def limit_with_fresh_seeds(count: int = 100_000) -> float:
    """The total variation of `exp(E[log likelihood estimate])`, by quadrature.

    That is what gradients with fresh seeds lead to as the step tends to zero.
    """
    waits = np.random.default_rng(0).standard_gamma(COUNT, (count, REPLICATES)) / COUNT
    mean, variance = waits.mean(1), waits.var(1, ddof=1)
    rates = (np.arange(400) + 0.5) / 1000  # Ten in each bin.
    logs = [
        stats.norm.logpdf(OBSERVED, mean / rate, np.sqrt(variance / rate**2 + EPSILON**2)).mean()
        for rate in rates
    ]
    return total_variation(softmax(np.array(logs) - rates).reshape(-1, 10).sum(1))


def chains_of(sampler: Any, length: int) -> np.ndarray:
    return timed(problem(), sampler, "theta", chains=5, draws=length).draws.numpy()


def mean_distance(chains: np.ndarray) -> str:
    return f"{np.mean([distance(chain) for chain in chains]):.3f}"


def compare_samplers(grid: np.ndarray, length: int) -> None:
    """The paper's table 1 and figure 3."""
    header("Sampler", "Fresh seeds", "Persistent seeds")
    for name, column in zip(("SL-MCMC", "SGLD", "SGHMC", "SGNHT"), grid.T, strict=True):
        cells = []
        for seeds, axes in zip(("fresh", "persistent"), column, strict=True):
            settings: dict[str, Any] = {"persistent": seeds == "persistent", "refresh": 0.1}
            if name == "SL-MCMC":
                draws = chains_of(dgm.SyntheticMCMC(**settings), length)
            else:
                draws = chains_of(dgm.HamiltonianABC(dynamics=name.lower(), **settings), length)
            cells.append(mean_distance(draws))
            axes.hist(draws.ravel(), EDGES[:31], density=True)
            axes.plot(fine := np.linspace(0, 0.3, 200), EXACT.pdf(fine), color="darkorange")
            axes.set(title=f"{name}, {seeds}", yticks=[])
        row(name, *cells)


def compare_steps(length: int) -> None:
    """The paper chose each step to minimise the distance, so that two errors cancel."""
    header("SGLD's step, with fresh seeds", "Total variation", "Sd over the exact sd")
    row("Zero, by quadrature", f"{limit_with_fresh_seeds():.3f}", "")
    for step in (0.05, 0.1, 0.15, 0.2, 0.3):
        sampler = dgm.HamiltonianABC(dynamics="sgld", persistent=False, step_size=step)
        draws = chains_of(sampler, length)
        row(step, mean_distance(draws), f"{draws.std() / EXACT.std():.2f}")


def compare_gradients(column: np.ndarray, count: int) -> None:
    """The paper's figure 2."""
    header("Replicates", "Kernel gradient", "Synthetic gradient")
    for replicates, axes in zip((5, 50), column, strict=True):
        found = {k: gradients(k, replicates, count) for k in ("kernel", "synthetic")}
        row(replicates, *(f"{each.mean():.1f} ± {each.std():.1f}" for each in found.values()))
        bins = np.linspace(-100, 100, 60)
        axes.hist(list(found.values()), bins, label=list(found), histtype="step")
        axes.set(title=f"gradients, S = {replicates}", yticks=[])
    column[0].legend(fontsize=8)


def main() -> None:
    options = parser(__doc__, "exponential.png").parse_args()
    figure = Figure(figsize=(11, 4), layout="constrained")
    grid, length = figure.subplots(2, 5), 2000 if options.quick else 10_000
    compare_samplers(grid[:, :4], length)
    compare_steps(length)
    compare_gradients(grid[:, 4], length)
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
