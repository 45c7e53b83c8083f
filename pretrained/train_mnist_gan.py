"""Train `mnist-gan`: a perceptron generator against a convolutional critic.

Left alone, so small a generator collapses onto a few digits. Three things prevent that. It starts
as the decoder of a briefly trained autoencoder. The critic judges pairs, so it sees a lack of
variety (Lin et al. 2018). Noise on the critic's input keeps the last sigmoid from saturating.
"""

from pathlib import Path

import torch
from mnist_data import load_mnist, options, start_at_mean_image
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy, softplus
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import trange

from dgm_infer.models.mnist import GAN_WIDTHS, PIXELS, image_network

BATCH = 100
LATENTS = GAN_WIDTHS[0]
CRITIC_NOISE = 0.1


def warm_start(generator: nn.Module, images: Tensor, epochs: int) -> None:
    """Fit `generator` as the decoder of a Bernoulli VAE."""
    encoder = nn.Sequential(
        nn.Flatten(), nn.Linear(PIXELS, 256), nn.SiLU(), nn.Linear(256, 2 * LATENTS)
    )
    steps = torch.optim.Adam([*generator.parameters(), *encoder.parameters()], 2e-3, fused=True)
    for _ in trange(epochs, unit="epoch", desc="warm start"):
        for batch in images[torch.randperm(len(images))].split(BATCH):
            mean, log_scale = encoder(batch).chunk(2, dim=-1)
            rebuilt = generator(mean + log_scale.exp() * torch.randn_like(mean))
            divergence = (mean.square() + (2 * log_scale).exp()) / 2 - log_scale
            steps.zero_grad()
            (binary_cross_entropy(rebuilt, batch, reduction="sum") + divergence.sum()).backward()
            steps.step()


def train(images: Tensor, epochs: int) -> nn.Module:
    """Fit with the non-saturating loss, and return a moving average of the generator."""
    generator = image_network(GAN_WIDTHS)
    start_at_mean_image(generator.get_parameter("4.bias"), images)
    warm_start(generator, images, 1 + epochs // 8)
    critic = nn.Sequential(
        nn.Conv2d(1, 16, 4, 2, 1), nn.LeakyReLU(0.2),
        nn.Conv2d(16, 32, 4, 2, 1), nn.LeakyReLU(0.2),
        nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.LeakyReLU(0.2),
        nn.Unflatten(0, (-1, 2)), nn.Flatten(),
        nn.Linear(256, 128), nn.LeakyReLU(0.2), nn.Linear(128, 1),
    )  # fmt: skip

    def score(batch: Tensor) -> Tensor:
        return critic((batch + CRITIC_NOISE * torch.randn_like(batch))[:, None])

    average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn(0.998))
    generator_steps = torch.optim.Adam(generator.parameters(), 2e-4, (0.5, 0.999), fused=True)
    critic_steps = torch.optim.Adam(critic.parameters(), 5e-4, (0.5, 0.999), fused=True)
    for _ in trange(epochs, unit="epoch"):
        for batch in images[torch.randperm(len(images))].split(BATCH):
            real, fake = score(batch), score(generator(torch.randn(len(batch), LATENTS)))
            generator_steps.zero_grad()
            critic_steps.zero_grad()
            softplus(-fake).mean().backward(inputs=list(generator.parameters()), retain_graph=True)
            (softplus(-real) + softplus(fake)).mean().backward(inputs=list(critic.parameters()))
            generator_steps.step()
            critic_steps.step()
            average.update_parameters(generator)
    return average.module


def main() -> None:
    parser = options(__doc__, epochs=24)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "mnist-gan.safetensors")
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    generator = train(load_mnist(arguments.data)[0].images, arguments.epochs)
    save_file(nn.ModuleDict({"module": generator}).state_dict(), arguments.out)


if __name__ == "__main__":
    main()
