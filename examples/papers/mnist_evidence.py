"""Bidirectional bounds on images that a decoder generated (Graham 2018, section 5.6.2).

For the Bernoulli likelihood, the shipped decoder's means are taken as the chances of ink.
"""

from typing import Any

import torch
from matplotlib.figure import Figure
from report import header, parser, processor_seconds, row

import dgm_infer as dgm

NOISE = 0.1


def main() -> None:
    arguments = parser(__doc__, "mnist-evidence.png")
    arguments.add_argument("--images", type=int, default=100)
    options, rng = arguments.parse_args(), torch.Generator().manual_seed(1)
    vae: Any = dgm.pretrained("mnist-vae")
    drawn = vae.simulate(8 if options.quick else options.images, seed=0)
    means, logits = drawn["x"].flatten(1), dgm.Decoder(vae.module[:5], vae.latent_shape)
    noisy = drawn["x"] + NOISE * torch.randn(drawn["x"].shape, generator=rng)
    problems = {
        "Gaussian": dgm.condition(vae, noisy, noise=NOISE, batch=True),
        "Bernoulli": dgm.condition(
            logits, means.bernoulli(generator=rng), likelihood="bernoulli", batch=True
        ),
    }
    figure = Figure(figsize=(8, 3), layout="constrained")
    header(
        "Likelihood",
        "Lower",
        "Estimate",
        "Upper",
        "Widest gap",
        "Between them",
        "Stderr",
        "Seconds",
    )
    for (name, problem), axes in zip(problems.items(), figure.subplots(1, 2), strict=True):
        begin = processor_seconds()
        found = dgm.evidence(problem, simulated_from=drawn["z"], seed=0, progress=False)
        seconds, gap = processor_seconds() - begin, found.upper - found.lower
        between = (found.lower <= found.log_z) & (found.log_z <= found.upper)
        averages = (f"{each.mean():.2f}" for each in (found.lower, found.log_z, found.upper))
        counted = f"{int(between.sum())} of {len(gap)}"
        row(
            name,
            *averages,
            f"{gap.max():.2f}",
            counted,
            f"{found.stderr.mean():.2f}",
            f"{seconds:.0f}",
        )
        order = gap.argsort()
        axes.vlines(
            range(len(gap)), *((x - found.log_z)[order] for x in (found.lower, found.upper))
        )
        axes.set(title=name, xlabel="image", ylabel="bounds less the estimate, nats")
    figure.savefig(options.out, dpi=80)


if __name__ == "__main__":
    main()
