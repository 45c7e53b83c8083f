"""Simulators in ordinary Python give the values and gradients of their careful twins."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from exact import assert_moments, grid_moments, loudly, quietly
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

import dgm_infer as dgm
from dgm_infer.generators.python.rewriting import rewritten
from dgm_infer.inference.plan import Request, make_plan

TIMES = torch.linspace(0, 2, 5)
COVARIATE = np.arange(12.0) / 6


def series(a, e):
    states = [a * 0]
    for t in range(1, 12):
        states.append(a.tanh() * states[-1] + e[t])
    return torch.stack(states)


def into(blank):
    def simulate(a, e):
        x = blank(a)
        for t in range(1, len(x)):
            x[t] = a.tanh() * x[t - 1] + e[t]
        return x

    return simulate


def into_columns(a, e):
    x = torch.zeros(2, 12)
    for t in range(1, 12):
        x[0, t] = a.tanh() * x[0, t - 1]
        x[:, t] += e[t]
    return x[0]


def through_a_view(a, e):
    x = torch.zeros(13)
    tail = x[1:]
    for t in range(1, 12):
        x[t + 1] = a.tanh() * tail[t - 1] + e[t]
    return tail


def with_branches(a, e):
    if a > 0 and e[0] > 0:
        return a * e
    return e.sin() if a < -1 else e + a


def under_a_mask(a, e):
    x = a + e
    x[x < 0] = 0
    return x


TWINS = {
    "if": (
        with_branches,
        lambda a, e: torch.where((a > 0) & (e[0] > 0), a * e, torch.where(a < -1, e.sin(), e + a)),
    ),
    "mask": (under_a_mask, lambda a, e: (a + e).relu()),
    "max": (lambda a, e: max(a, e[0]) + e, lambda a, e: a.maximum(e[0]) + e),
    "tensor": (
        lambda a, e: torch.tensor([[a, 1], [e[0] * a, 2 * a]]),
        lambda a, e: torch.stack([a, a * 0 + 1, e[0] * a, 2 * a]).view(2, 2),
    ),
    "NumPy": (
        lambda a, e: COVARIATE * a + np.exp(e) @ np.eye(12) - e * COVARIATE,
        lambda a, e: torch.tensor(COVARIATE).float() * (a - e) + e.exp(),
    ),
    "pandas": (
        lambda a, e: pd.Series(COVARIATE) * a + e,
        lambda a, e: torch.tensor(COVARIATE).float() * a + e,
    ),
    "zeros": (into(lambda a: torch.zeros(12)), series),
    "new_zeros": (into(lambda a: a.new_zeros(12)), series),
    "columns": (into_columns, series),
    "a view": (through_a_view, series),
    "fixed steps": (
        lambda a, e: odeint(lambda _, x: -a.tanh() * x, e[0], TIMES, method="euler"),
        lambda a, e: e[0] * (1 - a.tanh() / 2) ** torch.arange(5),
    ),
}


def energy_and_gradient(function):
    model = dgm.Simulator(function, {"a": (), "e": 12})
    problem = dgm.condition(model, torch.ones_like(model.simulate(seed=0)["x"][0]), noise=0.5)
    target = make_plan(problem, Request(dgm.HMC(), dtype=torch.float32)).target
    inputs = torch.randn(64, 13, generator=torch.Generator().manual_seed(0), requires_grad=True)
    energy = target.energy(inputs)
    return energy, torch.autograd.grad(energy.sum(), inputs)[0]


@pytest.mark.parametrize("name", TWINS)
def test_it_is_batched_and_keeps_its_gradient(name):
    plain, careful = TWINS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*one draw at a time")
        found = energy_and_gradient(plain)
    torch.testing.assert_close(found, energy_and_gradient(careful), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["if", "zeros", "tensor"])
def test_a_rewritten_simulator_is_compiled(name):
    model = dgm.Simulator(TWINS[name][0], {"a": (), "e": 12})
    problem = dgm.condition(model, model.simulate(seed=0)["x"][0], noise=0.5)
    assert "ran without" not in quietly(problem, draws=20, warmup=20).reason


INDEX = st.one_of(st.integers(-3, 2), st.sampled_from([slice(None), slice(1, None)]))


@given(st.lists(st.tuples(st.tuples(INDEX, INDEX), st.tuples(INDEX, INDEX)), max_size=6))
def test_rows_that_are_kept_apart_hold_what_was_written(steps):
    def function(a):
        x = torch.ones(3, 3)
        for written, read in steps:
            x[written] = a * x[read].sum() + 1
        return x

    a = torch.tensor(0.3)
    torch.testing.assert_close(rewritten(function, writes=True, rows=True)(a), function(a))


def halved(a):
    while a.abs() > 1e-6:
        a = a / 2
    return a


def test_what_cannot_be_batched_runs_draw_by_draw_and_says_so_once():
    model = dgm.Simulator(lambda a: 2 * a + 0 * halved(a), {"a": ()})
    with pytest.warns(UserWarning, match=r"one draw at a time.*ms each.*`while a.abs") as caught:
        problem, _ = (dgm.condition(model, value, noise=1.0) for value in (1.0, 2.0))
    assert len(caught) == 1
    target = make_plan(problem, Request()).target
    inputs = torch.tensor([[0.0], [1.0]], requires_grad=True)
    assert torch.autograd.grad(target.energy(inputs).sum(), inputs)[0].tolist() == [[-2.0], [3.0]]


def test_a_value_that_leaves_torch_is_named():
    model = dgm.Simulator(lambda a, b: math.exp(a) + b, {"a": (), "b": ()})
    with pytest.warns(UserWarning, match=r"math.exp.*loses its gradient"):
        dgm.condition(model, 1.0, noise=1.0)


@pytest.mark.filterwarnings("ignore:The simulator runs one draw")
def test_an_input_that_loses_part_of_its_gradient_is_not_moved_by_it():
    def plan(function, names):
        problem = dgm.condition(dgm.Simulator(function, dict.fromkeys(names, ())), 1.0, noise=0.3)
        return make_plan(problem, Request())

    partly = plan(lambda a, b: math.exp(a) + a + b, "ab")
    assert partly.target.gradient_free.tolist() == [True, False]
    assert isinstance(plan(lambda a: math.exp(a) + a, "a").sampler, dgm.Blocks)


@pytest.mark.filterwarnings("error")
def test_a_covariance_matrix_is_checked_in_one_batched_pass():
    calls = []

    def model(scale):
        calls.append(1)
        return D.MultivariateNormal(torch.zeros(2), scale * torch.eye(2) + 0.5)

    problem = dgm.condition(dgm.Simulator(model, {"scale": D.LogNormal(0.0, 1.0)}), [0.5, 1.0])
    target = make_plan(problem, Request()).target
    calls.clear()
    inputs = torch.tensor([[0.0], [1.0]])
    found = target.neg_log_likelihood(inputs)
    assert len(calls) == 1
    exact = D.MultivariateNormal(torch.zeros(2), inputs.exp()[..., None] * torch.eye(2) + 0.5)
    torch.testing.assert_close(found.float(), -exact.log_prob(torch.tensor([0.5, 1.0])))


@pytest.mark.parametrize(
    ("function", "entry"),
    [
        (lambda a: a + torch.randn(3), r'"noise": \(3,\)'),
        (lambda a: a + torch.rand(3), r"Uniform\(torch.zeros\(\(3,\)\), 1.0\)"),
        (lambda a: D.Poisson(a.exp().expand(3)).sample(), "that distribution"),
    ],
)
def test_randomness_inside_shows_the_input_to_add(function, entry):
    with pytest.raises(dgm.ModelError, match=entry):
        dgm.condition(dgm.Simulator(function, {"a": ()}), [1.0, 2, 3])


def test_repeated_measurements_are_told_to_expand():
    with pytest.raises(dgm.ModelError, match=r"mean.expand\(3\).*Only if.*batch=True"):
        dgm.condition(dgm.Simulator(lambda a: a + 0, {"a": ()}), [1.0, 2, 3], noise=1.0)


def test_torchdiffeq_in_a_simulator():
    model = dgm.Simulator(
        lambda a: odeint(lambda _, x: -a * x, torch.ones_like(a), TIMES, method="rk4"), {"a": ()}
    )
    data = (-TIMES).exp()

    def log_density(a):
        z = -a[:, None] / 2
        path = (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** torch.arange(5)
        return -a * a / 2 - (path - data).square().sum(1) / 0.02

    result = loudly(dgm.condition(model, data, noise=0.1), draws=50)
    assert_moments(result["a"], grid_moments(log_density, -2, 4))


class Field(nn.Linear):
    def forward(self, t, x):
        return super().forward(x)


def test_an_adjoint_over_a_captured_module_has_the_true_gradient():
    field = Field(2, 2, bias=False)
    decoder = dgm.Decoder(lambda z: odeint_adjoint(field, z, torch.tensor([0.0, 1.0]))[-1], 2)
    problem = dgm.condition(decoder, [0.5, np.nan], noise=0.1)
    target = make_plan(problem, Request(dtype=torch.float64)).target
    inputs = torch.eye(2, dtype=torch.float64, requires_grad=True)
    row = torch.linalg.matrix_exp(field.weight.detach().double())[0]
    expected = inputs + (inputs @ row - 0.5)[:, None] * row / 0.01
    gradient = torch.autograd.grad(target.energy(inputs).sum(), inputs)[0]
    torch.testing.assert_close(gradient, expected, rtol=1e-4, atol=1e-4)
    assert field.weight.dtype == torch.float32
    assert field.weight.grad is None
