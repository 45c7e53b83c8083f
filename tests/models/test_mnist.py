"""The shipped models, and both samplers on them."""

import pytest
import torch
from exact import manifold_of, mean_and_error, quietly
from safetensors.torch import load_file

import dgm_infer as dgm
from dgm_infer.models.pretrained import MNIST, shipped_file

DIGITS = load_file(shipped_file("mnist-digits.safetensors"))["images"] / 255
TOP = torch.arange(784).view(28, 28) < 196


def pool(images):
    return torch.nn.functional.avg_pool2d(images[..., None, :, :], 7)[..., 0, :, :]


@pytest.mark.parametrize("name", MNIST)
def test_samples_have_the_ink_and_variety_of_digits(name):
    images = dgm.pretrained(name).simulate(500, seed=0)["x"]
    assert shipped_file(f"{name}.safetensors").stat().st_size < 5e6
    assert images.mean() == pytest.approx(0.13, abs=0.02)
    assert images[:, :2].mean() < 0.005
    # 500 of MNIST's training digits come within about 6.7 of these ten, on average.
    nearest = torch.cdist(DIGITS.flatten(1), images.flatten(1)).amin(1)
    assert nearest.mean() < 1.1 * 6.7


def test_the_encoder_inverts_the_decoder():
    vae = dgm.pretrained("mnist-vae")
    assert (vae(vae.encoder(DIGITS)[0])["x"] - DIGITS).square().mean().sqrt() < 0.11


def test_inpainting_mixes_and_fits_the_data():
    problem = dgm.condition(dgm.pretrained("mnist-vae"), DIGITS[3], mask=TOP, noise=0.05)
    result = dgm.sample(problem, chains=32, draws=300, seed=0, progress=False)
    assert result.summary()["r_hat"].max() < 1.05
    assert (result["x"] - DIGITS[3])[..., TOP].square().mean().sqrt() < 0.06
    assert result.completed().std((0, 1)).max() > 0.3


@pytest.mark.slow
def test_the_samplers_agree_on_the_vae():
    problem = dgm.condition(dgm.pretrained("mnist-vae"), DIGITS[3], mask=TOP, noise=0.05)
    estimates = []
    for sampler, chains, draws in ((dgm.HMC(), 64, 300), (dgm.ConstrainedHMC(), 48, 100)):
        z = quietly(problem, sampler, chains=chains, draws=draws, seed=chains)["z"].double()
        features = torch.cat([z, z**2], dim=-1)
        estimates.append(mean_and_error(features))
        assert (features.var((0, 1)) / estimates[-1][1] ** 2).min() > 300
    (first, first_error), (second, second_error) = estimates
    assert ((first - second) / first_error.hypot(second_error)).abs().max() < 4


@pytest.mark.slow
def test_exact_conditioning_on_pooled_pixels():
    vae = dgm.pretrained("mnist-vae")
    observed = pool(vae.simulate(seed=0)["x"][0])
    problem = dgm.condition(vae, observed, operator=pool, noise=0)
    result = dgm.sample(problem, seed=0, progress=False)
    assert isinstance(result.sampler, dgm.ConstrainedHMC)
    assert result.summary()["r_hat"].max() < 1.05
    assert (pool(result["x"].flatten(0, 1)) - observed).abs().max() < 1e-8


@pytest.mark.parametrize("name", ["mnist-vae", "mnist-gan"])
@pytest.mark.parametrize("count", [30, 196, 784])
def test_saturated_pixels_do_not_mislead_the_probe(name, count):
    model, mask = dgm.pretrained(name), torch.arange(784) < count
    for image in DIGITS[::3]:
        problem = dgm.condition(model, image, mask=mask, noise=0.05)
        mode, _, kinked, *_ = manifold_of(problem, torch.float32).derivatives
        assert (mode.batched, mode.force, kinked) == (True, "retained", False)
