"""Trained convolutional decoders, each with the upper half of a picture observed."""

from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

NOISE = 0.1
ZOO = ("faces", "chairs")


class ZooDecoder(nn.Module):
    """The decoder of Burgess et al. (2018), with the layers' names in Yann Dubois's weights."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.lin1 = nn.Linear(10, 256)
        self.lin2 = nn.Linear(256, 256)
        self.lin3 = nn.Linear(256, 512)
        self.convT_64, self.convT1, self.convT2, self.convT3 = (
            nn.ConvTranspose2d(32, outputs, 4, 2, 1) for outputs in (32, 32, 32, channels)
        )

    def forward(self, values: Tensor) -> Tensor:
        for layer in (self.lin1, self.lin2, self.lin3):
            values = layer(values).relu()
        values = values.view(-1, 32, 4, 4)
        for convolution in (self.convT_64, self.convT1, self.convT2):
            values = convolution(values).relu()
        return self.convT3(values).sigmoid()


def zoo_decoder(folder: Path, name: str) -> nn.Module:
    """The decoder in `folder/name.safetensors`."""
    weights = load_file(folder / f"{name}.safetensors")
    decoder = ZooDecoder(len(weights["convT3.bias"]))
    decoder.load_state_dict(weights)
    return decoder.eval().requires_grad_(False)


def noisy_draw(decoder: nn.Module, case: int) -> Tensor:
    """A picture from the prior of a zoo's `decoder`, with `NOISE` added."""
    rng = torch.Generator().manual_seed(case)
    picture = decoder(torch.randn(1, 10, generator=rng))[0]
    return picture + NOISE * torch.randn(picture.shape, generator=rng)


def upper_half(picture: Tensor) -> Tensor:
    """A mask of the picture's shape."""
    rows = picture.shape[-2]
    return (torch.arange(rows) < rows // 2)[:, None].expand(picture.shape)
