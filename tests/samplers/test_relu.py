"""Models with kinks: exact answers, and a ReLU VAE and GAN that are trained here."""

from itertools import islice

import pytest
import torch
from exact import Curve, mean_and_error, quietly
from torch import nn
from torch.nn.functional import binary_cross_entropy, softplus

import dgm_infer as dgm
from dgm_infer.cli.inpaint import example_digit

LATENTS, BATCH = 16, 100
# The Gram determinant jumps at each of three kinks.
KINKED = Curve(lambda a: 1 + 0.5 * a.relu(), lambda a: (a - 0.7).relu() - (-a - 0.5).relu(), 0.6)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_kinks_against_quadrature(noise):
    result = quietly(KINKED.problem(noise), dgm.ConstrainedHMC(), chains=256, draws=50)
    KINKED.check(result, noise)
    assert result.stats["step_size"].mean() > 0.1


def perceptron(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, outputs)
    )


def train_vae(decoder, batches):
    encoder = perceptron(196, 2 * LATENTS)
    steps = torch.optim.Adam([*decoder.parameters(), *encoder.parameters()], 2e-3)
    for batch in batches:
        mean, log_scale = encoder(batch).chunk(2, dim=-1)
        rebuilt = decoder(mean + log_scale.exp() * torch.randn_like(mean))
        divergence = (mean.square() + (2 * log_scale).exp()) / 2 - log_scale
        steps.zero_grad()
        (binary_cross_entropy(rebuilt, batch, reduction="sum") + divergence.sum()).backward()
        steps.step()


def train_gan(decoder, batches):
    train_vae(decoder, islice(batches, 1000))  # From random weights, it collapses.
    critic = perceptron(196, 1)
    steps = [torch.optim.Adam(m.parameters(), 4e-4, (0.5, 0.999)) for m in (critic, decoder)]
    for batch in batches:
        fake = decoder(torch.randn(BATCH, LATENTS))
        real, fake = (critic(x + 0.2 * torch.randn_like(x)) for x in (batch, fake))
        losses = (softplus(-real) + softplus(fake)).mean(), softplus(-fake).mean()
        for loss, model in zip(losses, (critic, decoder), strict=True):
            model.zero_grad()
            loss.backward(inputs=list(model.parameters()), retain_graph=True)
        for optimiser in steps:
            optimiser.step()


@pytest.fixture(scope="module", params=[train_vae, train_gan], ids=["vae", "gan"])
def decoder(request):
    """Trained on 14×14 digits from the shipped GAN, so that no data set is needed."""
    shrink = dgm.operators.Downsample(2)
    images = shrink(dgm.pretrained("mnist-gan").simulate(20_000, seed=0)["x"]).flatten(1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = perceptron(LATENTS, 196).append(nn.Sigmoid())
        network[4].bias.data = images.mean(0).logit(0.02)
        request.param(network, (images[rows] for rows in torch.randint(20_000, (4000, BATCH))))
    model = dgm.Decoder(network, LATENTS, noise=0.1)
    assert model.simulate(2000, seed=0)["x"].std(0).mean() > 0.6 * images.std(0).mean()
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dgm_infer.FitWarning")  # These small models are crude.
def test_both_samplers_mix_and_agree(decoder):
    image = dgm.operators.Downsample(2)(example_digit())
    problem = dgm.condition(decoder, image, mask=torch.arange(14)[:, None] < 7)
    default = dgm.sample(problem, seed=0, progress=False)
    constrained = quietly(problem, dgm.ConstrainedHMC())
    r_hats = [float(each.summary()["r_hat"].max()) for each in (default, constrained)]
    print(f"R-hat {r_hats}, constrained step {constrained.stats['step_size'].max():.2f}")
    assert r_hats[0] < 1.05
    assert constrained.stats["step_size"].max() > 0.1
    (a, a_error), (b, b_error) = (mean_and_error(each["z"]) for each in (default, constrained))
    assert ((a - b).abs() < 4 * a_error.hypot(b_error)).all()
    assert b_error.max() < 0.15
