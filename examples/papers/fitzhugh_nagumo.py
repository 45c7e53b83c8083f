"""A neuron whose voltage alone is seen (Graham, Thiery & Beskos 2022, sections 7.1 and 7.2)."""

import torch
from diffusions import NEURON_TRUTH, fitzhugh_nagumo, neuron_inputs
from report import beside, header, histograms, parser, paths, row, timed, with_error

import dgm_infer as dgm

VARIANCES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)
NAMES = list(NEURON_TRUTH)
HMC_STEPS = 200


def main() -> None:
    options = parser(__doc__, "fitzhugh-nagumo.png").parse_args()
    # A shorter series would be harder for `HMC`: its posterior is a wide, curved ridge.
    count = 100
    substeps = 5 if options.quick else 25
    model = fitzhugh_nagumo(count, substeps)
    voltage = model(neuron_inputs(model))["x"]
    errors = torch.randn(count, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    header("Noise variance", "Sampler", "R-hat", "ESS/s", "Step", *NAMES)
    draws = {}
    for variance in (0.0, 1e-2) if options.quick else VARIANCES:
        observed = voltage + variance**0.5 * errors
        problem = dgm.condition(model, observed, noise=variance**0.5)
        run = timed(problem, dgm.ConstrainedHMC(), NAMES, chains=8, draws=500)
        runs = {"ConstrainedHMC": run}
        if variance:
            # The paper starts both samplers on the manifold too.
            start, sampler = run.result.inputs[:4, -1], dgm.HMC(steps=HMC_STEPS)
            runs["HMC"] = timed(problem, sampler, NAMES, init=start, chains=4, draws=300)
        for name, each in runs.items():
            step = each.result.stats["step_size"].max()
            means = (with_error(values, 3) for values in each.draws.unbind(-1))
            row(f"{variance:g}", name, each, f"{step:.2g}", *means)
            draws[f"{name}, {variance:g}"] = each.draws
        if not variance:
            states = run.result["path"][:, ::100].flatten(0, 1)
            curves = {"voltage": states[..., 0], "recovery": states[..., 1]}
            seen = model.path_times[substeps::substeps], observed
            paths(model.path_times, curves, seen, beside(options.out, "paths"))
    histograms(draws, NAMES, list(NEURON_TRUTH.values()), options.out)


if __name__ == "__main__":
    main()
