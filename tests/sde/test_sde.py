"""An SDE as a model: its variables, its schemes, and what it refuses."""

import copy

import numpy as np
import pytest
import torch
from exact import assert_mean, quietly, small_network
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Gamma, HalfNormal, LogNormal, MultivariateNormal, Normal

import dgm_infer as dgm

SHORT = {"chains": 4, "draws": 8, "warmup": 3}


def model(**changes):
    given = {
        "drift": lambda x, rate: -rate * x,
        "diffusion": lambda x, rate: torch.eye(2, device=x.device),
        "params": {"rate": LogNormal(0.0, 0.3)},
        "initial": [1.0, 2.0],
        "times": [0.5, 1.0, 3.0],
        "substeps": 2,
    }
    return dgm.SDE(**given | changes)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=5), st.integers(1, 3), st.floats(-9, 9))
def test_the_path_is_eulers_on_any_grid(gaps, substeps, t0):
    times = t0 + np.cumsum(gaps)
    sde = model(times=times, t0=t0, substeps=substeps).double()
    inputs = torch.randn(2, 3, sde.input_dim, generator=torch.Generator().manual_seed(0)).double()
    found, states = sde(inputs), [torch.tensor([1.0, 2.0]).expand(2, 3, 2)]
    for dt, shock in zip(sde.path_times.diff(), inputs[..., 1:].split(2, -1), strict=True):
        states.append(states[-1] * (1 - dt * found["rate"][..., None]) + dt.sqrt() * shock)
    torch.testing.assert_close(found["path"], torch.stack(states, 2))
    torch.testing.assert_close(found["x"], found["path"][:, :, substeps::substeps])
    np.testing.assert_allclose(sde.path_times[substeps::substeps], times)


def strong_order(scheme, drift, diffusion, size):
    """The slope of the error at time 1, against 2048 steps on the same Brownian paths."""
    rng, finest = torch.Generator().manual_seed(0), 2048
    first, second = torch.randn(2, 400, finest, size, generator=rng).double()
    increments, areas = first / finest**0.5, (first + second / 3**0.5) / 2 / finest**1.5

    def end(steps):
        fine, own = (x.unflatten(1, (steps, -1)) for x in (increments, areas))
        area = (own + (fine.cumsum(2) - fine) / finest).sum(2)
        shocks = fine.sum(2) * steps**0.5
        if scheme == "taylor1.5":
            shocks = torch.cat([shocks, 3**0.5 * (2 * area * steps**1.5 - shocks)], -1)
        options = {"times": [1], "substeps": steps, "scheme": scheme}
        sde = dgm.SDE(drift, diffusion, params={}, initial=[1.0, 0.5], **options)
        return sde.double()(shocks.flatten(1))["x"]

    counts, reference = [16, 32, 64, 128], end(finest)
    errors = [(end(steps) - reference).norm(dim=-1).mean() for steps in counts]
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0], reference, increments.sum(1)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0)])
def test_orders_with_multiplicative_noise(scheme, order):
    matrix = torch.tensor([[0.8, 0.3], [-0.4, 0.6]]).double()
    found, end, brownian = strong_order(scheme, lambda x: x / 4, lambda x: x[:, None] * matrix, 2)
    solution = (
        torch.tensor([1.0, 0.5]) * (0.25 - matrix.square().sum(1) / 2 + brownian @ matrix.T).exp()
    )
    assert found == pytest.approx(order, abs=0.12)
    assert (end[:, 0] - solution).abs().mean() < 2048.0**-order


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1.0), ("taylor1.5", 1.5)])
def test_orders_with_additive_noise(scheme, order):
    """The drift is curved along the noise: for a linear one the Taylor scheme has order 2."""
    matrix = torch.tensor([[1.5, 0.0], [1.0, 1.5]]).double()
    found = strong_order(scheme, lambda x: x.flip(0).sin(), lambda x: matrix, 2)[0]
    assert found == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize(
    ("initial", "mean", "variance"),
    [
        (Gamma(torch.full((2,), 3.0), 2.0), 1.5, 0.75),
        (lambda rate: torch.stack([rate, rate]), 0.0, 1.0),
        (lambda rate: Normal(rate.expand(2), 2.0), 0.0, 5.0),
        (lambda rate: MultivariateNormal(rate.expand(2), 2 * torch.eye(2)), 0.0, 3.0),
        (lambda rate: HalfNormal(torch.ones(2)), (2 / np.pi) ** 0.5, 1 - 2 / np.pi),
    ],
)
def test_first_states(initial, mean, variance):
    sde = model(initial=initial, params={"rate": ()})
    first = sde.simulate(6400, seed=0)["path"][:, 0].view(64, 100, 2)
    assert_mean(first, mean)
    assert_mean((first - mean) ** 2, variance)


def test_gradients_reach_a_neural_drift_and_sampling_leaves_it_alone():
    network = small_network(2, 2).float()
    before = copy.deepcopy(network.state_dict())
    sde = model(drift=lambda x, rate: rate * network(x), params={"rate": Gamma(4.0, 4.0)})
    data = sde.simulate(seed=0)["x"][0]
    result = quietly(dgm.condition(sde, data), **SHORT)
    assert (result["x"] - data).abs().max() < 1e-8
    assert result.stats["accepted"].double().mean() > 0.5
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    sde(result.inputs[:, -1].float())["x"].sum().backward()
    assert network[0].weight.grad.abs().sum() > 0


def test_a_scheme_differentiates_a_model_that_is_converted_as_it_runs():
    narrow = torch.tensor([[0.5, 0.25], [-1.0, 0.5]])
    found, expected = (
        model(drift=lambda x, rate, m=m: (m @ x).sin(), scheme="taylor1.5", substeps=30).double()
        for m in (narrow, narrow.double())
    )
    torch.testing.assert_close(found.simulate(2, seed=0), expected.simulate(2, seed=0))


@pytest.mark.slow
def test_an_operator_takes_the_general_sampler():
    problem = dgm.condition(model(), 0.5, operator=torch.mean)
    result = quietly(problem, **SHORT)
    assert (result["x"].mean((2, 3)) - 0.5).abs().max() < 1e-8
    with pytest.raises(dgm.ModelError, match="`block_length` is for"):
        quietly(problem, dgm.ConstrainedHMC(block_length=2))


@pytest.mark.slow
def test_a_run_repeats_continues_and_ignores_the_default_device(capsys):
    problem = dgm.condition(
        model(times=range(1, 9), observe=lambda x, rate: x.sum()), torch.ones(8)
    )
    result = quietly(problem, **SHORT)
    with torch.device("meta"):
        torch.testing.assert_close(quietly(problem, **SHORT).inputs, result.inputs, rtol=0, atol=0)
    assert result.summary().labels == ["rate"]
    still = dgm.ConstrainedHMC(step_size=1e-4, steps=1)
    later = quietly(problem, still, init=result.inputs[:, -1], **SHORT | {"warmup": 0})
    assert (later.inputs[:, 0] - result.inputs[:, -1]).abs().max() < 1e-2
    dgm.check(problem)
    assert "paths through the data exist" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 3, 2]}, r"out of order: times\[2\] = 2 is not after times\[1\] = 3"),
        ({"times": [1, 1]}, "out of order"),
        ({"times": []}, "one or more finite"),
        ({"times": [1, np.nan]}, "one or more finite"),
        ({"times": np.array(["2020-01-01"], "datetime64")}, "dates"),
        ({"t0": 0.75}, "before `t0`"),
        ({"substeps": 0}, "substeps"),
        ({"substeps": 10**8}, "past the limit"),
        ({"scheme": "rk4"}, "Choose from"),
        ({"params": {"x": ()}}, "other than 'x'"),
        ({"drift": lambda x, rate: rate}, r"`drift` returned shape \(\).*\(2,\)"),
        ({"drift": lambda x, rate: [x[0], x[1]]}, "`drift` returned a list"),
        ({"drift": lambda x: x}, "`drift` failed.*\n.*every parameter by name"),
        ({"drift": lambda x, rate: x * rate.item()}, "`drift` cannot run on a batch"),
        ({"drift": lambda x, rate: x + torch.randn(2)}, "`drift` cannot run on a batch"),
        ({"drift": lambda x, rate: x + torch.randn(2)}, "no random numbers"),
        ({"diffusion": lambda x, rate: x}, r"`diffusion` returned shape \(2,\).*torch.diag"),
        ({"diffusion": lambda x, rate: x[None]}, r"`diffusion` returned shape \(1, 2\)"),
        ({"diffusion": lambda x, rate: x.diag(), "scheme": "taylor1.5"}, "additive"),
        ({"diffusion": lambda x, rate: x.flip(0).diag(), "scheme": "milstein"}, "commutative"),
        ({"initial": torch.ones(2, 2)}, "A state is a vector"),
        ({"initial": [np.inf, 0]}, "finite state"),
        ({"initial": "zero"}, "Cannot read `initial`"),
        ({"initial": lambda rate: Gamma(rate.expand(2), 1.0)}, "cannot vary"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(dgm.ModelError, match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("changes", "where"),
    [
        # No noise ever reaches the first entry; then it does, but takes a second step. Either
        # way, the rate can account for one value.
        ({}, r"entry 0 of `x` at times\[1\] = 1 "),
        (
            {"drift": lambda x, rate: rate * x.flip(0), "substeps": 1},
            r"entry 0 of `x` at times\[1\]",
        ),
        ({"observe": lambda x, rate: x[[1, 1]]}, r"entry 1 of `x` at times\[0\]"),
        ({"observe": lambda x, rate: x[1], "t0": 0.5}, r"entry 0 of `x` at times\[0\]"),
    ],
)
def test_observations_that_the_noise_cannot_reach(changes, where):
    sde = model(diffusion=lambda x, rate: torch.tensor([[0.0], [1.0]]), **changes)
    data = sde.simulate(seed=0)["x"][0]
    with pytest.raises(dgm.ModelError, match=f"noise cannot reach.*{where}"):
        quietly(dgm.condition(sde, data), **SHORT)


def test_data_that_no_path_gives():
    problem = dgm.condition(model(observe=lambda x, rate: x[0].tanh()), [0.1, 2.0, 0.3])
    with pytest.raises(dgm.ModelError, match=r"cannot produce|cannot reach"):
        quietly(problem, **SHORT)


def test_blocks_that_would_hold_a_hidden_state_for_ever():
    problem = dgm.condition(model(observe=lambda x, rate: x[0]), [0.1, 2.0, 0.3])
    with pytest.raises(dgm.ModelError, match="could never move"):
        quietly(problem, dgm.ConstrainedHMC(block_length=1), **SHORT)
