"""Train `mnist-gan`: a perceptron generator against a convolutional discriminator."""

from pathlib import Path

import torch
from mnist_data import load_mnist, options, start_at_mean_image
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.nn.utils import fuse_linear_bn_eval
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn, update_bn
from tqdm import trange

from dgm_infer.models.mnist import GAN_WIDTHS, image_network

BATCH = 64


def with_batch_norm(network: nn.Sequential) -> nn.Sequential:
    """The same layers, normalised before each SiLU, which keeps the generator from collapsing."""
    layers: list[nn.Module] = []
    for layer in network:
        if isinstance(layer, nn.SiLU):
            assert isinstance(layers[-1], nn.Linear)
            layers.append(nn.BatchNorm1d(layers[-1].out_features))
        layers.append(layer)
    return nn.Sequential(*layers)


def without_batch_norm(network: nn.Sequential) -> nn.Sequential:
    """Fold each normalisation into the linear layer before it."""
    layers: list[nn.Module] = []
    for layer in network.eval():
        if isinstance(layer, nn.BatchNorm1d):
            assert isinstance(layers[-1], nn.Linear)
            layers[-1] = fuse_linear_bn_eval(layers[-1], layer)
        else:
            layers.append(layer)
    return nn.Sequential(*layers)


def train(images: Tensor, epochs: int) -> nn.Sequential:
    """Fit with the non-saturating loss, and return a moving average of the generator."""
    latents = GAN_WIDTHS[0]
    plain = image_network(GAN_WIDTHS)
    start_at_mean_image(plain.get_parameter("4.bias"), images)
    generator = with_batch_norm(plain)
    critic = nn.Sequential(
        nn.Unflatten(1, (1, 28)),
        nn.Conv2d(1, 16, 4, 2, 1), nn.LeakyReLU(0.2),
        nn.Conv2d(16, 32, 4, 2, 1), nn.LeakyReLU(0.2),
        nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.LeakyReLU(0.2), nn.Linear(128, 1),
    )  # fmt: skip
    average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn(0.999))
    generator_steps, critic_steps = (
        torch.optim.Adam(network.parameters(), 5e-4, betas=(0.5, 0.999), fused=True)
        for network in (generator, critic)
    )
    for _ in trange(epochs, unit="epoch"):
        for rows in torch.randperm(len(images)).split(BATCH):
            fake = generator(torch.randn(BATCH, latents))
            critic_steps.zero_grad()
            loss = softplus(-critic(images[rows])).mean() + softplus(critic(fake.detach())).mean()
            loss.backward()
            critic_steps.step()
            generator_steps.zero_grad()
            softplus(-critic(fake)).mean().backward(inputs=list(generator.parameters()))
            generator_steps.step()
            average.update_parameters(generator)
    update_bn(torch.randn(50, 1000, latents), average)
    assert isinstance(average.module, nn.Sequential)
    return without_batch_norm(average.module)


def main() -> None:
    parser = options(__doc__, epochs=50)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "mnist-gan.safetensors")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    generator = train(load_mnist(arguments.data)[0].images, arguments.epochs)
    save_file(nn.ModuleDict({"module": generator}).state_dict(), arguments.out)


if __name__ == "__main__":
    main()
