"""A model runs in a precision that it can take, and keeps the float64 that it asks for."""

import numpy as np
import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, loudly, quietly
from kalman import GRID, assert_posterior
from ornstein_uhlenbeck import DATA, FIRST, PRIOR, RUN, SECOND, SUBSTEPS, TIMES, at_times, exact
from torch import distributions as dist
from torch import nn

import dgm_infer as dgm

WIDENINGS = {
    "double": lambda x: x.double(),
    "to": lambda x: x.to(torch.float64),
    "keyword": lambda x: x.to(dtype=torch.double),
    "type": lambda x: x.type(torch.DoubleTensor),
    "reduction": lambda x: x[None].sum(0, dtype=torch.float64),
}
LARGE = 1e10  # Float32 would round away all that is added to it.


@pytest.mark.parametrize("dtype", [None, torch.float32], ids=str)
@pytest.mark.parametrize("cast", WIDENINGS)
def test_a_cast_to_float64_is_kept(cast, dtype):
    def there_and_back(x):
        return (WIDENINGS[cast](x) + LARGE) - LARGE

    inputs = torch.tensor([0.25])
    for problem in (
        dgm.condition(dgm.Decoder(lambda z: there_and_back(z).float(), 1), 1.0, noise=1.0),
        dgm.condition(dgm.Simulator(lambda z: there_and_back(z), {"z": ()}), 1.0, noise=1.0),
        dgm.condition(dgm.Decoder(torch.clone, 1), 1.0, operator=there_and_back, noise=1.0),
        dgm.condition(
            dgm.Decoder(torch.clone, 1),
            1.0,
            likelihood=lambda p, o: -((there_and_back(p) - o) ** 2) / 2,
        ),
        dgm.Density(lambda z: -z * z / 2 - (there_and_back(z) - 1) ** 2 / 2, ()),
    ):
        still = dgm.RandomWalk(step_size=1e-9)
        result = quietly(problem, still, init=inputs, chains=2, draws=2, warmup=0, dtype=dtype)
        assert result.stats["energy"][0, 0] == pytest.approx((0.25**2 + 0.75**2) / 2, abs=1e-4)


def test_a_factorisation_that_needs_float64():
    gaps = (torch.arange(12.0)[:, None] - torch.arange(12.0)).double() ** 2
    data = torch.arange(12.0).div(4).sin().double()

    def covariance(length):
        return (-gaps / (2 * length.double()[..., None, None] ** 2)).exp() + 1e-10 * torch.eye(12)

    def log_posterior(length):
        marginal = dist.MultivariateNormal(0 * data, covariance(length) + 0.04 * torch.eye(12))
        return prior.log_prob(length) + marginal.log_prob(data)

    prior = dist.LogNormal(1.5, 0.2)
    model = dgm.Simulator(
        lambda length, e: torch.linalg.cholesky(covariance(length)) @ e.double(),
        {"length": prior, "e": (12,)},
    )
    result = loudly(dgm.condition(model, data, noise=0.2), chains=32, init=torch.zeros(13))
    assert_moments(result["length"], grid_moments(log_posterior, 1, 15))


def test_a_network_that_widens_inside_keeps_its_own_precision():
    layer = nn.Linear(2, 3)
    model = dgm.Decoder(lambda z: layer(z.double().sin().float()), 2)
    assert model.simulate(seed=0)["z"].dtype == torch.float32


def insisting(dtype, error=AssertionError):
    def check(x):
        if x.dtype != dtype:
            raise error
        return x

    return check


@pytest.mark.parametrize("error", [AssertionError, ValueError, NotImplementedError])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_model_gets_the_precision_that_it_insists_on(dtype, error):
    check, short = insisting(dtype, error), {"chains": 4, "draws": 3, "warmup": 0}
    decoder = dgm.Decoder(lambda z: check(z).sum(-1), 2)
    for problem, init in (
        (dgm.condition(decoder, 0.5), [0.2, 0.3]),
        (dgm.condition(decoder, torch.tensor(0.5).double(), noise=1e-5), [0.2, 0.3]),
        (dgm.condition(decoder, torch.tensor(0.5), noise=0.1), [0.2, 0.3]),
        (dgm.Density(lambda x: -check(x).square().sum(-1), 2), [0.2, 0.3]),
        (dgm.Density(lambda x: x[..., 0], 2, constraint=lambda x: check(x).sum(-1)), [0.0, 0.0]),
    ):
        assert quietly(problem, init=init, **short).inputs.dtype == dtype
    other = torch.float64 if dtype == torch.float32 else torch.float32
    with pytest.raises(dgm.ModelError, match="Leave `dtype`"):
        quietly(dgm.condition(decoder, 0.5), dtype=other)


def test_an_sde_that_insists_on_float32():
    check = insisting(torch.float32)
    model = dgm.SDE(
        lambda x: -check(x), lambda x: torch.eye(1), params={}, initial=[0.0], times=[1, 2]
    )
    result = quietly(dgm.condition(model, [0.3, 0.1], noise=0.5), chains=4, draws=3, warmup=0)
    assert result.inputs.dtype == torch.float32


def test_large_counts_get_float64():
    model = dgm.Simulator(lambda r: r.expand(2), {"r": dist.LogNormal(16.0, 1.0)})
    counts = [10_000_000, 10_004_000]
    result = loudly(dgm.condition(model, counts, likelihood=lambda r, k: k * r.log() - r))
    assert_moments((result["r"] - 10_002_000) / 5_001_000**0.5, [0.0, 1.0])


def test_what_float32_cannot_resolve_is_said():
    model = dgm.Simulator(lambda a: a + 1e7, {"a": ()})
    coarse = dgm.condition(model, 1e7, noise=0.5)
    offset = dgm.Density(lambda x: 1e7 - x * x / 2, ())
    for problem, message in ((coarse, "noise is too small"), (offset, "log density is about")):
        with pytest.warns(dgm.ConvergenceWarning) as caught:
            loudly(problem, dtype=torch.float32, draws=20, warmup=5)
        assert any(message in str(each.message) for each in caught)


ONE = torch.ones(1, 1)
CLOSURES = {
    "drift": {"drift": lambda x, rate, sd: -rate * (ONE @ x)},
    "diffusion": {"diffusion": lambda x, rate, sd: ONE @ sd.reshape(1, 1)},
    "observe": {"observe": lambda x, rate, sd: ONE @ x},
}
CLOSURES["all"] = {k: v for each in CLOSURES.values() for k, v in each.items()}


def closing_over(where):
    plain = {
        "drift": lambda x, rate, sd: -rate * x,
        "diffusion": lambda x, rate, sd: sd.reshape(1, 1),
    }
    return dgm.SDE(
        **plain | CLOSURES.get(where, {}),
        params={"rate": PRIOR, "sd": PRIOR},
        initial=dist.Normal(0.0, 1.0),
        times=TIMES,
        substeps=SUBSTEPS,
    )


@pytest.mark.slow
def test_an_sde_that_closes_over_float32_matches_the_kalman_filter():
    result = quietly(dgm.condition(closing_over("all"), DATA, noise=0.3), **RUN)
    assert_posterior(result.inputs[..., :2], at_times(result), *exact(FIRST, SECOND, 0.3))


@pytest.mark.parametrize(
    "sampler",
    [dgm.ConstrainedHMC(steps=2), dgm.HMC(steps=2), dgm.Blocks()],
    ids=["blocks", "hmc", "slice"],
)
@pytest.mark.slow
def test_closing_over_a_tensor_changes_no_draw_of_an_sde(sampler):
    def run(where):
        problem = dgm.condition(closing_over(where), np.asarray(DATA), noise=0.3)
        options = {"chains": 4, "draws": 3, "warmup": 0, "init": torch.zeros(51)}
        return quietly(problem, sampler, dtype=torch.float64, **options)["x"]

    expected = run(None)
    for where in ("drift", "diffusion", "observe"):
        torch.testing.assert_close(run(where), expected)


@pytest.mark.slow
def test_the_evidence_of_an_sde_that_closes_over_a_tensor():
    log_likelihood = np.nan_to_num(exact(FIRST, SECOND, 0.3)[0], nan=-np.inf)
    truth = np.log(np.exp(log_likelihood - (GRID**2).sum(0) / 2).sum() * 0.01 / (2 * np.pi))
    problem = dgm.condition(closing_over("all"), DATA, noise=0.3)
    found = dgm.evidence(problem, seed=0, dtype=torch.float64, progress=False)
    assert abs(found.log_z - truth) < 4 * found.stderr < 1


def test_a_likelihood_may_close_over_either_precision():
    for dtype, scale in ((torch.float64, torch.eye(1)), (torch.float32, torch.eye(1).double())):
        model = dgm.Decoder(torch.clone, 1).to(dtype)
        problem = dgm.condition(
            model, 1.0, likelihood=lambda p, o, m=scale: -((m @ (p - o)) ** 2) / 2
        )
        assert_mean(loudly(problem)["z"], 0.5)


@pytest.mark.parametrize("first", [83_240_525, 1234567.891, torch.tensor([83_240_525])], ids=str)
def test_an_sdes_first_state_is_not_rounded(first):
    model = dgm.SDE(torch.zeros_like, lambda x: torch.eye(1), params={}, initial=first, times=[1])
    assert model.simulate(seed=0)["path"][0, 0].item() == first


@pytest.mark.parametrize(
    "invariant", [torch.diff, lambda z: z[:, :2] / z[:, 2:].abs().sum(-1, True)]
)
def test_exact_data_get_float64_from_a_model_that_ignores_a_shift_or_a_scaling(invariant):
    problem = dgm.condition(dgm.Decoder(invariant, 3), [0.5, -0.25])
    assert quietly(problem, chains=4, draws=2, warmup=0).inputs.dtype == torch.float64
