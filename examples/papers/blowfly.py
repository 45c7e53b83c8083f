"""Nicholson's blowflies (Meeds, Leenders & Welling 2015, section 6.1).

`--counts` is a CSV file, with the counts in a column `count` or else in its last. Without it they
are simulated. The first table compares the samplers. The second shows why gradients help so little:
the model is chaotic, so a difference of its likelihood is mostly noise, even with the seeds held.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from blowfly_model import NAMES, REPLICATES, problem, read_counts, series, statistics
from matplotlib.figure import Figure
from report import beside, header, histograms, parser, row, timed, with_error
from torch import Tensor

import dgm_infer as dgm
from dgm_infer.samplers.likelihood_free.stochastic import (
    evaluated,
    neg_log_likelihood_gradient,
    with_new_seeds,
)
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

TRUTH = (2.0, -1.5, 6.0, -0.7, -0.7, 14)
SPSA: dict[str, Any] = {"gradient": "spsa", "perturbations": 2}  # The paper's settings.
SAMPLERS = {
    "SL-MCMC": dgm.SyntheticMCMC(persistent=False),
    "The default": dgm.HamiltonianABC(),
    "SGNHT, persistent seeds": dgm.HamiltonianABC(dynamics="sgnht", **SPSA),
    "SGNHT, fresh seeds": dgm.HamiltonianABC(dynamics="sgnht", persistent=False, **SPSA),
    "SGLD, fresh seeds": dgm.HamiltonianABC(dynamics="sgld", persistent=False, **SPSA),
}
SHOWN = (0, 1, 2, 3)  # The parameters whose means the table gives.


def compare_noise(box: dgm.BlackBox, thetas: Tensor) -> None:
    """How much new seeds change the log likelihood, and its differences, at the draws `thetas`."""
    target, rng = BlackBoxTarget(box), torch.Generator().manual_seed(0)
    inputs = target.prior.inputs_for(thetas)
    positions = [with_new_seeds(target, inputs, rng) for _ in range(4)]
    values = torch.stack([evaluated(target, each).neg_log_likelihood for each in positions])
    header("Estimate", "Sd between seeds")
    row(f"The log likelihood, from {REPLICATES} simulations", f"{values.std(0).median():.2f}")
    spread = inputs.std(0) * ~target.prior.is_whole
    for share in (0.3, 0.1, 0.01, 0.001):
        slopes = [
            neg_log_likelihood_gradient(target, each, share * spread, None, rng) * spread
            for each in positions
        ]
        noise = torch.stack(slopes).var(0)[:, spread > 0].mean().sqrt()
        row(f"Its gradient, by differences over ± {share} sd", f"{noise:.3g}")


def plot_predictions(counts: np.ndarray, thetas: np.ndarray, out: Path) -> None:
    """Series and statistics that the draws `thetas` predict, with the data in orange."""
    predicted = series(thetas, np.random.default_rng(0).spawn(len(thetas)), len(counts))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplot_mosaic([["series"] * 10, [str(k) for k in range(10)]])
    panels["series"].plot(predicted[:4].T, color="tab:blue", alpha=0.4, linewidth=0.8)
    panels["series"].plot(counts, color="darkorange")
    panels["series"].set(xlabel="time step", ylabel="adults")
    pairs = zip(statistics(predicted).T, statistics(counts[None])[0], strict=True)
    for k, (values, observed) in enumerate(pairs):
        panels[str(k)].hist(values, 20)
        panels[str(k)].axvline(observed, color="darkorange")
        panels[str(k)].set(yticks=[], xlabel=f"statistic {k + 1}")
        panels[str(k)].tick_params(labelsize=7)
    figure.savefig(out, dpi=80)


def main() -> None:
    arguments = parser(__doc__, "blowfly.png")
    arguments.add_argument("--counts", type=Path)
    options, rng = arguments.parse_args(), np.random.default_rng(0)
    counts = (
        read_counts(options.counts) if options.counts else series(np.array([TRUTH]), [rng], 180)[0]
    )
    box, draws = problem(counts), {}
    header("Sampler", "Simulations", "R-hat", "ESS", *(NAMES[k] for k in SHOWN))
    for name, sampler in list(SAMPLERS.items())[: 2 if options.quick else None]:
        length = 1500 if options.quick else 16_000
        length *= 2 if name == "SL-MCMC" else 1  # It takes a sixth of the simulations or fewer.
        run = timed(box, sampler, "theta", chains=4, draws=length, warmup=length // 16)
        made = f"{run.result.simulations['made'] / 1e6:.2f} million"
        means = (with_error(run.draws[..., k]) for k in SHOWN)
        row(name, made, f"{run.r_hat:.3f}", f"{run.ess:.0f}", *means)
        draws[name] = run.draws
    histograms(draws, NAMES, None if options.counts else TRUTH, options.out)
    reference = draws["SL-MCMC"].flatten(0, 1)
    thetas = reference[rng.integers(len(reference), size=500)]
    compare_noise(box, thetas[:100])
    plot_predictions(counts, thetas.numpy(), beside(options.out, "predictive"))


if __name__ == "__main__":
    main()
