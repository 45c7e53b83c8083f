"""Likelihoods and densities as people write them: tests, distributions, and code that raises."""

import math

import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, loudly, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import dgm_infer as dgm
from dgm_infer.jit.isolation import Isolation

SUM = dgm.Simulator(lambda a, b: a + b, {"a": (), "b": ()})
COUNTS = [3, 7, 4, 6, 5]


def test_booleans_say_where_the_likelihood_is_not_zero():
    result = loudly(dgm.condition(SUM, 2.0, likelihood=lambda p, o: p > o), draws=300)
    assert (result["x"] > 2).all()
    assert_mean(result["a"], stats.truncnorm(2**0.5, 99).mean() / 2**0.5)


def test_a_boolean_density_is_uniform_on_its_region():
    result = quietly(dgm.Density(lambda x: (x > -1) & (x < 2), ()), draws=100)
    assert_moments(result["x"], [0.5, 1.0])


def test_booleans_cast_to_numbers_are_pointed_out():
    with pytest.warns(dgm.ConvergenceWarning, match="return the booleans themselves"):
        loudly(dgm.condition(SUM, 1.0, likelihood=lambda p, o: (p > o).float()), draws=300)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("validate", [None, True])
def test_poisson_and_gamma(validate, seed):
    model = dgm.Simulator(lambda r: r.expand(5), {"r": dist.Gamma(2.0, 1.0)})
    problem = dgm.condition(
        model, COUNTS, likelihood=lambda p, o: dist.Poisson(p, validate).log_prob(o)
    )
    assert_moments(loudly(problem, seed=seed)["r"], [4.5, 4.5**2 + 0.75])


def test_a_parameter_out_of_its_range_has_no_mass():
    """Without validation, a negative rate would have a finite and ever higher density at zero."""
    model = dgm.Simulator(lambda r: r.expand(2), {"r": dist.Normal(1.0, 1.0)})
    problem = dgm.condition(model, [0, 0], likelihood=lambda p, o: dist.Poisson(p).log_prob(o))
    expected = grid_moments(lambda r: -((r - 1) ** 2) / 2 - 2 * r, 0, 9)
    assert_moments(quietly(problem, dgm.HMC(step_size=0.3, steps=3), draws=300)["r"], expected)


def test_a_density_has_no_mass_outside_a_distributions_support():
    result = quietly(dgm.Density(dist.Exponential(2.0).log_prob, ()), init=1.0, draws=300)
    assert_moments(result["x"], [0.5, 0.5])


def correlated(rho):
    one = torch.ones_like(rho)
    return torch.stack([one, rho, rho, one], dim=-1).unflatten(-1, (2, 2))


@pytest.mark.parametrize("where", ["simulator", "likelihood", "density"])
def test_a_factorisation_that_fails_for_some_chains(where):
    def corner(rho):
        return torch.linalg.cholesky(correlated(rho))[..., 1, 1]

    prior = dist.Normal(0.0, 0.4)
    problem = {
        "simulator": dgm.condition(dgm.Simulator(corner, {"rho": prior}), 0.7, noise=0.3),
        "likelihood": dgm.condition(
            dgm.Simulator(lambda rho: rho + 0, {"rho": prior}),
            0.7,
            likelihood=lambda p, o: -(((corner(p) - o) / 0.3) ** 2) / 2,
        ),
        "density": dgm.Density(
            lambda x: prior.log_prob(x) - ((corner(x) - 0.7) / 0.3) ** 2 / 2, ()
        ),
    }[where]
    with pytest.warns(dgm.ConvergenceWarning, match="raised at some points.*not positive-definite"):
        result = loudly(problem, draws=150, init=[0.0] if where == "density" else None)
    expected = grid_moments(
        lambda x: prior.log_prob(x) - (((1 - x * x).sqrt() - 0.7) / 0.3) ** 2 / 2, -1, 1
    )
    assert_moments(result["x" if where == "density" else "rho"], expected)


def test_a_simulator_may_fail_on_some_of_its_first_draws():
    model = dgm.Simulator(lambda rho: torch.linalg.cholesky(correlated(rho))[1, 0], {"rho": ()})
    draws = model.simulate(100, seed=0)
    assert torch.equal(draws["x"].isnan(), draws["rho"].abs() >= 1)
    assert_mean(loudly(dgm.condition(model, 0.2, noise=0.1))["rho"], 0.2 / 1.01)
    with pytest.warns(dgm.ConvergenceWarning, match="raised at some points"):
        loudly(dgm.condition(model, 0.8, noise=0.1))


def test_a_factorisation_that_fails_only_by_rounding_gets_float64():
    def gap(a):
        return torch.linalg.cholesky(correlated(1 - (4 * a - 11).exp()))[1, 1].log() / 2

    result = loudly(dgm.condition(dgm.Simulator(gap, {"a": ()}), -4.5, noise=0.1))
    expected = grid_moments(
        lambda a: -a * a / 2 - ((a - 2.75 + 0.25 * math.log(2) + 4.5) / 0.1) ** 2 / 2, -4, 0
    )
    assert_moments(result["a"], expected)


def below_two(x):
    assert (x < 2).all(), "too large"
    return x


def looked_up(x):
    """Out of range from 2 on, and also for NaN."""
    return x + torch.zeros(2)[x.detach().clamp(min=0).floor().long().reshape(-1)].reshape(x.shape)


RAISING = {
    "decoder": lambda: dgm.condition(dgm.Decoder(below_two, ()), 1.0, noise=1.0),
    "simulator": lambda: dgm.condition(
        dgm.Simulator(lambda z: looked_up(z), {"z": ()}), 1.0, noise=1.0
    ),
    "likelihood": lambda: dgm.condition(
        dgm.Decoder(torch.clone, ()), 1.0, likelihood=lambda p, o: -((looked_up(p) - o) ** 2) / 2
    ),
    "density": lambda: dgm.Density(lambda x: -((below_two(x) - 0.5) ** 2), ()),
}


@pytest.mark.parametrize("where", RAISING)
def test_an_exception_costs_one_proposal_and_is_reported(where):
    with pytest.warns(
        dgm.ConvergenceWarning, match="raised at some points.*(Assertion|Index)Error"
    ):
        result = loudly(
            RAISING[where](), dgm.HMC(steps=3), chains=32, draws=120, warmup=20, init=[0.0]
        )
    assert_moments(result.inputs[..., 0], grid_moments(lambda x: -((x - 0.5) ** 2), -8, 2))


def test_an_exception_in_the_drift_of_an_sde():
    model = dgm.SDE(
        lambda x: -looked_up(x),
        lambda x: torch.eye(1),
        params={},
        initial=dist.Normal(0.0, 1.0),
        times=[0.5],
    )
    short = dgm.ConstrainedHMC(step_size=0.8, steps=2)  # A half turn would always meet the wall.
    with pytest.warns(dgm.ConvergenceWarning, match="raised at some points.*IndexError"):
        result = loudly(dgm.condition(model, [1.0], noise=0.5), short, chains=32, warmup=0)
    expected = grid_moments(lambda x: -x * x / 2 - (1 - x / 2) ** 2 / 1.5, -8, 2)
    assert_moments(result["path"][:, :, 0, 0], expected)


@given(st.lists(st.floats(-3, 3) | st.just(float("nan")), min_size=1, max_size=20))
def test_only_the_rows_that_raise_are_lost(values):
    x = torch.tensor(values)[:, None].requires_grad_()
    found = Isolation(lambda rows: {"y": 3 * below_two(rows).squeeze()}, torch.zeros(1, 1))
    if len(x) > 1 or not x < 2:
        y, works = found(x)["y"], x[:, 0] < 2
        torch.testing.assert_close(y, (3 * x[:, 0]).where(works, torch.nan), equal_nan=True)
        assert (torch.autograd.grad(y.sum(), x)[0][works] == 3).all()
        assert (found.raised is not None) == bool((x >= 2).any())


def test_an_error_that_no_one_chain_causes_is_raised():
    calls = iter(range(60))
    model = dgm.Decoder(lambda z: z + 0 * next(calls), 1)
    with pytest.raises(StopIteration):
        quietly(dgm.condition(model, 1.0, noise=1.0), compile=False)


def test_data_outside_the_support_gets_torchs_explanation():
    model = dgm.Simulator(lambda r: r.expand(2), {"r": dist.Gamma(2.0, 1.0)})
    with pytest.raises(dgm.ModelError, match=r"(?s)`likelihood` failed.*support"):
        quietly(dgm.condition(model, [1.5, 2], likelihood=lambda p, o: dist.Poisson(p).log_prob(o)))
