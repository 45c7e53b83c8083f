"""What decoders return, the ready operators, and noise that varies or is inferred."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from exact import assert_gaussian, assert_mean, linear_posterior, quietly
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage, special, stats
from torch.distributions import Bernoulli, Independent, Laplace, LogNormal, Normal
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.operators import Blur, Downsample, Greyscale, RandomProjection
from dgm_infer.targets.conditioned.posterior import Posterior

BOTH = pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "chmc"])
RUN = {"chains": 256, "draws": 40, "warmup": 30}
Z = torch.linspace(-1, 1, 9).view(3, 3)


@dataclass
class Wrapper:
    sample: torch.Tensor
    note: str = "anything"


@pytest.mark.parametrize(
    "wrap",
    [
        Wrapper,
        lambda x: (x,),
        lambda x: [x, None],
        lambda x: (x, x[:, :2], "more"),
        lambda x: {"pixels": x, "loss": x.sum()},
        lambda x: {"mu": x[:, :2], "logvar": x[:, :2], "recon_x": x},
    ],
)
def test_the_output_is_found(wrap):
    decoder = dgm.Decoder(lambda z: wrap(2 * z), 3)
    assert_close(decoder(Z)["x"], 2 * Z)
    assert dgm.condition(decoder, [0.0, 1.0, torch.nan]).observations[0].exact_count == 2


@pytest.mark.parametrize(
    ("wrap", "scale"),
    [
        (lambda x: {"mean": x, "scale": x.exp()}, Z.exp()),
        (lambda x: {"mu": x, "log_var": 2 * x}, Z.exp()),
        (lambda x: namedtuple("Out", "loc log_std")(x, x), Z.exp()),
        (lambda x: Independent(Normal(x, x.exp()), 1), Z.exp()),
        (lambda x: {"x": x, "var": torch.tensor([1.0, 4.0, 9.0])}, torch.tensor([1.0, 2.0, 3.0])),
        (lambda x: {"x": x, "sigma": x[:, 0].exp()}, Z[:, :1].exp()),
        (lambda x: {"x": x, "sigma": torch.tensor(0.5)}, 0.5),
    ],
)
def test_a_named_spread_is_the_noise(wrap, scale):
    problem = dgm.condition(dgm.Decoder(wrap, 3), torch.ones(3))
    neg_log_likelihood = Posterior(problem, problem.home()).neg_log_likelihood(Z)
    expected = -Normal(Z, scale).log_prob(torch.ones(3)).sum(-1) - 1.5 * np.log(2 * np.pi)
    assert_close(neg_log_likelihood, expected)


@pytest.mark.parametrize(
    ("wrap", "options", "message"),
    [
        (lambda x: (x, x.exp()), {}, "second tensor.*noise='scale'.*log_var"),
        (lambda x: (x, x), {"noise": "scale"}, "negative in some"),
        (lambda x: {"logits": x}, {}, "likelihood='bernoulli'"),
        (lambda x: {"a": x, "b": x}, {}, "Choose from 'z', 'a', 'b'"),
        (lambda x: Laplace(x, 1.0), {"noise": 1.0}, "Laplace, whose `log_prob` is the likelihood"),
        (lambda x: Normal(x, 1.0), {"operator": torch.sin}, "measurement's `noise`"),
        (lambda x: x, {"noise": Normal(0.0, 1.0)}, "positive prior"),
        (lambda x: x, {"operator": Blur(1.0), "noise": 1.0}, "Reshape the decoder's"),
    ],
)
def test_what_is_unclear_is_not_guessed(wrap, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.check(dgm.condition(dgm.Decoder(wrap, 3), torch.ones(3), **options))


@BOTH
def test_a_mean_and_a_scale_against_quadrature(sampler):
    decoder = dgm.Decoder(lambda z: (z.expand(-1, 2), (z / 2).exp()), 1)
    result = quietly(dgm.condition(decoder, [0.5, 2.0], noise="scale"), sampler, **RUN)
    z = np.linspace(-8, 8, 20_001)
    weights = stats.norm.pdf(z) * stats.norm.pdf([[0.5], [2.0]], z, np.exp(z / 2)).prod(0)
    assert_mean(result["z"], np.average(z, weights=weights))
    assert result.summary().labels == ["z[0]"]


def test_logits_are_completed_with_probabilities():
    decoder = dgm.Decoder(lambda z: Bernoulli(logits=3 * z.expand(-1, 2)), 1)
    result = quietly(dgm.condition(decoder, [1.0, np.nan], likelihood="bernoulli"), **RUN)
    z = np.linspace(-8, 8, 20_001)
    chance = special.expit(3 * z)
    assert (result.completed()[..., 0] == 1).all()
    assert_mean(result.completed()[..., 1], np.average(chance, weights=stats.norm.pdf(z) * chance))


@BOTH
def test_a_noise_prior_against_quadrature(sampler):
    observed = np.array([0.9, -0.2, 1.7, np.nan, 1.1])
    layer = torch.nn.Linear(1, 5, bias=False).apply(lambda m: torch.nn.init.ones_(m.weight))
    decoder = dgm.Decoder(torch.nn.Sequential(layer), 1, noise=LogNormal(0.0, 0.5))
    result = quietly(dgm.condition(decoder, observed), sampler, **RUN)
    z, log_sd = np.meshgrid(np.linspace(-5, 5, 600), np.linspace(-3, 3, 600))
    likelihood = np.nanprod(stats.norm.pdf(observed[:, None, None], z, np.exp(log_sd)), 0)
    weights = likelihood * stats.norm.pdf(z) * stats.norm.pdf(log_sd, 0, 0.5)
    assert_mean(result["z"], np.average(z, weights=weights))
    assert_mean(result["noise"], np.average(np.exp(log_sd), weights=weights))
    assert result.summary().labels == ["z[0]", "noise"]


def random_images(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@given(st.integers(1, 9), st.integers(1, 9), st.floats(0.3, 5), st.integers(1, 3))
def test_operators_equal_other_libraries(height, width, sigma, factor):
    images = random_images(2, 3, factor * height, factor * width)
    blurred = ndimage.gaussian_filter(images, sigma, radius=int(np.ceil(4 * sigma)), axes=(2, 3))
    assert_close(Blur(sigma)(images), torch.tensor(blurred))
    assert_close(Downsample(factor)(images), torch.nn.functional.avg_pool2d(images, factor))
    pixels = (255 * images[0]).byte()
    grey = np.array(Image.fromarray(pixels.permute(1, 2, 0).numpy()).convert("F"))
    assert_close(Greyscale()(pixels.float()), torch.tensor(grey))


@pytest.mark.parametrize(
    "operator",
    [Downsample(2), Blur(0.8), Greyscale(), RandomProjection((3, 4, 4), 5, seed=1)],
    ids=lambda operator: type(operator).__name__,
)
def test_operators_with_per_pixel_noise_against_the_closed_form(operator):
    basis = random_images(4, 3, 4, 4) - 0.5
    decoder = dgm.Decoder(lambda z: torch.einsum("nk,kchw->nchw", z, basis), 4)
    observed = operator(basis[0] - basis[2])
    noise = 0.1 + 0.3 * random_images(*observed.shape)
    result = quietly(dgm.condition(decoder, observed, operator=operator, noise=noise), **RUN)
    arrays = operator(basis).flatten(1).T, observed.flatten(), noise.flatten()
    assert_gaussian(result["z"], *linear_posterior(*(each.numpy() for each in arrays)))
    assert result.completed().shape[2:] == (3, 4, 4)


def test_exact_pixels_among_many_noisy_ones():
    matrix, observed = random_images(12, 4) - 0.5, random_images(12) - 0.5
    noise = torch.full((12,), 0.4).double().index_fill(0, torch.tensor([3, 8]), 0.0)
    problem = dgm.condition(dgm.Decoder(lambda z: z @ matrix.T, 4), observed, noise=noise)
    result = quietly(problem, **RUN)
    assert_gaussian(result["z"], *linear_posterior(matrix.numpy(), observed.numpy(), noise.numpy()))
    assert (result["x"] - observed)[..., [3, 8]].abs().max() < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Downsample(3)(torch.ones(4, 6)), "divides both"),
        (lambda: Downsample(2)(torch.ones(784)), "Reshape the decoder's"),
        (lambda: Blur(0), "positive number"),
        (lambda: Blur(1)(torch.ones(2, 2, dtype=torch.uint8)), "image / 255"),
        (lambda: Greyscale()(torch.ones(4, 4, 3)), "3, height, width"),
        (lambda: RandomProjection((2, 2), 3)(torch.ones(5)), "shape of one output"),
        (lambda: RandomProjection(10**6, 10**6), "past the limit"),
    ],
)
def test_bad_operators(call, message):
    with pytest.raises(dgm.ModelError, match=message):
        call()
