"""Samplers of a NumPy simulator, against exact answers, and what they cost."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from multiprocessing import get_context

import blowfly_model
import exponential
import numpy as np
import pytest
import torch
from exact import assert_gaussian, assert_mean, linear_posterior, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import dgm_infer as dgm
from dgm_infer.priors.parameters import Parameters
from dgm_infer.samplers.likelihood_free.stochastic import Motion, stochastic_step

MATRIX, DATA = np.array([[2.0, 1.0], [0.0, 1.0], [1.0, -1.0]]), np.array([1.0, -0.5, 0.8])
STANDARD, SHORT = dist.Normal(torch.zeros(2), 1.0), {"chains": 4, "draws": 10, "warmup": 20}


def linear(theta, rng):
    return MATRIX @ theta + 0.3 * rng.standard_normal(3)


def together(thetas, rngs):
    return [linear(*pair) for pair in zip(thetas, rngs, strict=True)]


def box(simulate=linear, **options):
    return dgm.BlackBox(simulate, STANDARD, DATA, **{"epsilon": 0.5} | options)


@pytest.mark.parametrize(
    ("sampler", "replicates"),
    [(dgm.HamiltonianABC(dynamics=name), 1) for name in ("sgld", "sghmc", "sgnht")]
    + [(dgm.HamiltonianABC(gradient="spsa", likelihood="kernel"), 2)]
    + [(dgm.SyntheticMCMC(likelihood="kernel", persistent=flag), 2) for flag in (True, False)],
    ids=["sgld", "sghmc", "sgnht", "spsa", "persistent", "pseudo-marginal"],
)
def test_a_linear_simulator_has_the_kernels_posterior(sampler, replicates):
    result = quietly(box(replicates=replicates), sampler, chains=24, draws=400, warmup=100)
    assert_gaussian(result["theta"], *linear_posterior(MATRIX, DATA, np.hypot(0.3, 0.5)))
    assert "approximate" in result.reason
    assert "approximate" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [dgm.HamiltonianABC(persistent=False), dgm.SyntheticMCMC(marginal=True)],
    ids=["sghmc", "marginal"],
)
def test_fresh_seeds_approach_it_with_many_replicates(sampler):
    def shifted(theta, rng):
        return theta + 0.5 * rng.standard_normal() * np.array([1.0, 0.8])

    problem = dgm.BlackBox(
        lambda t, rng: shifted(t[0], rng),
        dist.Normal(0.0, 1.0),
        [1.0, 0.8],
        epsilon=0.3,
        replicates=30,
    )
    precision = np.linalg.inv(0.25 * np.outer([1, 0.8], [1, 0.8]) + 0.09 * np.eye(2))
    variance = 1 / (1 + precision.sum())
    result = quietly(problem, sampler, chains=12, draws=300, warmup=40)
    assert_gaussian(
        result["theta"], [variance * precision.sum(0) @ [1, 0.8]], np.array([[variance]])
    )


@pytest.mark.slow
def test_a_bounded_prior_and_an_integer():
    def simulate(theta, rng):
        assert 0 < theta[0] < 1
        assert theta[1] == int(theta[1])
        return np.array([4 * theta[0] + theta[1], theta[1]]) + 0.4 * rng.standard_normal(2)

    problem = dgm.BlackBox(
        simulate, [dist.Beta(2.0, 2.0), dist.Poisson(5.0)], [6.0, 3.0], epsilon=0.8
    )
    result = quietly(problem, chains=24, draws=600, warmup=100)
    p, k = np.meshgrid((np.arange(500) + 0.5) / 500, np.arange(20))
    weights = (
        p * (1 - p) * stats.poisson.pmf(k, 5) * np.exp(-((4 * p + k - 6) ** 2 + (k - 3) ** 2) / 1.6)
    )
    expected = [np.average(each, weights=weights) for each in (p, k, p**2, k**2)]
    assert_mean(torch.cat([result["theta"], result["theta"] ** 2], -1), expected)
    assert result.simulations["failed"] == 0


@pytest.mark.slow
def test_the_exponential_problem_is_as_near_as_in_the_paper():
    draws = quietly(exponential.problem(), draws=5000)["theta"].numpy()
    assert exponential.distance(draws) < 0.055


def test_the_synthetic_gradient_is_the_steadier():
    kernel, synthetic = (exponential.gradients(k, 50, 300) for k in ("kernel", "synthetic"))
    assert synthetic.std() < kernel.std() / 2
    assert synthetic.mean() == pytest.approx(-7.8, abs=1.5)


PRIORS = [dist.Gamma(2.0, 3.0), dist.Uniform(-1.0, 4.0), dist.Poisson(15.0), dist.Binomial(9, 0.3)]
PRIORS += [
    stats.lognorm(0.5),
    stats.poisson(3),
    dist.MultivariateNormal(torch.ones(2), torch.eye(2) + 1),
]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-3, 3))
def test_priors_give_their_quantiles_and_invert(u):
    prior, level = Parameters(PRIORS), stats.norm.cdf(u + 1e-3)
    theta = prior(torch.full((1, 8), u + 1e-3, dtype=torch.float64))
    same = [
        stats.gamma(2, scale=1 / 3),
        stats.uniform(-1, 5),
        stats.poisson(15),
        stats.binom(9, 0.3),
    ]
    np.testing.assert_allclose(
        theta[0, :6], [each.ppf(level) for each in same + PRIORS[4:6]], 1e-4, 1e-6
    )
    torch.testing.assert_close(prior(prior.inputs_for(theta)), theta)


def test_every_route_gives_the_same_draws():
    expected = quietly(box(), **SHORT)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, get_context("fork")) as processes:
        for problem in (
            box(together, vectorised=True),
            box(executor=processes),
            box(together, vectorised=True, executor=threads),
        ):
            found = quietly(problem, **SHORT)
            assert torch.equal(found["theta"], expected["theta"])
            assert found.simulations == expected.simulations
        with pytest.raises(dgm.ModelError, match="top level of a module"):
            quietly(box(lambda theta, rng: linear(theta, rng), executor=processes))


@pytest.mark.parametrize("kind", [dgm.HamiltonianABC, dgm.SyntheticMCMC])
def test_simulations_are_counted_and_kept_to_the_budget(kind):
    calls = count()
    problem = box(lambda theta, rng: linear(theta, rng) + 0 * next(calls), replicates=2)
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        result = dgm.sample(problem, kind(budget=6000), seed=0, progress=False)
    assert "budget` of 6,000 simulations is spent" in str(caught[0].message)
    assert 5800 < result.simulations["made"] == next(calls) <= 6000


@pytest.mark.parametrize("kind", [dgm.HamiltonianABC, dgm.SyntheticMCMC])
@pytest.mark.slow
def test_a_failure_now_and_then_costs_one_proposal(kind):
    calls, lost = count(1), count()

    def flaky(theta, rng):
        if (number := next(calls)) % 53:
            return linear(theta, rng)
        next(lost)
        return 1 / 0 if number % 2 else np.full(3, np.nan)

    result = quietly(box(flaky), kind(), chains=24, draws=400, warmup=100)
    assert result.simulations["failed"] == next(lost) > result.failures["non_finite"].sum() > 100
    assert_gaussian(result["theta"], *linear_posterior(MATRIX, DATA, np.hypot(0.3, 0.5)))


def test_init_is_theta_and_the_default_device_is_ignored():
    problem = dgm.BlackBox(linear, [dist.Uniform(10.0, 20.0), dist.Poisson(40.0)], DATA, epsilon=50)
    options = {
        "sampler": dgm.HamiltonianABC(step_size=1e-6),
        "init": [12.0, 38],
        "warmup": 0,
        "draws": 3,
    }
    expected = quietly(problem, **options)["theta"]
    assert (expected[..., 0] - 12).abs().max() < 1e-3
    with torch.device("meta"):
        assert torch.equal(quietly(problem, **options)["theta"], expected)


def breaks_later(after):
    calls = count()
    return lambda theta, rng: linear(theta, rng) if next(calls) < 300 else after()


BAD = {
    "in a row, last with ZeroDivisionError": lambda: quietly(box(lambda theta, rng: 1 / 0)),
    "last with NaN": lambda: quietly(box(breaks_later(lambda: np.nan))),
    "Return that many": lambda: quietly(box(breaks_later(lambda: np.ones(2)))),
    "not from `numpy.random`": lambda: quietly(
        box(lambda t, rng: linear(t, np.random.default_rng()))
    ),
    "no noise by design": lambda: quietly(box(lambda t, rng: linear(t, np.random.default_rng(0)))),
    "a row of statistics": lambda: quietly(box(lambda t, rngs: np.ones((2, 3)), vectorised=True)),
    "too small": lambda: quietly(box(), dgm.HamiltonianABC(budget=100)),
    "cannot sample a `BlackBox`": lambda: quietly(box(), dgm.HMC()),
    "has exact ones": lambda: quietly(dgm.Density(torch.cos, ()), dgm.HamiltonianABC()),
    "`epsilon` is": lambda: box(epsilon=0),
    "`prior` holds": lambda: dgm.BlackBox(linear, [0.0, 1.0], DATA, epsilon=1),
    "support": lambda: quietly(exponential.problem(), init=[-1.0]),
    "`refresh` is": lambda: dgm.HamiltonianABC(refresh=0),
    "Evidence needs gradients": lambda: dgm.evidence(box()),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(dgm.ModelError, match=message):
        BAD[message]()


@pytest.mark.parametrize("layout", ["{count}\n", "{day},{count}\r\n", '"{day}";"{count}";\n\n'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_blowfly_counts_are_read(layout, encoding, tmp_path):
    rows = [layout.format(day=day, count=90 - 10 * day) for day in range(9)]
    for head in ("", layout.format(day="day", count="adults")):
        (path := tmp_path / "counts.csv").write_text(head + "".join(rows), encoding, newline="")
        assert blowfly_model.read_counts(path).tolist() == list(range(90, 0, -10))
    path.write_text("".join(rows[:3]))
    with pytest.raises(SystemExit, match="3 rows"):
        blowfly_model.read_counts(path)


def test_the_thermostat_absorbs_the_noise_of_a_gradient():
    """On a standard normal, with kicks whose noise alone would add a quarter to the variance."""
    rng, position = torch.Generator().manual_seed(0), torch.zeros(32, 200, dtype=torch.float64)
    motion, squares = Motion(position, torch.ones_like(position[:, :1])), []
    for _ in range(1500):
        gradient = position + 2.5 * torch.randn(position.shape, generator=rng)
        move, motion = stochastic_step("sgnht", motion, gradient, 0.4, 0.0, rng)
        position = position + move
        squares.append(position.square().mean(1))
    assert_mean(torch.stack(squares[500:], dim=1), 1.0)
