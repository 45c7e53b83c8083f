"""Equations without noise, and what they share with SDEs."""

import numpy as np
import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, loudly, quietly
from scipy.integrate import solve_ivp
from torch import distributions as D

import dgm_infer as dgm

T, NAN = torch.tensor, float("nan")
TIMES = T([0.5, 1.0, 2.0, 3.0])


def predation(x, rate):
    return torch.tensor([x[0] * (rate - x[1]), x[1] * (x[0] - 1)])


def test_the_error_is_of_fourth_order():
    exact = solve_ivp(
        lambda _, x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)], (0, 3), [2, 1], rtol=1e-12, atol=1e-12
    ).y[:, -1]
    errors = []
    for substeps in (16, 32):
        params = {"rate": D.LogNormal(0.0, 1.0)}
        model = dgm.ODE(predation, params=params, initial=[2.0, 1], times=TIMES, substeps=substeps)
        variables = model.double()(torch.zeros(1, dtype=torch.float64))
        assert variables["path"].shape == (len(model.path_times), 2)
        errors.append(np.abs(variables["x"][-1].numpy() - exact).max())
    assert 13 < errors[0] / errors[1] < 19


def decay(substeps=16, **options):
    options = {"params": {"rate": D.LogNormal(0.0, 0.5)}, "initial": [40.0]} | options
    return dgm.ODE(lambda x, rate, **_: -rate * x, times=TIMES, substeps=substeps, **options)


def prior(rate):
    return D.LogNormal(0.0, 0.5).log_prob(rate)


def test_counts_with_a_gap():
    counts = T([25.0, NAN, 6, 1])
    model = decay(observe=lambda x, rate: D.Poisson(x[0]))
    result = loudly(dgm.condition(model, counts))
    assert type(result.sampler) is dgm.HMC

    def log_density(rate):
        means = 40 * (-rate[:, None] * TIMES).exp()
        return (counts * means.log() - means).nansum(1) + prior(rate)

    assert_moments(result["rate"], grid_moments(log_density, 0.1, 4))
    rates = result["rate"]
    assert_mean(result.completed()[..., 1] - 40 * (-rates).exp(), 0.0)
    assert len(dgm.plot(result).axes) == 2


def test_a_compiled_loop_is_recorded_beside_a_write_in_place():
    def observe(x, rate):
        return D.Binomial(100, x.clone().div_(50)[0])

    result = quietly(dgm.condition(decay(observe=observe), [49, 30, 11, 4]), draws=5, warmup=10)
    assert "recordings" not in result.reason


def test_one_exact_value_with_a_random_first_state():
    result = loudly(
        dgm.condition(decay(4, initial=D.Normal(40.0, 5.0)), [NAN, 15.0, NAN, NAN]), draws=40
    )

    def log_density(rate):
        return D.Normal(40.0, 5.0).log_prob(15 * rate.exp()) + rate + prior(rate)

    assert_moments(result["rate"], grid_moments(log_density, 0.1, 4))


def test_steps_that_are_too_long_warn():
    params = {"rate": D.LogNormal(0.5, 0.2)}
    problem = dgm.condition(decay(1, params=params), [NAN, NAN, 2.6, NAN], noise=0.01)
    with pytest.warns(dgm.ConvergenceWarning, match="Raise `substeps`, which is 1"):
        loudly(problem, draws=40)


def test_an_sde_with_dependent_and_discrete_parameters():
    params = {"k": D.Bernoulli(0.4), "a": (), "level": lambda a, k: D.Normal(k + 0 * a, 0.5)}
    model = dgm.SDE(
        lambda x, level, **_: torch.tensor([level]), lambda x, **_: torch.ones(1, 1),
        params=params, initial=[0.0], times=[1.0],
    )  # fmt: skip
    result = quietly(dgm.condition(model, [1.2], noise=0.5), draws=100)
    assert_mean(result["k"], (T(0.4).logit() + (1.2 - 0.5) / 1.5).sigmoid())


@pytest.mark.slow
def test_an_sde_in_blocks_with_a_prior_of_more_inputs_than_values():
    params = {"a": D.Uniform(1.0, 2.0), "level": lambda a: D.Beta(2 + 0 * a, 2.0)}
    model = dgm.SDE(
        lambda x, level, **_: level + 0 * x, lambda x, **_: torch.ones(1, 1),
        params=params, initial=[0.0], times=[1.0, 2.0],
    )  # fmt: skip
    result = quietly(dgm.condition(model, [1.2, 2.5]), chains=32, draws=100, warmup=40)
    expected = grid_moments(lambda x: (x * (1 - x)).log() - (2.5 - 2 * x) ** 2 / 4, 0, 1)
    assert_moments(result["level"], expected)


@pytest.mark.parametrize(
    ("field", "params", "message"),
    [
        (lambda x: x, {}, "Nothing in the equation is unknown"),
        (lambda x, a: a, {"a": ()}, r"`field` returned shape \(\)"),
        (lambda t, x: x, {"a": ()}, "`field` failed.*\n.*one state, and every parameter by name"),
        (lambda x, a: x * float(a), {"a": ()}, "`field` cannot run on a batch"),
    ],
)
def test_refusals(field, params, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.ODE(field, params=params, initial=[1.0], times=TIMES)
