"""Train `mnist-vae`: a Gaussian VAE with 50 latents.

At this noise level the evidence bound alone leaves holes in the prior that decode to
scribbles. A second term closes them: a critic learns to tell decoded prior draws from
reconstructions, and the decoder learns to fool it.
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


def train(images: Tensor, epochs: int, critic_weight: float) -> nn.ModuleDict:
    """Fit the decoder (`module`) and the `encoder`."""
    decoder, encoder = image_network(VAE_WIDTHS), Encoder()
    start_at_mean_image(decoder.get_parameter("4.bias"), images)
    vae = nn.ModuleDict({"module": decoder, "encoder": encoder})
    critic = nn.Sequential(
        nn.Flatten(), nn.Linear(PIXELS, 256), nn.LeakyReLU(0.2),
        nn.Linear(256, 256), nn.LeakyReLU(0.2), nn.Linear(256, 1),
    )  # fmt: skip
    vae_steps = torch.optim.Adam(vae.parameters(), 1e-3, fused=True)
    critic_steps = torch.optim.Adam(critic.parameters(), 3e-4, betas=(0.5, 0.999), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(vae_steps, epochs, 2e-5)
    for _ in trange(epochs, unit="epoch"):
        for rows in torch.randperm(len(images)).split(BATCH):
            mean, scale = encoder(images[rows])
            rebuilt = decoder(mean + scale * torch.randn_like(scale))
            imagined = decoder(torch.randn_like(mean))
            misfit = (rebuilt - images[rows]).square().sum((1, 2)) / (2 * VAE_NOISE**2)
            divergence = ((mean.square() + scale.square() - 1) / 2 - scale.log()).sum(1)
            loss = (misfit + divergence).mean() + critic_weight * softplus(-critic(imagined)).mean()
            vae_steps.zero_grad()
            loss.backward(inputs=list(vae.parameters()))
            vae_steps.step()
            critic_steps.zero_grad()
            loss = softplus(-critic(rebuilt.detach())) + softplus(critic(imagined.detach()))
            loss.mean().backward()
            critic_steps.step()
        schedule.step()
    return vae


def main() -> None:
    parser = options(__doc__, epochs=60)
    parser.add_argument("--critic-weight", type=float, default=10.0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "mnist-vae.safetensors")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    vae = train(load_mnist(arguments.data)[0].images, arguments.epochs, arguments.critic_weight)
    save_file(vae.state_dict(), arguments.out)


if __name__ == "__main__":
    main()
