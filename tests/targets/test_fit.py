"""Data that the model cannot explain gets a `FitWarning`, and data that it can does not."""

import numpy as np
import pytest
import torch
from exact import loudly, quietly, small_network
from hypothesis import given
from hypothesis import strategies as st
from runs import linear, path
from safetensors.torch import load_file
from torch import distributions as dist

import dgm_infer as dgm
from dgm_infer.models.pretrained import MNIST, shipped_file
from dgm_infer.targets.fit import assess_fit

# The runs are too short to mix, which a fit does not need.
pytestmark = pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
DIGITS = load_file(shipped_file("mnist-digits.safetensors"))["images"] / 255
MEAN = dgm.Simulator(lambda a: a.expand(20), {"a": ()})
WAVE = torch.arange(20.0).sin() * 2**0.5
SHORT = {"chains": 8, "draws": 10, "warmup": 20}


def test_it_is_a_warning_of_its_own():
    assert issubclass(dgm.FitWarning, UserWarning)
    assert not issubclass(dgm.FitWarning, dgm.ConvergenceWarning)
    with pytest.warns(dgm.FitWarning, match=r"residuals are 5\.\d* times.*scale.*centred.*`noise`"):
        result = loudly(dgm.condition(MEAN, WAVE, noise=0.19))
    assert not result.fit.ok
    good = loudly(dgm.condition(MEAN, WAVE, noise=1.0)).fit
    assert (good.ok, good.message) == (True, "")
    assert good.residual == pytest.approx(1, abs=0.1)


def prior_with(**more):
    return dgm.Simulator(lambda a, **_: a + 0, {"a": (), **more})


POOR = {
    "exact": (lambda: dgm.condition(dgm.Decoder(lambda z: z.sum(-1), 2), 12.0), "'z' lies"),
    "among many inputs": (lambda: dgm.condition(prior_with(e=(40,)), 7.0, noise=0.1), "'a' lies"),
    "inferred noise": (
        lambda: dgm.condition(MEAN, 100 * WAVE, noise=dist.LogNormal(0.0, 0.3)),
        "'noise' lies",
    ),
    "function": (
        lambda: dgm.condition(prior_with(), 7.0, likelihood=lambda p, o: -50 * (p - o) ** 2),
        "'a' lies",
    ),
    "bernoulli": (
        lambda: dgm.condition(
            dgm.Decoder(lambda z: z.expand(-1, 20) / 9 + 6, 1), WAVE > 0, likelihood="bernoulli"
        ),
        "residuals are",
    ),
    "sde": (
        lambda: dgm.condition(path().generator, 300 * np.sin(np.arange(8.0)), noise=0.2),
        "'sd' lies|'path' lies",
    ),
}


@pytest.mark.parametrize("kind", POOR)
def test_each_kind_of_problem_is_judged(kind):
    problem, message = POOR[kind]
    with pytest.warns(dgm.FitWarning, match=message):
        loudly(problem(), **SHORT)


def test_an_sde_is_judged_on_its_anchored_path():
    fit = quietly(path(), **SHORT).fit
    assert fit.ok
    assert 0.5 < fit.residual < 1.5


@pytest.mark.parametrize("options", [{}, {"variables": "a"}], ids=["inputs", "variables"])
def test_a_batch_names_its_problems_and_keeps_their_fits(options, tmp_path):
    data = torch.stack([WAVE, 9 * WAVE, WAVE * torch.nan])
    with pytest.warns(dgm.FitWarning, match="^Problem 1: "):
        result = loudly(dgm.condition(MEAN, data, noise=1.0, batch=True), **SHORT, **options)
    assert [each and each.ok for each in result.fit] == [True, False, None]
    assert result.problem(1).fit == result.fit[1]
    result.save(tmp_path / "result")
    assert dgm.load(tmp_path / "result").fit == result.fit


def test_tempered_draws_are_judged_by_their_weights():
    fit = quietly(
        linear(noise=0.01), dgm.SimulatedTempering(base="prior"), chains=8, draws=200, warmup=30
    ).fit
    assert fit.residual < 2


def test_a_density_has_no_data_to_fit():
    assert quietly(dgm.Density(lambda x: -((x - 50) ** 2), ()), **SHORT).fit is None


@given(st.integers(1, 300), st.integers(1, 300), st.integers(0, 10**6))
def test_a_true_model_is_never_doubted(inputs, observed, seed):
    draws = torch.randn(1, inputs + observed, generator=torch.Generator().manual_seed(seed))
    blocks = {"first": range(1), "rest": range(1, inputs)}
    assert assess_fit(draws[:, :inputs], blocks, draws[:, inputs:], lambda: draws[0, inputs:]).ok


def test_a_networks_own_draws_fit():
    model = dgm.Decoder(small_network(3, 12), 3)
    noise = torch.randn(8, 12, generator=torch.Generator().manual_seed(1))
    problem = dgm.condition(
        model, model.simulate(8, seed=0)["x"] + 0.2 * noise, noise=0.2, batch=True
    )
    assert all(fit.ok for fit in quietly(problem, **SHORT).fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", MNIST)
def test_digits_fit_and_other_pictures_do_not(name):
    stripes = (torch.arange(28) // 2 % 2).float().expand(28, 28)
    noise = torch.rand(28, 28, generator=torch.Generator().manual_seed(0))
    others = torch.stack([stripes, stripes.T, noise, DIGITS[3].roll(8, 1), DIGITS[8].roll(-8, 1)])
    top = (torch.arange(28) < 14)[None, :, None]
    problem = dgm.condition(
        dgm.pretrained(name), torch.cat([DIGITS[:10], others]), mask=top, noise=0.1, batch=True
    )
    fits = quietly(problem, dgm.HMC(steps=8), chains=2, draws=5, warmup=20).fit
    assert [fit.ok for fit in fits[:13]] == [True] * 10 + [False] * 3
    for shifted in fits[13:]:  # The DCGAN can draw these halves, from ordinary latents.
        assert not shifted.ok or (name == "mnist-dcgan" and shifted.residual < 1.5)


def test_a_digit_fits_until_it_is_shifted():
    vae, images = dgm.pretrained("mnist-vae"), torch.stack([DIGITS[3], DIGITS[3].roll(8, 1)])
    problem = dgm.condition(vae, images, mask=(torch.arange(28) < 14)[None, :, None], batch=True)
    start = vae.encoder(images)[0][:, None]
    real, shifted = quietly(problem, dgm.HMC(steps=8), init=start, **SHORT).fit
    assert real.ok
    assert not shifted.ok


def test_a_few_values_count_only_if_the_prior_is_far_from_them_too():
    residuals, inputs, blocks = torch.zeros(1, 100), torch.zeros(1, 1), {"z": range(1)}
    residuals[0, :3] = 9.0
    assert assess_fit(inputs, blocks, residuals, lambda: torch.ones(100)).ok
    assert "3 of the 100" in assess_fit(inputs, blocks, residuals, lambda: residuals[0]).message
