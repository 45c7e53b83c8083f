"""The in-painting problem: `mnist-vae`, given the top rows of a test digit with Gaussian noise."""

from pathlib import Path

import numpy as np

PRETRAINED = Path(__file__).resolve().parents[2] / "pretrained"
NOISE = 0.05
OBSERVED = 196  # The top seven rows.
LATENTS = 50


def digit(label: int) -> np.ndarray:
    """The first test digit of a class, `(784,)` in [0, 1]."""
    from safetensors.numpy import load_file

    return load_file(PRETRAINED / "mnist-digits.safetensors")["images"][label].reshape(-1) / 255
