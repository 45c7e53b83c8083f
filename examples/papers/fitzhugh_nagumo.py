"""A neuron whose voltage alone is seen (Graham, Thiery & Beskos 2022, sections 7.1 and 7.2)."""

import torch
from diffusions import NEURON_TRUTH, fitzhugh_nagumo, neuron_inputs
from report import beside, header, histograms, parser, paths, row, timed

import dgm_infer as dgm

VARIANCES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)
NAMES = list(NEURON_TRUTH)


def main() -> None:
    options = parser(__doc__, "fitzhugh-nagumo.png").parse_args()
    count, substeps = (8, 5) if options.quick else (100, 25)
    model = fitzhugh_nagumo(count, substeps)
    voltage = model(neuron_inputs(model))["x"]
    errors = torch.randn(count, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    header("Noise variance", "Sampler", "R-hat", "ESS/s", "Largest step", "Means of σ, ε, γ, β")
    draws = {}
    for variance in VARIANCES[: 2 if options.quick else None]:
        observed = voltage + variance**0.5 * errors
        problem = dgm.condition(model, observed, noise=variance**0.5)
        contenders = [(dgm.ConstrainedHMC(), 500), *([(dgm.HMC(), 80)] if variance else [])]
        for sampler, length in contenders:
            run = timed(problem, sampler, NAMES, options.quick, chains=8, draws=length)
            name, step = type(sampler).__name__, run.result.stats["step_size"].max()
            means = ", ".join(f"{mean:.3f}" for mean in run.draws.mean((0, 1)))
            row(f"{variance:g}", name, run, f"{step:.2g}", means)
            draws[f"{name}, {variance:g}"] = run.draws
        if not variance:
            states = run.result["path"][:, ::100].flatten(0, 1)
            curves = {"voltage": states[..., 0], "recovery": states[..., 1]}
            seen = model.path_times[substeps::substeps], observed
            paths(model.path_times, curves, seen, beside(options.out, "paths"))
    histograms(draws, NAMES, list(NEURON_TRUTH.values()), options.out)


if __name__ == "__main__":
    main()
