"""The papers' experiments, and the manual's page on simulators."""

import re
import warnings
from pathlib import Path

import diffusions
import gp_probit
import lotka_volterra
import numpy as np
import pytest
import radon
import torch
from exact import assert_mean, quietly
from scipy import stats

import dgm_infer as dgm


def rate_moments(change, first, second):
    """Of two log rates, given `change = a first + b second + N(0, 1)`, by a 2-D quadrature."""
    design = np.stack([first, second], axis=1)
    centre = np.linalg.lstsq(design, change)[0]
    sd = np.sqrt(np.diag(np.linalg.inv(design.T @ design))) / centre
    axes = [np.log(c) + s * np.linspace(-10, 10, 301) for c, s in zip(centre, sd, strict=True)]
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    log_weights = stats.norm.logpdf(change - np.exp(logs) @ design.T).sum(1)
    weights = np.exp(log_weights + stats.norm.logpdf(logs, -2).sum(1) - log_weights.max())
    mean = np.average(logs, axis=0, weights=weights)
    return mean, np.average((logs - mean) ** 2, axis=0, weights=weights)


@pytest.mark.parametrize(
    "model",
    [pytest.param(lotka_volterra.model, marks=pytest.mark.slow), diffusions.predators_and_prey],
)
def test_lotka_volterra_against_quadrature(model):
    observed = lotka_volterra.data()
    result = quietly(dgm.condition(model(), observed), chains=64, draws=30)
    path = np.vstack([[100.0, 100.0], observed])
    (prey, predators), change = path[:-1].T, np.diff(path, axis=0).T
    mean, variance = np.hstack(
        [
            rate_moments(change[0], prey, -prey * predators),
            rate_moments(change[1], -predators, prey * predators),
        ]
    )
    assert_mean(result["rates"].log(), mean)
    assert_mean((result["rates"].log() - torch.tensor(mean)) ** 2, variance)
    assert (result["x"] - observed).abs().max() < 1e-8


@pytest.mark.parametrize("sampler", [None, dgm.HMC(), dgm.Blocks()], ids=["exact", "hmc", "slice"])
def test_a_start_is_found_when_almost_every_prior_draw_overflows(sampler):
    """Only 3 draws in 100,000 are finite. Two summaries of the output are observed."""

    def simulate(a, e):
        return (a + e) * (300 * (4 - a).relu() * torch.linspace(1, 1e6, 3)).exp()

    def summaries(x):
        return torch.stack([x.mean(), x[0] - x[1]])

    model, noise = dgm.Simulator(simulate, {"a": (), "e": (3,)}), 0 if sampler is None else 0.3
    problem = dgm.condition(model, [7.0, 0.5], operator=summaries, noise=noise)
    result = quietly(problem, sampler, chains=128, draws=200 if sampler else 60, warmup=40)
    variance = 1 / 3 + noise**2
    mean, sd = 7 / (1 + variance), (variance / (1 + variance)) ** 0.5
    assert_mean(result["a"], stats.truncnorm((4 - mean) / sd, np.inf, mean, sd).mean())


def test_the_probit_estimator_is_unbiased():
    """For three labels at two points, the evidence is the chance of an orthant of a normal."""
    data = gp_probit.Biopsies(np.array([[0.0], [1]]), np.array([[2.0, 0], [0, 1]]))
    fit = gp_probit.laplace(data, np.array([1.5, 2.0]), np.zeros(2))
    u = np.random.default_rng(0).standard_normal((6400, 4, 2))
    estimates = torch.tensor([gp_probit.log_estimate(data, fit, each) for each in u])
    same, apart = 1.5 / 2.5, -1.5 * np.exp(-1 / 8) / 2.5
    exact = 1 / 8 + (np.arcsin(same) + 2 * np.arcsin(apart)) / (4 * np.pi)
    assert_mean(estimates.exp().view(64, -1), exact)


def test_updates_of_u_repeat_no_laplace_approximation(monkeypatch):
    fits, laplace = [], gp_probit.laplace
    monkeypatch.setattr(gp_probit, "laplace", lambda *given: fits.append(1) or laplace(*given))
    data = gp_probit.Biopsies.load(12)
    problem, start = gp_probit.problem(data, 2), torch.zeros(10 + 2 * len(data.features))
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        sampler = gp_probit.SAMPLERS["SS+MH"]
        quietly(problem, sampler, init=start, chains=2, draws=150, warmup=0, variables="theta")
    # One for each proposal of theta, and some to check the model. Without the cache, over 600.
    assert 300 <= len(fits) < 450


def test_the_radon_quadrature_against_the_whole_covariance():
    """Forty homes, whose Gaussian density is averaged over prior draws of the three scales."""
    homes = radon.Homes.load(None)
    homes = radon.Homes(homes.county[:40], homes.regressors[:40], homes.log_radon[:40])
    rng = np.random.default_rng(0)
    first, second = stats.halfcauchy(scale=2.5).rvs((2, 20_000, 1, 1), rng)
    error = rng.uniform(0.3, 2.0, (20_000, 1, 1))
    x, same = homes.regressors.numpy(), (homes.county == homes.county[:, None]).numpy()
    covariance = 400 * (1 + np.outer(x.sum(1), x.sum(1))) + first**2 * same
    covariance = covariance + second**2 * (x @ x.T) + error**2 * np.eye(40)
    normal = torch.distributions.MultivariateNormal(
        torch.zeros(40).double(), torch.tensor(covariance)
    )
    ratios = (normal.log_prob(homes.log_radon) - radon.exact_log_evidence(homes, 30)).exp()
    ratios *= torch.tensor(1.7 * stats.halfcauchy.pdf(error.ravel(), scale=2.5))
    assert_mean(ratios.view(20, -1), 1.0)


def test_the_manual():
    page, names = (Path(__file__).resolve().parents[1] / "docs" / "simulators.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    assert (names["exact"]["x"] - names["data"]).abs().max() < 1e-8
    assert_mean(names["estimated"]["theta"], 0.5)
