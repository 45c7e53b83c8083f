"""Train `mnist-vae`: a Gaussian VAE with 50 latents.

The evidence bound alone leaves holes in the prior that decode to scribbles. Two critics close
them. One tells encoded digits from prior draws, and the encoder learns to fool it. The other tells
decoded prior draws from reconstructions, and the decoder learns to fool it.
"""

from pathlib import Path

import torch
from mnist_data import load_mnist, options, start_at_mean_image
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.functional import softplus
from tqdm import trange

from dgm_infer.models.mnist import PIXELS, VAE_NOISE, VAE_WIDTHS, Encoder, image_network

BATCH = 128
CRITIC_WEIGHTS = torch.tensor([50.0, 8.0])  # In nats: on latents, and on images.


def critic(inputs: int) -> nn.Sequential:
    """A perceptron that scores what it takes for real above zero."""
    return nn.Sequential(
        nn.Flatten(), nn.Linear(inputs, 256), nn.LeakyReLU(0.2),
        nn.Linear(256, 256), nn.LeakyReLU(0.2), nn.Linear(256, 1),
    )  # fmt: skip


def train(images: Tensor, epochs: int) -> nn.ModuleDict:
    """Fit the decoder (`module`) and the `encoder`."""
    decoder, encoder = image_network(VAE_WIDTHS), Encoder()
    start_at_mean_image(decoder.get_parameter("4.bias"), images)
    vae = nn.ModuleDict({"module": decoder, "encoder": encoder})
    critics = nn.ModuleList([critic(VAE_WIDTHS[0]), critic(PIXELS)])
    vae_steps = torch.optim.Adam(vae.parameters(), 1.5e-3, fused=True)
    critic_steps = torch.optim.Adam(critics.parameters(), 5e-4, betas=(0.5, 0.999), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(vae_steps, epochs, 2e-5)
    for _ in trange(epochs, unit="epoch"):
        for rows in torch.randperm(len(images)).split(BATCH):
            mean, scale = encoder(images[rows])
            encoded, drawn = mean + scale * torch.randn_like(scale), torch.randn_like(mean)
            rebuilt, imagined = decoder(torch.cat([encoded, drawn])).chunk(2)
            misfit = (rebuilt - images[rows]).square().sum((1, 2)) / (2 * VAE_NOISE**2)
            divergence = ((mean.square() + scale.square() - 1) / 2 - scale.log()).sum(1)
            real = torch.cat([critics[0](drawn), critics[1](rebuilt.detach())], dim=1)
            fake = torch.cat([critics[0](encoded), critics[1](imagined)], dim=1)
            vae_loss = misfit + divergence + softplus(-fake) @ CRITIC_WEIGHTS
            critic_loss = softplus(-real) + softplus(fake)
            vae_steps.zero_grad()
            critic_steps.zero_grad()
            vae_loss.mean().backward(inputs=list(vae.parameters()), retain_graph=True)
            critic_loss.mean().backward(inputs=list(critics.parameters()))
            vae_steps.step()
            critic_steps.step()
        schedule.step()
    return vae


def main() -> None:
    parser = options(__doc__, epochs=40)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "mnist-vae.safetensors")
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    vae = train(load_mnist(arguments.data)[0].images, arguments.epochs)
    save_file(vae.state_dict(), arguments.out)


if __name__ == "__main__":
    main()
