"""Complete a partly observed digit, and draw the posterior."""

import argparse
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

import dgm_infer as dgm
from dgm_infer.cli.options import add_shared_options, check_outputs, sample_arguments
from dgm_infer.images.files import read_digit, read_mask
from dgm_infer.images.preparation import prepare
from dgm_infer.models.mnist import IMAGE_SHAPE
from dgm_infer.models.pretrained import MNIST, shipped_file
from dgm_infer.plotting import inpainting_figure
from dgm_infer.randomness import make_rng, uniform
from dgm_infer.storage import write_npz
from dgm_infer.targets.base import LARGEST_DENSE_METRIC

ESS = 1000  # The effective sample size to reach, if no flag sets the run's length.
RUNS_BY_MODEL: dict[str, dict[str, Any]] = {
    # Two modes of like weight need more than `ESS` to be weighed, and here that costs little.
    "mnist-vae": {"ess": 2 * ESS},
    "mnist-flow": {"seconds": 135.0, "chains": 32},  # It could take many minutes to reach `ESS`.
}
# With `--draws`, few chains, because each moves slowly between the digits that a picture could be.
HMC_CHAINS = 64
NOISE = 0.1  # About the error with which the models reproduce a real digit.
FORMAT_VERSION = 1  # The version of the `--samples` file's format.
MAX_COMPLETIONS = 1024  # The most that the `--samples` file holds.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("image", nargs="?", type=Path, help="a picture of a digit (default: an MNIST test digit)")
    add("--model", choices=MNIST, default="mnist-vae", help="default: %(default)s")
    region = parser.add_mutually_exclusive_group()
    region.add_argument(
        "--region",
        choices=("top-quarter", "half", "box", "random"),
        help="what is observed: the top quarter, the top half (default), all but a central box, "
        "or a random tenth of the pixels",
    )
    region.add_argument("--mask", type=Path, help="a picture that is white where observed")
    add("--noise", type=float, default=NOISE, help="sd of an observed pixel (default: %(default)s)")
    add(
        "--no-prepare",
        action="store_true",
        help="scale the whole picture and mask to 28×28, without finding and centring the digit",
    )
    add("--samples", type=Path, metavar="FILE.npz", help="also save the image and completions")
    add_shared_options(parser, out="inpainting.png")


def region_mask(region: str, seed: int) -> Tensor:
    """True on the pixels that `region` observes."""
    mask = torch.zeros(IMAGE_SHAPE, dtype=torch.bool)
    if region == "random":
        return uniform(IMAGE_SHAPE, torch.float32, make_rng(seed, mask.device)) < 0.1
    if region == "box":
        mask[8:20, 8:20] = True
        return ~mask
    mask[: 7 if region == "top-quarter" else 14] = True
    return mask


def example_digit() -> Tensor:
    """The built-in example, from MNIST's test set."""
    return load_file(shipped_file("mnist-digits.safetensors"))["images"][8] / 255


def observation(options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """The image and the mask that the model is given, each `(28, 28)`."""
    region = region_mask(options.region or "half", options.seed)
    if options.image and not options.no_prepare:
        image, mask, note = prepare(options.image, options.mask or region)
        print(note, flush=True)
        return image, mask
    image = read_digit(options.image, IMAGE_SHAPE) if options.image else example_digit()
    return image, read_mask(options.mask, IMAGE_SHAPE) if options.mask else region


def spread_draws(completed: Tensor) -> Tensor:
    """At most `MAX_COMPLETIONS` of the draws `(chain, draw, ...)`, evenly from every chain.

    They are evenly spaced, the latest come first, and neighbours come from different chains.
    """
    chains, draws = completed.shape[:2]
    count = min(draws, max(1, MAX_COMPLETIONS // chains))
    kept = draws - 1 - torch.arange(count, device=completed.device) * draws // count
    return completed[:MAX_COMPLETIONS, kept].transpose(0, 1).flatten(0, 1)


def save_samples(path: Path, image: Tensor, mask: Tensor, completed: Tensor) -> None:
    """Write the observation and some of its completions, for `numpy.load`."""
    tensors = {"image": image, "mask": mask, "completions": spread_draws(completed)}
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    write_npz(path, {"format_version": FORMAT_VERSION, **arrays}, compress=True)


def default_run(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `sample` that the command chooses, unless a flag overrides them."""
    if options.sampler == "constrained" or options.ess is not None or options.seconds is not None:
        return {}
    if options.draws is not None:
        return {"chains": HMC_CHAINS}
    return RUNS_BY_MODEL.get(options.model, {"ess": ESS})


def run(options: argparse.Namespace) -> None:
    check_outputs(options, options.image, options.mask)
    image, mask = observation(options)
    problem = dgm.condition(dgm.pretrained(options.model), image, mask=mask, noise=options.noise)
    result = dgm.sample(problem, **(default_run(options) | sample_arguments(options)))
    has_many_inputs = result.inputs.shape[-1] > LARGEST_DENSE_METRIC
    # With many inputs, each can mix well while the image mixes slowly, so check `x` too.
    table = result.summary("z", "x") if has_many_inputs else result.summary()
    title = (
        f"{options.model}, {type(result.sampler).__name__}, {int(mask.sum())} pixels observed: "
        f"smallest ESS {table['ess_bulk'].min():.0f}, largest R-hat {table['r_hat'].max():.3f}"
    )
    print(title)
    completed = result.completed()
    if options.samples:
        save_samples(options.samples, image, mask, completed)
        print(f"Wrote {options.samples}")
    inpainting_figure(image, mask, completed, title).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")
