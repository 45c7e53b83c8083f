"""Priors that depend on other inputs, are discrete or matrices, or come from elsewhere."""

import numpy as np
import pytest
import torch
from exact import assert_mean, assert_moments, loudly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as D
from torch.distributions import constraints

import dgm_infer as dgm

T = torch.tensor
COUNT = 20_000


def draws_of(prior, **earlier):
    model = dgm.Simulator(lambda v, **_: v + 0, earlier | {"v": prior}).double()
    return model.simulate(COUNT, seed=0)["v"].double()


def assert_follows(draws, cdf):
    assert stats.kstest(draws.numpy(), cdf).pvalue > 1e-4


def assert_frequencies(draws, pmf):
    values, counts = draws.unique(return_counts=True)
    expected = COUNT * pmf(values.numpy())
    assert expected.sum() > 0.995 * COUNT
    assert (np.abs(counts.numpy() - expected) < 4.5 * np.sqrt(expected) + 2).all()


class ByQuantiles(D.Distribution):
    arg_constraints, has_rsample = {}, False

    def icdf(self, p):
        return 2 * (-torch.log1p(-p)) ** (1 / 3)


class ByCdf(D.Distribution):
    arg_constraints, support = {}, constraints.positive

    def cdf(self, x):
        return 1 - torch.exp(-((x / 2) ** 3))


class Truncated(D.Distribution):
    arg_constraints, support = {}, constraints.interval(0.5, 3.0)

    def log_prob(self, x):
        return -x * x / 2


def mixture(shift=0.0, gap=2.0):
    parts = D.Normal(shift + T([-gap, gap]), T([0.5, 1.0]))
    return D.MixtureSameFamily(D.Categorical(T([0.3, 0.7])), parts)


def mixture_cdf(gap):
    return lambda x: 0.3 * stats.norm.cdf(x, -gap, 0.5) + 0.7 * stats.norm.cdf(x, gap, 1.0)


CONTINUOUS = {
    "icdf alone": (ByQuantiles, stats.weibull_min(3, scale=2).cdf),
    "cdf alone": (ByCdf, stats.weibull_min(3, scale=2).cdf),
    "log_prob alone": (Truncated, stats.truncnorm(0.5, 3).cdf),
    "mixture": (mixture, mixture_cdf(2.0)),
    "mixture far apart": (lambda: mixture(gap=200.0), mixture_cdf(200.0)),
    "von Mises": (lambda: D.VonMises(0.0, 2.0), stats.vonmises(2.0).cdf),
    "SciPy truncated": (lambda: stats.truncnorm(-1, 2, 3, 2), stats.truncnorm(-1, 2, 3, 2).cdf),
    "SciPy skewed": (lambda: stats.skewnorm(4), stats.skewnorm(4).cdf),
    "SciPy triangle": (lambda: stats.triang(0.2), stats.triang(0.2).cdf),
}
DISCRETE = {
    "Bernoulli": (lambda a: D.Bernoulli(0.3 + a), stats.bernoulli(0.3).pmf),
    "categorical": (
        lambda a: D.Categorical(T([0.2, 0.0, 0.5, 0.3]) + a),
        lambda k: np.array([0.2, 0.0, 0.5, 0.3])[k.astype(int)],
    ),
    "binomial": (lambda a: D.Binomial(30, 0.8 + a), stats.binom(30, 0.8).pmf),
    "Poisson": (lambda a: D.Poisson(3.5 + a), stats.poisson(3.5).pmf),
    "wide Poisson": (lambda a: D.Poisson(900.0 + a), stats.poisson(900).pmf),
    "geometric": (lambda a: D.Geometric(0.2 + a), stats.geom(0.2, loc=-1).pmf),
    "negative binomial": (lambda a: D.NegativeBinomial(4.0 + a, 0.6), stats.nbinom(4, 0.4).pmf),
}
VARYING = {
    "gamma": (lambda a: D.Gamma(0.3 + 0 * a, 2.0), stats.gamma(0.3, scale=0.5).cdf),
    "beta": (lambda a: D.Beta(0.7 + 0 * a, 3.0), stats.beta(0.7, 3).cdf),
    "Student": (lambda a: D.StudentT(3 + 0 * a, 1.0, 2.0), stats.t(3, 1, 2).cdf),
    "half Cauchy": (lambda a: D.HalfCauchy(2 + 0 * a), stats.halfcauchy(0, 2).cdf),
    "normal": (lambda a: D.Normal(a, 2.0), stats.norm(0, 5**0.5).cdf),
    "mixture": (lambda a: mixture(0 * a), mixture_cdf(2.0)),
    "with an if": (
        lambda a: D.Normal(-2.0, 0.5) if a < stats.norm.ppf(0.3) else D.Normal(2.0, 1.0),
        mixture_cdf(2.0),
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_any_scalar_distribution(name):
    prior, cdf = CONTINUOUS[name]
    assert_follows(draws_of(prior()), cdf)


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_priors_fixed_and_varying(name):
    prior, pmf = DISCRETE[name]
    assert_frequencies(draws_of(prior(T(0.0))), pmf)
    assert_frequencies(draws_of(lambda a: prior(0 * a), a=()), pmf)


def test_a_discrete_prior_from_scipy():
    assert_frequencies(draws_of(stats.betabinom(12, 2, 3)), stats.betabinom(12, 2, 3).pmf)


@pytest.mark.parametrize("name", VARYING)
def test_a_prior_that_depends_on_another_input(name):
    prior, cdf = VARYING[name]
    assert_follows(draws_of(prior, a=()), cdf)


@given(st.floats(-4, 8), st.floats(-5, 5))
def test_a_varying_gamma_has_its_quantiles(log_shape, u):
    shape = np.exp(log_shape)
    value = GAMMA(T([log_shape, u], dtype=torch.float64))["v"]
    expected = stats.gamma(shape).ppf(stats.norm.cdf(u))
    if expected > 1e-100:
        assert np.log(float(value)) == pytest.approx(np.log(expected), rel=1e-3, abs=1e-3)


GAMMA = dgm.Simulator(lambda a, v: v + 0, {"a": (), "v": lambda a: D.Gamma(a.exp(), 1.0)}).double()


@pytest.mark.parametrize(("size", "concentration"), [(2, 1.0), (4, 2.5)])
def test_lkj(size, concentration):
    roots = draws_of(D.LKJCholesky(size, concentration))
    matrices, shape = roots @ roots.mT, concentration - 1 + size / 2
    torch.testing.assert_close(matrices.diagonal(dim1=1, dim2=2), torch.ones(COUNT, size).double())
    for row, column in ((1, 0), (size - 1, size - 2)):
        assert_follows((matrices[:, row, column] + 1) / 2, stats.beta(shape, shape).cdf)


def test_wishart():
    scale, direction = T([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 1.5]]), T([1.0, -2.0, 0.5])
    matrices = draws_of(D.Wishart(T(4.5), scale)).float()
    forms = matrices @ direction @ direction / (scale @ direction @ direction)
    assert_follows(forms, stats.chi2(4.5).cdf)


def test_eight_schools_needs_no_reparametrisation():
    effects, errors = T([28.0, 8, -3, 7, -1, 1, 18, 12]), T([15.0, 10, 16, 11, 9, 11, 10, 18])
    inputs = {
        "mu": D.Normal(0.0, 5.0),
        "tau": D.HalfCauchy(5.0),
        "theta": lambda mu, tau: D.Normal(mu.expand(8), tau),
    }
    model = dgm.Simulator(lambda theta, **_: D.Normal(theta, errors), inputs)
    result = loudly(dgm.condition(model, effects))
    tau = torch.linspace(1e-3, 200, 20_000).double()
    covariances = 25 + (tau[:, None] ** 2 + errors**2).diag_embed()
    marginal = D.MultivariateNormal(torch.zeros(8).double(), covariances).log_prob(effects.double())
    weights = (marginal + D.HalfCauchy(5.0).log_prob(tau)).softmax(0)
    assert_mean(result["tau"], weights @ tau)
    assert_mean(result["mu"], weights @ (25 * covariances.inverse() @ effects.double()).sum(-1))


def test_a_correlation_under_lkj():
    data = T([[1.0, 0.8], [-0.5, -0.9], [2.0, 1.1], [0.3, -0.2], [-1.2, -1.5]])
    model = dgm.Simulator(
        lambda root: D.MultivariateNormal(torch.zeros(5, 2), scale_tril=root),
        {"root": D.LKJCholesky(2, 2.0)},
    )
    result = loudly(dgm.condition(model, data))
    rho = torch.linspace(-0.9999, 0.9999, 20_001).double()[:, None]
    squares = (data[:, 0] ** 2 - 2 * rho * data.prod(1) + data[:, 1] ** 2) / (1 - rho**2)
    weights = ((1 - 2.5) * (1 - rho[:, 0] ** 2).log() - squares.sum(1) / 2).softmax(0)
    assert_moments(result["root"][..., 1, 0], weights @ torch.cat([rho, rho**2], dim=1))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"b": lambda a: D.Normal(a, 1.0), "a": ()}, "not an earlier input"),
        ({"a": (), "b": lambda a: 2 * a}, "returned a Tensor"),
        ({"a": 3, "b": lambda a: D.Normal(a, torch.ones(2))}, "one draw of each earlier input"),
        ({"a": stats.multivariate_normal([0, 0])}, "distributions of vectors"),
    ],
)
def test_refusals(inputs, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.Simulator(lambda **_: 0, inputs)
