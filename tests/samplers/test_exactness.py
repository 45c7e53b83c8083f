"""Both samplers against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from exact import (
    CURVED,
    FOLDED,
    TWO_MODES,
    always_returned,
    assert_gaussian,
    assert_mean,
    linear_posterior,
    quietly,
)
from scipy import special, stats
from torch.distributions import Gamma, Laplace, LogNormal

import dgm_infer as dgm
from dgm_infer.geometry import dense

HMC, CONSTRAINED = dgm.HMC(), dgm.ConstrainedHMC()
# Many short chains: the error bar comes from the spread between them.
WIDE = {"chains": 512, "draws": 40, "warmup": 40}


def name(value):
    return type(value).__name__ if isinstance(value, dgm.HMC | dgm.ConstrainedHMC) else None


def check_linear(sampler, rows, noise, **options):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, 5))
    observed = matrix @ rng.normal(size=5) + noise * rng.normal(size=rows)
    weights = torch.tensor(matrix)
    problem = dgm.condition(dgm.Decoder(lambda z: z @ weights.T, 5), observed, noise=noise)
    result = quietly(problem, sampler, chains=128, draws=60, **options)
    assert_gaussian(result["z"], *linear_posterior(matrix, observed, noise))
    return (result["x"] - torch.tensor(observed)).abs()


@pytest.mark.parametrize("sampler", [HMC, CONSTRAINED], ids=name)
@pytest.mark.parametrize("rows", [3, 12])
@pytest.mark.parametrize("noise", [1e-3, 0.1, 1.0])
def test_linear_gaussian(sampler, rows, noise):
    check_linear(sampler, rows, noise)


@pytest.mark.parametrize(("dtype", "tolerance"), [(None, 1e-8), (torch.float32, 1e-4)])
def test_linear_without_noise(dtype, tolerance):
    assert check_linear(None, 3, 0.0, dtype=dtype).max() < tolerance


def test_some_values_exact_and_some_noisy():
    noise = np.array([0.0, 0.5, 0.0, 1.0, 0.2, 2.0])
    assert check_linear(None, 6, noise)[..., noise == 0].max() < 1e-8


@pytest.mark.parametrize("curve", [CURVED, TWO_MODES], ids=["curved", "two-modes"])
@pytest.mark.parametrize(
    ("sampler", "noise"),
    [(CONSTRAINED, noise) for noise in (0.0, 1e-3, 0.1, 1.0)]
    + [(HMC, noise) for noise in (0.02, 0.1, 1.0)],
    ids=name,
)
def test_quadrature(curve, sampler, noise):
    result = quietly(curve.problem(noise), sampler, **WIDE)
    curve.check(result, noise)
    if noise == 0:
        assert (result["x"] - curve.observed).abs().max() < 1e-8


@pytest.mark.parametrize(
    ("sampler", "dtype"),
    [
        (dgm.ConstrainedHMC(splitting="stormer-verlet"), None),
        (dgm.ConstrainedHMC(splitting="stormer-verlet", inner_steps=2), None),
        (dgm.ConstrainedHMC(inner_steps=3), None),
        (dgm.ConstrainedHMC(projection="newton"), None),
        (dgm.ConstrainedHMC(projection="quasi-newton"), None),
        (CONSTRAINED, torch.float32),
    ],
    ids=["verlet", "verlet-inner", "gaussian-inner", "newton", "quasi-newton", "float32"],
)
@pytest.mark.slow
def test_every_integrator_reaches_the_posterior_from_one_point(sampler, dtype):
    result = quietly(CURVED.problem(0.0), sampler, init=[1.0, 0.3], dtype=dtype, **WIDE)
    CURVED.check(result, 0.0)
    assert (result["x"] - CURVED.observed).abs().max() < (1e-4 if dtype else 1e-8)


def test_the_check_fails_without_the_gram_determinant(monkeypatch):
    monkeypatch.setattr(dense, "log_diagonal_sum", lambda factor: 0 * factor[:, 0, 0])
    monkeypatch.setattr(dense.DenseGeometry, "log_det_cotangent", property(lambda g: 0 * g.block))
    with pytest.raises(AssertionError, match="standard errors"):
        CURVED.check(quietly(CURVED.problem(0.0), **WIDE), 0.0)


def take_long_steps():
    sampler = dgm.ConstrainedHMC(step_size=1.5, steps=1, splitting="stormer-verlet")
    return quietly(FOLDED.problem(0.0), sampler, chains=2048, draws=150, warmup=0)


def test_long_steps_are_exact_with_the_reversibility_check():
    result = take_long_steps()
    FOLDED.check(result, 0.0)
    assert "disagreed" not in result.reason
    assert result.stats["not_reversible"].float().mean() > 0.02
    assert result.stats["projection_failed"].any()


def test_the_check_fails_without_the_reversibility_check(monkeypatch):
    monkeypatch.setattr("dgm_infer.mcmc.constrained.reversibility.has_returned", always_returned)
    with pytest.raises(AssertionError, match="standard errors"):
        FOLDED.check(take_long_steps(), 0.0)


@pytest.mark.slow
def test_a_saturated_output_keeps_its_posterior():
    """An observation of 1e-11 through a sigmoid says the same as its logit."""
    model = dgm.Decoder(lambda z: torch.sigmoid(5 * CURVED.decode(z) - 30), 2)
    CURVED.check(quietly(dgm.condition(model, special.expit(-25.0)), **WIDE), 0.0)


@pytest.mark.slow
def test_gamma_inputs_given_their_sum_are_beta():
    model = dgm.Simulator(lambda a, b: a + b, {"a": Gamma(2.0, 1.0), "b": Gamma(0.7, 1.0)})
    share = quietly(dgm.condition(model, 3.0), **WIDE)["a"] / 3
    exact = stats.beta(2, 0.7)
    assert_mean(torch.stack([share, share**2], dim=-1), [exact.moment(1), exact.moment(2)])


@pytest.mark.parametrize("sampler", [HMC, CONSTRAINED], ids=name)
@pytest.mark.parametrize("count", [2, 6])
def test_inferred_noise(sampler, count):
    observed = np.array([0.9, -0.2, 1.7, 0.4, 1.1, 2.0])[:count]
    model = dgm.Simulator(lambda m, sd: m.expand(count), {"m": (), "sd": LogNormal(0.0, 0.5)})
    result = quietly(dgm.condition(model, observed, noise="sd"), sampler, **WIDE)
    m, log_sd = np.meshgrid(np.linspace(-5, 5, 600), np.linspace(-3, 3, 600))
    likelihood = stats.norm.pdf(observed[:, None, None], m, np.exp(log_sd)).prod(0)
    weights = likelihood * stats.norm.pdf(m) * stats.norm.pdf(log_sd, 0, 0.5)
    assert_mean(result["m"], np.average(m, weights=weights))
    assert_mean(result["sd"], np.average(np.exp(log_sd), weights=weights))


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        ("bernoulli", lambda y, x: stats.bernoulli.pmf(y, special.expit(x))),
        (
            lambda x, y: Laplace(x, 0.5, validate_args=False).log_prob(y),
            lambda y, x: stats.laplace.pdf(y, x, 0.5),
        ),
    ],
    ids=["bernoulli", "function"],
)
def test_other_likelihoods(likelihood, density):
    slopes, observed = torch.tensor([1.0, 2.0, -1.0, 0.5]), np.array([1, 1, 0, 0])
    problem = dgm.condition(dgm.Decoder(lambda z: z * slopes, 1), observed, likelihood=likelihood)
    z = np.linspace(-8, 8, 20_001)
    weights = stats.norm.pdf(z) * density(observed, z[:, None] * slopes.numpy()).prod(1)
    draws = quietly(problem, **WIDE)["z"]
    assert_mean(draws, np.average(z, weights=weights))
    assert_mean(draws**2, np.average(z**2, weights=weights))
