"""A Gaussian on a plane, from far off (Brubaker, Salzmann & Urtasun 2012, figure 1)."""

from dataclasses import replace

from manifolds import FAR_OFF, SAMPLERS, linear_covariance, linear_gaussian
from matplotlib.figure import Figure
from report import header, parser, row, timed, with_error

DRAWS = (1000, 15_000, 15_000)  # Langevin and Metropolis take one short step for each draw.


def main() -> None:
    options = parser(__doc__, "linear-gaussian.png").parse_args()
    density, exact = linear_gaussian(), linear_covariance()[0, 0].sqrt()
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    header("Sampler", "R-hat", "ESS/s", "Mean of x₁", f"Sd of x₁, exactly {exact:.3f}")
    for sampler, draws in zip(SAMPLERS, DRAWS, strict=True):
        name = type(sampler).__name__
        # The constraints hold the third coordinate at zero, so it is not scored.
        run = timed(density, sampler, "x", init=FAR_OFF, chains=32, draws=draws, columns=[0, 1, 3])
        row(name, run, with_error(run.draws[..., 0], 3), f"{run.draws[..., 0].std():.3f}")
        # The way in, with nothing tuned.
        untuned = replace(sampler, step_size=0.1)
        path = timed(density, untuned, "x", init=FAR_OFF, chains=16, warmup=0)
        steps = path.result.stats["n_steps"][0].cumsum(0)
        axes.semilogx(steps, path.draws[..., 0].mean(0), label=name)
    axes.set(xlabel="steps of size 0.1", ylabel="x₁, over 16 chains")
    axes.legend()
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
