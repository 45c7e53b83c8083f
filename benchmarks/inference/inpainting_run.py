"""Time one run of dgm-infer on in-painting, with its default tuning, and save it to an .npz."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

import dgm_infer as dgm
from benchmarks.measurement import DEVICE, time_and_save
from benchmarks.problems.inpainting import NOISE, OBSERVED, digit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", choices=("default", "constrained"))
    parser.add_argument("out", type=Path)
    for name in ("--digit", "--seed", "--chains", "--warmup"):
        parser.add_argument(name, type=int)
    parser.add_argument("--draws", type=int, required=True)
    parser.add_argument("--observed", type=int, default=OBSERVED)
    parser.add_argument("--enlarge", type=int, default=1, help="repeat each pixel this many times")
    parser.add_argument("--dtype", choices=("float32", "float64"))
    options = parser.parse_args()
    model, image = dgm.pretrained("mnist-vae"), digit(options.digit)
    mask = np.arange(784) < options.observed

    def run() -> np.ndarray:
        if options.enlarge == 1:
            problem = dgm.condition(model, image, mask=mask, noise=NOISE)
        else:
            # More observed values than MNIST has, for the same posterior.
            problem = dgm.condition(
                model,
                np.tile(image[mask], options.enlarge),
                operator=lambda x: torch.cat([x.flatten()[: options.observed]] * options.enlarge),
                noise=NOISE * options.enlarge**0.5,
            )
        return dgm.sample(
            problem,
            dgm.ConstrainedHMC() if options.sampler == "constrained" else None,
            chains=options.chains,
            draws=options.draws,
            warmup=options.warmup,
            seed=options.seed,
            dtype=options.dtype and getattr(torch, options.dtype),
            progress=False,
            device=DEVICE,
        )["z"].numpy()

    # The caller checks R-hat itself, and its memory runs are too short to mix.
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    time_and_save(options.out, run)


if __name__ == "__main__":
    main()
