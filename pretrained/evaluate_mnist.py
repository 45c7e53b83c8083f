"""Print the held-out figures of the MNIST model cards, and draw each model's samples."""

import math
from pathlib import Path

import torch
from mnist_data import Split, load_mnist, options
from PIL import Image
from torch import Tensor, nn
from torch.distributions import Normal

import dgm_infer as dgm
from dgm_infer.models.mnist import VAE_NOISE


def train_classifier(train: Split, epochs: int) -> nn.Sequential:
    """A small convolutional network. All but its last layer give features."""
    network = nn.Sequential(
        nn.Unflatten(1, (1, 28)),
        nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 32, 5, 2), nn.ReLU(),
        nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10),
    )  # fmt: skip
    steps = torch.optim.Adam(network.parameters(), 2e-3)
    for _ in range(epochs):
        for rows in torch.randperm(len(train.images)).split(128):
            steps.zero_grad()
            nn.functional.cross_entropy(network(train.images[rows]), train.labels[rows]).backward()
            steps.step()
    return network.requires_grad_(False)


def frechet_distance(a: Tensor, b: Tensor) -> float:
    """The squared 2-Wasserstein distance between Gaussians fitted to two sets of features."""
    first, second = a.double().T.cov(), b.double().T.cov()
    cross = torch.linalg.eigvals(first @ second).real.clamp(min=0).sqrt().sum()
    return float((a.mean(0) - b.mean(0)).square().sum() + (first + second).trace() - 2 * cross)


def describe(name: str, images: Tensor, test: Split, classifier: nn.Sequential) -> None:
    """How much `images` look like the test digits, to the classifier."""
    confidence, classes = classifier(images).softmax(-1).max(-1)
    shares = classes.bincount(minlength=10) / len(images)
    distance = frechet_distance(classifier[:-1](images), classifier[:-1](test.images))
    print(
        f"{name}: Fréchet distance {distance:.1f}; "
        f"confident {(confidence > 0.9).float().mean():.1%}; "
        f"class shares {shares.min():.1%} to {shares.max():.1%}"
    )


def describe_fit(vae: dgm.Generator, images: Tensor) -> None:
    """The evidence bound, reconstruction error and latents in use."""
    mean, scale = vae.get_submodule("encoder")(images)
    posterior = Normal(mean, scale)
    divergence = torch.distributions.kl_divergence(posterior, Normal(0.0, 1.0))
    fit = Normal(vae(posterior.sample())["x"], VAE_NOISE).log_prob(images).sum((1, 2))
    bound = fit - divergence.sum(1)
    print(
        f"evidence bound {bound.mean():.1f} ± {bound.std() / math.sqrt(len(bound)):.1f} nats; "
        f"KL {divergence.sum(1).mean():.1f}; active latents {(divergence.mean(0) > 0.1).sum()}; "
        f"reconstruction RMSE {(vae(mean)['x'] - images).square().mean().sqrt():.3f}"
    )


def main() -> None:
    parser = options(__doc__, epochs=3)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, help="for the pictures")
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    train, test = load_mnist(arguments.data)
    classifier = train_classifier(train, arguments.epochs)
    accuracy = (classifier(test.images).argmax(-1) == test.labels).float().mean()
    print(f"classifier: test accuracy {accuracy:.1%}")
    describe("training digits", train.images[: len(test.images)], test, classifier)
    for name in ("mnist-flow", "mnist-dcgan", "mnist-gan", "mnist-vae"):
        images = dgm.pretrained(name).simulate(10_000, seed=arguments.seed)["x"]
        describe(name, images, test, classifier)
        grid = images[:144].view(6, 24, 28, 28).permute(0, 2, 1, 3).reshape(168, 672)
        Image.fromarray((255 * grid).byte().numpy()).save(arguments.out / f"{name}.png")
    describe_fit(dgm.pretrained("mnist-vae"), test.images)


if __name__ == "__main__":
    main()
