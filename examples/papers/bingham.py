"""A Bingham–von Mises–Fisher distribution (Brubaker, Salzmann & Urtasun 2012, table 1)."""

import time

from manifolds import SAMPLERS, bingham
from matplotlib.figure import Figure
from report import effective, header, parser, row, timed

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
    header("Sampler", "Mean energy", "ESS, %", "ESS/s")
    for name, sampler in papers.items():
        begin = time.perf_counter()
        energy = -density.log_prob(timed(density, sampler, (), options.quick).result["x"])
        seconds, ess = time.perf_counter() - begin, effective(energy)
        mean = f"{energy.mean():.3f} ± {energy.std() / ess**0.5:.3f}"
        row(name, mean, f"{100 * ess / energy.numel():.1f}", f"{ess / seconds:.0f}")
        centred = (energy - energy.mean()) / energy.std()
        lags = range(min(LAGS, energy.shape[1] - 1))
        axes.plot([(centred[:, k:] * centred.roll(k, 1)[:, k:]).mean() for k in lags], label=name)
    axes.set(xlabel="lag", ylabel="autocorrelation of the energy")
    axes.legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
