"""A Bingham–von Mises–Fisher distribution (Brubaker, Salzmann & Urtasun 2012, table 1)."""

from manifolds import SAMPLERS, bingham
from matplotlib.figure import Figure
from report import effective, header, parser, r_hat_of, row, timed, with_error

import dgm_infer as dgm

LAGS = 30


def main() -> None:
    options = parser(__doc__, "bingham.png").parse_args()
    density = bingham()
    papers = {
        **{f"HMC, up to {n} steps": dgm.ConstrainedHMC(steps=n) for n in (4, 3, 2)},
        **dict(zip(("HMC, tuned", "Langevin", "Metropolis"), SAMPLERS, strict=True)),
    }
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    header("Sampler", "Mean energy", "R-hat", "ESS, %", "ESS/s")
    for name, sampler in papers.items():
        run = timed(density, sampler, (), chains=64 if options.quick else None)
        energy = -density.log_prob(run.result["x"])
        ess = effective(energy)
        share = f"{100 * ess / energy.numel():.1f}"
        row(
            name,
            with_error(energy, 3),
            f"{r_hat_of(energy):.3f}",
            share,
            f"{ess / run.seconds:.0f}",
        )
        centred = (energy - energy.mean()) / energy.std()
        lags = range(min(LAGS, energy.shape[1] - 1))
        axes.plot([(centred[:, k:] * centred.roll(k, 1)[:, k:]).mean() for k in lags], label=name)
    axes.set(xlabel="lag", ylabel="autocorrelation of the energy")
    axes.legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
