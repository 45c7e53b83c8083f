"""A flow of digits whose network is a diffusers U-Net, which is trained on first use."""

from pathlib import Path
from typing import Any

import torch
from diffusers import UNet2DModel
from safetensors.torch import load_file, save_file
from torch import Tensor

import dgm_infer as dgm
from benchmarks.repository import import_script

SHAPE, STEPS = (1, 28, 28), 4
UPDATES, BATCH = 1500, 32


def unet_flow(data: Path, weights: Path) -> dgm.Flow:
    """The flow with these `weights`. If that file is missing, they are fitted to MNIST's `data`."""
    torch.manual_seed(0)
    unet: Any = UNet2DModel(
        SHAPE[1],
        in_channels=1,
        out_channels=1,
        block_out_channels=(16, 32, 64),
        layers_per_block=1,
        norm_num_groups=4,
        down_block_types=("DownBlock2D",) * 3,
        up_block_types=("UpBlock2D",) * 3,
    )

    def velocity(states: Tensor, times: Tensor) -> Tensor:
        return unet(states, 1000 * times).sample

    def loss() -> Tensor:
        digits = images[torch.randint(len(images), (BATCH,))]
        noise, times = torch.randn_like(digits), torch.rand(BATCH)
        states = noise.lerp(digits, times[:, None, None, None])
        return (velocity(states, times) - (digits - noise)).square().mean()

    if not weights.exists():
        script = import_script("pretrained/train_mnist_flow.py")
        images = 2 * script.load_mnist(data)[0].images[:, None] - 1
        script.optimise(unet, loss, UPDATES, 2e-3)
        save_file(unet.state_dict(), weights)
    unet.load_state_dict(load_file(weights))
    return dgm.Flow(velocity, SHAPE, steps=STEPS)
