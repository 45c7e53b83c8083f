"""Train `mnist-dcgan`, by the recipe of Radford, Metz & Chintala (2016)."""

from pathlib import Path

import torch
from mnist_data import load_mnist, options
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn, update_bn
from tqdm import trange

from dgm_infer.models.mnist import DCGAN_LATENTS, dcgan_network

BATCH = 64


def train(images: Tensor, epochs: int) -> nn.Module:
    """Fit with the non-saturating loss, and return a moving average of the generator."""
    generator = dcgan_network()
    critic = nn.Sequential(
        nn.Unflatten(1, (1, -1)),
        nn.Conv2d(1, 32, 4, 2, 1), nn.LeakyReLU(0.2),
        nn.Conv2d(32, 64, 4, 2, 1, bias=False), nn.BatchNorm2d(64), nn.LeakyReLU(0.2),
        nn.Conv2d(64, 128, 3, 2, 1, bias=False), nn.BatchNorm2d(128), nn.LeakyReLU(0.2),
        nn.Flatten(), nn.Linear(128 * 4 * 4, 1),
    )  # fmt: skip
    for weight in (*generator.parameters(), *critic.parameters()):
        if weight.ndim == 4:
            nn.init.normal_(weight, std=0.02)
    average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn(0.998))
    generator_steps = torch.optim.Adam(generator.parameters(), 4e-4, (0.5, 0.999), fused=True)
    critic_steps = torch.optim.Adam(critic.parameters(), 2e-4, (0.5, 0.999), fused=True)
    for _ in trange(epochs, unit="epoch"):
        for batch in images[torch.randperm(len(images))].split(BATCH):
            real = critic(batch)
            fake = critic(generator(torch.randn(len(batch), DCGAN_LATENTS)))
            generator_steps.zero_grad()
            critic_steps.zero_grad()
            softplus(-fake).mean().backward(inputs=list(generator.parameters()), retain_graph=True)
            (softplus(-real) + softplus(fake)).mean().backward(inputs=list(critic.parameters()))
            generator_steps.step()
            critic_steps.step()
            average.update_parameters(generator)
    update_bn(torch.randn(50, 256, DCGAN_LATENTS), average.module)  # For the averaged weights.
    return average.module


def main() -> None:
    parser = options(__doc__, epochs=6)
    default = Path(__file__).parent / "mnist-dcgan.safetensors"
    parser.add_argument("--out", type=Path, default=default)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    generator = train(load_mnist(arguments.data)[0].images, arguments.epochs)
    save_file(nn.ModuleDict({"module": generator}).state_dict(), arguments.out)


if __name__ == "__main__":
    main()
