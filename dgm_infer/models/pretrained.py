"""`pretrained`: the models that ship with the library."""

from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import load_file

from dgm_infer.errors import ModelError, one_of
from dgm_infer.generators.base import Generator
from dgm_infer.generators.copies.placement import Module
from dgm_infer.generators.decoder import Decoder
from dgm_infer.generators.stepped.flow import Flow
from dgm_infer.models.mnist import (
    DCGAN_LATENTS,
    GAN_WIDTHS,
    IMAGE_SHAPE,
    VAE_NOISE,
    VAE_WIDTHS,
    Encoder,
    dcgan_network,
    image_network,
)
from dgm_infer.models.mnist_flow import FLOW_STEPS, DigitVelocity
from dgm_infer.models.pose import Body, PoseModel

MNIST = ("mnist-vae", "mnist-gan", "mnist-dcgan", "mnist-flow")
NAMES = (*MNIST, "pose")


def shipped_file(name: str) -> Path:
    """A file of `pretrained/`: inside an installed package, or beside a checked-out one."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "_pretrained", package.parent / "pretrained"):
        if (folder / name).is_file():
            return folder / name
    raise ModelError(f"The shipped file {name} is missing. Reinstall dgm-infer.")


def pretrained(name: str) -> Generator:
    """Load one of the models that ship with the library, on the CPU and in evaluation mode.

    The MNIST models give images `x` of shape `(28, 28)`, with values in (0, 1). Only `"mnist-vae"`
    has a default observation noise.

    - `"mnist-vae"`: a `Decoder` with 50 latents and `noise=0.1`. Its `encoder(images)` returns the
      mean and the standard deviation of the approximate posterior of `z`.
    - `"mnist-gan"`: a fully connected `Decoder` with 64 latents.
    - `"mnist-dcgan"`: a convolutional `Decoder` with 100 latents.
    - `"mnist-flow"`: a `Flow` of four steps, with `z` of shape `(28, 28)`.
    - `"pose"`: a human body and a camera. It gives `joints` `(19, 3)` in metres, and their pixels
      `x` `(19, 2)` in a picture about 1000 pixels wide. For real keypoints use `infer_pose`, which
      fits the camera's prior to them.

    Args:
        name: One of the names above.

    >>> pretrained("mnist-vae").simulate(2, seed=0)["x"].shape
    torch.Size([2, 28, 28])
    """
    one_of("name", name, NAMES)
    if name == "pose":
        with torch.inference_mode(False):
            return PoseModel(pose_body()).eval()
    if name == "mnist-flow":
        with torch.inference_mode(False):  # Its weights are stored in half precision.
            velocity = _loaded(name, DigitVelocity).float()
            return Flow(velocity, IMAGE_SHAPE, steps=FLOW_STEPS).eval()
    builders = {"mnist-vae": _mnist_vae, "mnist-gan": _mnist_gan, "mnist-dcgan": _mnist_dcgan}
    return _loaded(name, builders[name])


def pose_body() -> Body:
    """The learnt prior on joint angles and bone lengths of the `"pose"` model."""
    return _loaded("pose", Body)


def _mnist_vae() -> Decoder:
    model = Decoder(image_network(VAE_WIDTHS), VAE_WIDTHS[0], noise=VAE_NOISE)
    model.encoder = Encoder()
    return model


def _mnist_gan() -> Decoder:
    return Decoder(image_network(GAN_WIDTHS), GAN_WIDTHS[0])


def _mnist_dcgan() -> Decoder:
    return Decoder(dcgan_network(), DCGAN_LATENTS)


def _loaded(name: str, build: Callable[[], Module]) -> Module:
    with torch.inference_mode(False):
        # Built without storage, so that no initial weights are drawn from the global generator.
        with torch.device("meta"):
            model = build()
        model.load_state_dict(load_file(shipped_file(f"{name}.safetensors")), assign=True)
    return model.eval().requires_grad_(False)
