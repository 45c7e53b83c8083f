"""Complete a partly observed digit, and draw the posterior."""

import argparse
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

import dgm_infer as dgm
from dgm_infer.cli.options import add_shared, check_picture, sampling
from dgm_infer.images import read_digit, read_mask
from dgm_infer.models.mnist import IMAGE_SHAPE
from dgm_infer.models.pretrained import MNIST, shipped_file
from dgm_infer.plotting import inpainting_figure
from dgm_infer.randomness import make_rng, uniform

# Few long chains, because a digit's readings are slow to exchange.
HMC_RUN = {"chains": 64, "draws": 800}
NOISE = 0.1  # About the error with which the models reproduce a real digit.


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
    add_shared(parser, out="inpainting.png")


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


def run(options: argparse.Namespace) -> None:
    image = read_digit(options.image, IMAGE_SHAPE) if options.image else example_digit()
    if options.mask:
        mask = read_mask(options.mask, IMAGE_SHAPE)
    else:
        mask = region_mask(options.region or "half", options.seed)
    check_picture(options.out, options.image, options.mask)
    problem = dgm.condition(dgm.pretrained(options.model), image, mask=mask, noise=options.noise)
    run: dict[str, Any] = {} if options.sampler == "constrained" else HMC_RUN
    result = dgm.sample(problem, **(run | sampling(options)))
    table = result.summary()
    title = (
        f"{options.model}, {type(result.sampler).__name__}, {int(mask.sum())} pixels observed: "
        f"smallest ESS {table['ess_bulk'].min():.0f}, largest R-hat {table['r_hat'].max():.3f}"
    )
    inpainting_figure(image, mask, result.completed(), title).savefig(options.out, dpi=100)
    print(f"{title}\nWrote {options.out}")
