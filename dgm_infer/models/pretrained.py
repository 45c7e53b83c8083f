"""`pretrained`: the models that ship with the library."""

from pathlib import Path

import torch
from safetensors.torch import load_file

from dgm_infer.errors import ModelError, one_of
from dgm_infer.generators.decoder import Decoder
from dgm_infer.models.mnist import GAN_WIDTHS, VAE_NOISE, VAE_WIDTHS, Encoder, image_network

NAMES = ("mnist-vae", "mnist-gan")


def shipped_file(name: str) -> Path:
    """A file of `pretrained/`: inside an installed package, or beside a checked-out one."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "_pretrained", package.parent / "pretrained"):
        if (folder / name).is_file():
            return folder / name
    raise ModelError(f"The shipped file {name} is missing. Reinstall dgm-infer.")


def pretrained(name: str) -> Decoder:
    """Load a shipped model, on the CPU. Its `x` is an image `(28, 28)` with values in (0, 1).

    - `"mnist-vae"`: 50 latents and noise 0.1. Its `encoder(images)` gives the mean and the standard
      deviation of `z`.
    - `"mnist-gan"`: 64 latents and no noise of its own.

    >>> pretrained("mnist-vae").simulate(2, seed=0)["x"].shape
    torch.Size([2, 28, 28])
    """
    one_of("name", name, NAMES)
    # Built without storage, so that no initial weights are drawn from the global generator.
    with torch.inference_mode(False), torch.device("meta"):
        if name == "mnist-vae":
            model = Decoder(image_network(VAE_WIDTHS), VAE_WIDTHS[0], noise=VAE_NOISE)
            model.encoder = Encoder()
        else:
            model = Decoder(image_network(GAN_WIDTHS), GAN_WIDTHS[0])
    model.load_state_dict(load_file(shipped_file(f"{name}.safetensors")), assign=True)
    return model.eval().requires_grad_(False)
