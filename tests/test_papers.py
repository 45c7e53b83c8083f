"""The papers' experiments, and the manual's page on simulators."""

import importlib
import re
import sys
from pathlib import Path

import diffusions
import gp_probit
import lotka_volterra
import numpy as np
import pytest
import torch
from exact import assert_mean, quietly
from scipy import stats

import dgm_infer as dgm

SCRIPTS = ["lotka_volterra", "generalised_lambda", "gaussian_latent", "gp_probit"]
SCRIPTS += ["fitzhugh_nagumo", "sir", "linear_gaussian", "bingham", "torus"]
SCRIPTS += ["collaborative_filtering", "limb_lengths", "boltzmann", "mnist_evidence", "radon"]
SCRIPTS += ["exponential", "blowfly", "logistic_regression"]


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
    """For two points the evidence is the chance that a normal vector lies in a quadrant."""
    features, labels = torch.tensor([[0.0], [1.0]]).double(), torch.tensor([1.0, -1.0]).double()
    u = torch.randn(64, 200, 2, 2, generator=torch.Generator().manual_seed(0)).double()
    theta = torch.tensor([1.5, 2.0]).double()
    estimate = torch.func.vmap(lambda u: gp_probit.log_estimate(features, labels, theta, u))
    correlation = -1.5 * np.exp(-1 / 8) / 2.5
    exact = 1 / 4 + np.arcsin(correlation) / (2 * np.pi)
    assert_mean(estimate(u.flatten(0, 1)).exp().view(64, -1), exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_scripts_print_a_table_and_draw(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path / "out.png")])
    importlib.import_module(name).main()
    assert len(re.findall(r"^\| .* \| (-?\d|over)", capsys.readouterr().out, re.MULTILINE)) >= 2
    assert (tmp_path / "out.png").stat().st_size > 5000


def test_the_manual():
    page, names = (Path(__file__).resolve().parents[1] / "docs" / "simulators.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    assert (names["exact"]["x"] - names["data"]).abs().max() < 1e-8
    assert_mean(names["estimated"]["theta"], 0.5)
