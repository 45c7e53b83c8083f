"""The `dgm-infer` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.backend_bases import FigureCanvasBase
from safetensors.torch import load_file
from torch import Tensor

import dgm_infer as dgm
from dgm_infer.images import read_digit, read_mask
from dgm_infer.models.mnist import IMAGE_SHAPE
from dgm_infer.models.pretrained import NAMES, shipped_file
from dgm_infer.plotting import inpainting_figure
from dgm_infer.randomness import make_rng, uniform

SAMPLERS: dict[str, dgm.HMC | dgm.ConstrainedHMC | None] = {
    "auto": None,
    "hmc": dgm.HMC(),
    "constrained": dgm.ConstrainedHMC(),
}
HMC_RUN = (64, 800)  # Few long chains, because a digit's readings are slow to exchange.
NOISE = 0.1  # About the error with which the models reproduce a real digit.


def parser() -> argparse.ArgumentParser:
    """The command's arguments."""
    top = argparse.ArgumentParser(prog="dgm-infer", description="Condition generative models.")
    top.add_argument("--version", action="version", version=dgm.__version__)
    commands = top.add_subparsers(dest="command", required=True)
    summary = "complete a partly observed digit, and draw the posterior"
    inpaint = commands.add_parser("inpaint", help=summary, description=summary, allow_abbrev=False)
    add = inpaint.add_argument
    add("image", nargs="?", type=Path, help="a picture of a digit (default: an MNIST test digit)")
    add("--out", type=Path, default=Path("inpainting.png"), help="default: %(default)s")
    add("--model", choices=NAMES, default="mnist-vae", help="default: %(default)s")
    add("--sampler", choices=SAMPLERS, default="auto", help="default: %(default)s")
    region = inpaint.add_mutually_exclusive_group()
    region.add_argument(
        "--region",
        choices=("top-quarter", "half", "box", "random"),
        help="what is observed: the top quarter, the top half (default), all but a central box, "
        "or a random tenth of the pixels",
    )
    region.add_argument("--mask", type=Path, help="a picture that is white where observed")
    add("--noise", type=float, default=NOISE, help="sd of an observed pixel (default: %(default)s)")
    add("--chains", type=int, help="default: 64, or 32 for the constrained sampler")
    add("--draws", type=int, help="default: 800, or 200 for the constrained sampler")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", default="cpu", help="such as cuda (default: %(default)s)")
    add("--quiet", action="store_true", help="show no progress bars")
    return top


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


def _check_writable(out: Path, *inputs: Path | None) -> None:
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise dgm.ModelError(f"Cannot tell the format of {out}. End `--out` in .png, .pdf or .svg.")
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise dgm.ModelError(f"Cannot write {out}. Name a file in a writable folder that exists.")
    if out.exists() and any(path and out.samefile(path) for path in inputs):
        raise dgm.ModelError(f"{out} is also an input. Choose another `--out`.")


def _inpaint(options: argparse.Namespace) -> None:
    image = read_digit(options.image, IMAGE_SHAPE) if options.image else example_digit()
    if options.mask:
        mask = read_mask(options.mask, IMAGE_SHAPE)
    else:
        mask = region_mask(options.region or "half", options.seed)
    _check_writable(options.out, options.image, options.mask)
    problem = dgm.condition(dgm.pretrained(options.model), image, mask=mask, noise=options.noise)
    chains, draws = (None, None) if options.sampler == "constrained" else HMC_RUN
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dgm.ConvergenceWarning)
        result = dgm.sample(
            problem,
            SAMPLERS[options.sampler],
            chains=chains if options.chains is None else options.chains,
            draws=draws if options.draws is None else options.draws,
            seed=options.seed,
            device=options.device,
            progress=not options.quiet,
        )
    for warning in caught:
        print(f"dgm-infer: warning: {warning.message}", file=sys.stderr)
    table = result.summary()
    title = (
        f"{options.model}, {type(result.sampler).__name__}, {int(mask.sum())} pixels observed: "
        f"smallest ESS {table['ess_bulk'].min():.0f}, largest R-hat {table['r_hat'].max():.3f}"
    )
    inpainting_figure(image, mask, result.completed(), title).savefig(options.out, dpi=100)
    print(f"{title}\nWrote {options.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for bad input, or 130 when interrupted before any draw."""
    try:
        _inpaint(parser().parse_args(arguments))
    except (dgm.ModelError, OSError) as error:
        print(f"dgm-infer: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dgm-infer: interrupted; nothing was written.", file=sys.stderr)
        return 130
    return 0
