"""MNIST for the training and evaluation scripts, and the options that they share."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Split(NamedTuple):
    """Images `(n, 28, 28)` in [0, 1] and their classes `(n,)`."""

    images: Tensor
    labels: Tensor


def load_mnist(source: Path) -> tuple[Split, Split]:
    """The training and test splits, from an `.npz` file or a torchvision download folder."""
    if source.suffix == ".npz":
        with np.load(source, allow_pickle=False) as arrays:
            raw = [(arrays[f"{name}_x"], arrays[f"{name}_y"]) for name in ("train", "test")]
    else:
        from torchvision.datasets import MNIST

        sets = [MNIST(str(source), train=train, download=True) for train in (True, False)]
        raw = [(data.data, data.targets) for data in sets]
    train, test = (
        Split(torch.as_tensor(x).reshape(-1, 28, 28) / 255, torch.as_tensor(y).long())
        for x, y in raw
    )
    return train, test


def options(description: str | None, *, epochs: int) -> argparse.ArgumentParser:
    """A parser with `--data`, `--epochs` and `--seed`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("data"),
        help="an .npz file with uint8 train_x and test_x and classes train_y and test_y, "
        "or a folder for torchvision's download (default: data)",
    )
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def start_at_mean_image(bias: Tensor, images: Tensor) -> None:
    """Set an output layer's bias so that the sigmoid does not saturate early in training."""
    with torch.no_grad():
        bias.copy_(images.mean(0).flatten().logit(eps=0.01))
