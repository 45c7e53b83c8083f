"""Randomness that does not come from the inputs is found, however wide the prior."""

import random

import numpy as np
import pytest
import torch
from exact import assert_mean, loudly, quietly
from torch import distributions as dist

import dgm_infer as dgm

SOURCES = {
    "numpy": lambda: np.random.normal(0, 0.5),
    "python": lambda: random.gauss(0, 0.5),
    "private": lambda rng=np.random.default_rng(0): rng.normal(0, 0.5),  # noqa: B008
    "now and then": lambda: float(np.random.rand() < 0.3),
}


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)
    random.seed(0)


@pytest.mark.parametrize("width", [1.0, 1e3, 1e6])
@pytest.mark.parametrize("source", SOURCES)
def test_it_is_refused_wherever_it_is(source, width):
    noise, prior = SOURCES[source], {"a": dist.Normal(0.0, width)}
    plain = dgm.Simulator(lambda a: a + 0, prior)
    path = dgm.SDE(
        lambda x, a: a + x + noise(),
        lambda x, a: torch.eye(1),
        params=prior,
        initial=[0.0],
        times=[1],
    )
    for problem in (
        dgm.condition(dgm.Simulator(lambda a: a + noise(), prior), 3.0, noise=0.1),
        dgm.condition(plain, 3.0, operator=lambda x: x + noise(), noise=0.1),
        dgm.condition(plain, 3.0, likelihood=lambda p, o: -(p + noise() - o).abs()),
        dgm.condition(path, [3.0], noise=0.1),
        dgm.Density(lambda x: width + noise() - x * x, ()),
    ):
        with pytest.raises(dgm.ModelError, match="random"):
            quietly(problem)


def test_it_is_refused_in_a_rare_branch():
    model = dgm.Simulator(lambda a: a + (a > 1.5) * SOURCES["private"](), {"a": ()})
    with pytest.raises(dgm.ModelError, match="own random numbers"):
        quietly(dgm.condition(model, 1.0, noise=0.1))


def test_it_is_reported_if_only_the_posterior_reaches_it():
    model = dgm.Simulator(lambda a: a + (a > 4) * SOURCES["private"]() / 100, {"a": ()})
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        loudly(dgm.condition(model, 4.5, noise=0.1), init=[4.5], draws=20, warmup=20)
    assert any("Where the posterior lies" in str(each.message) for each in caught)


def test_numbers_that_are_drawn_and_discarded_do_no_harm():
    model = dgm.Decoder(lambda z: z + 0 * np.random.normal(), 1)
    assert_mean(loudly(dgm.condition(model, 1.0, noise=1.0))["z"], 0.5)


def test_a_wide_prior_does_not_hide_rows_that_affect_one_another():
    model = dgm.Decoder(lambda z: 1000 * z + 0.3 * z[-1:], 1)
    with pytest.raises(dgm.ModelError, match="affect one another"):
        quietly(dgm.condition(model, 3.0, noise=0.1))
