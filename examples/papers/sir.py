"""Influenza in a boarding school, with inferred noise (Graham, Thiery & Beskos 2022, 7.3)."""

from diffusions import IN_BED, epidemic
from report import beside, header, histograms, parser, paths, row, timed

import dgm_infer as dgm

NAMES = ("gamma", "alpha", "beta", "sigma", "sigma_y")


def main() -> None:
    options = parser(__doc__, "sir.png").parse_args()
    model = epidemic()
    problem = dgm.condition(model, IN_BED, noise="sigma_y")
    run = timed(problem, None, NAMES, chains=16, draws=400 if options.quick else 1800)
    table = run.result.summary(*NAMES)
    header("Parameter", "Mean", "Sd", "ESS", "R-hat")
    for k, name in enumerate(NAMES):
        mean, sd, ess, r_hat = (table[each][k] for each in ("mean", "sd", "ess_bulk", "r_hat"))
        row(name, f"{mean:.3g}", f"{sd:.2g}", f"{ess:.0f}", f"{r_hat:.3f}")
    print(f"\n{run.speed:.3g} effective samples a second.")
    states = model(run.result.inputs[:, ::400].flatten(0, 1))["path"].exp()
    curves = {
        "infected": states[..., 1],
        "susceptible": states[..., 0],
        "contact rate": states[..., 2],
    }
    paths(model.path_times, curves, (range(1, 15), IN_BED), beside(options.out, "paths"))
    shown = run.draws.log().where(
        run.draws.new_tensor([k != "beta" for k in NAMES]).bool(), run.draws
    )
    labels = [name if name == "beta" else f"log {name}" for name in NAMES]
    histograms({"ConstrainedHMC": shown}, labels, None, options.out)


if __name__ == "__main__":
    main()
