"""The networks behind the shipped MNIST models.

The perceptrons' activations are smooth: a ReLU's kinks make the Gram determinant jump, which no
step size of a constrained sampler can follow. The DCGAN has ReLUs, as most models in zoos do.
"""

from itertools import pairwise

from torch import Tensor, nn

IMAGE_SHAPE = (28, 28)
PIXELS = 784
VAE_WIDTHS = (50, 256, 256)  # The number of latents, then the hidden layers' widths.
GAN_WIDTHS = (64, 256, 512)
DCGAN_LATENTS = 100
VAE_NOISE = 0.1  # The standard deviation of a pixel about the decoder's output.


def _hidden_layers(widths: tuple[int, ...]) -> list[nn.Module]:
    return [
        layer for inputs, outputs in pairwise(widths)
        for layer in (nn.Linear(inputs, outputs), nn.SiLU())
    ]  # fmt: skip


def image_network(widths: tuple[int, ...]) -> nn.Sequential:
    """A perceptron from latents `(batch, widths[0])` to images `(batch, 28, 28)` in (0, 1)."""
    return nn.Sequential(
        *_hidden_layers(widths),
        nn.Linear(widths[-1], PIXELS),
        nn.Sigmoid(),
        nn.Unflatten(-1, IMAGE_SHAPE),
    )


def dcgan_network() -> nn.Sequential:
    """A DCGAN (Radford et al. 2016) from latents `(batch, 100)` to images `(batch, 28, 28)`."""
    return nn.Sequential(
        nn.Unflatten(1, (DCGAN_LATENTS, 1, 1)),
        nn.ConvTranspose2d(DCGAN_LATENTS, 128, 7, bias=False), nn.BatchNorm2d(128), nn.ReLU(),
        nn.ConvTranspose2d(128, 64, 4, 2, 1, bias=False), nn.BatchNorm2d(64), nn.ReLU(),
        nn.ConvTranspose2d(64, 1, 4, 2, 1), nn.Sigmoid(),
        nn.Flatten(1, 2),
    )  # fmt: skip


class Encoder(nn.Module):
    """Images `(..., 28, 28)` to the mean and standard deviation of q(z | x), each `(..., 50)`."""

    def __init__(self) -> None:
        super().__init__()
        latents, *hidden = VAE_WIDTHS
        self.layers = nn.Sequential(
            nn.Flatten(-2), *_hidden_layers((PIXELS, *hidden)), nn.Linear(hidden[-1], 2 * latents)
        )

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = self.layers(images).chunk(2, dim=-1)
        return mean, log_scale.exp()
