"""The uniform distribution on a torus, at steps so long that some do not reverse."""

import math

import torch
from manifolds import MAJOR, MINOR, torus, torus_angles
from matplotlib.figure import Figure
from report import header, parser, row, timed

import dgm_infer as dgm

STEP_SIZES = (0.3, 1.0, 2.0)


def main() -> None:
    options = parser(__doc__, "torus.png").parse_args()
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    grid = figure.subplots(2, len(STEP_SIZES), sharex=True, sharey=True)
    angle = torch.linspace(-math.pi, math.pi, 200)
    exact = [torch.ones_like(angle), 1 + MINOR / MAJOR * angle.cos()]
    header("Step", "No projection", "Not reversible", f"Mean cos φ, exactly {MINOR / MAJOR / 2}")
    for size, column in zip(STEP_SIZES, grid.T, strict=True):
        sampler = dgm.ConstrainedLangevin(step_size=size)
        length = 200 if options.quick else 500
        result = timed(torus(), sampler, (), draws=length, warmup=100).result
        angles = torus_angles(result["x"])
        means = angles[1].cos().mean(1)
        failed = (result.stats[k].double().mean() for k in ("projection_failed", "not_reversible"))
        error = means.std() / len(means) ** 0.5
        row(size, *(f"{share:.1%}" for share in failed), f"{means.mean():.3f} ± {error:.3f}")
        column[0].set_title(f"step {size}")
        for axes, drawn, curve in zip(column, angles, exact, strict=True):
            axes.hist(drawn.flatten().numpy(), bins=40, density=True)
            axes.plot(angle, curve / (2 * math.pi), color="darkorange")
    for axes, name in zip(grid[:, 0], ("round the axis", "round the tube, φ"), strict=True):
        axes.set_ylabel(name)
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
