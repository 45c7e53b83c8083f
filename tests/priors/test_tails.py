"""Priors far into their tails: against their own `log_prob`, and against exact tail masses."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from exact import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as dist
from torch.func import grad, jacrev, vmap

import dgm_infer as dgm
from dgm_infer.jit.native.lowering import lower
from dgm_infer.priors.maps import drawn_from, normal_map
from dgm_infer.priors.parameters import Parameters
from dgm_infer.priors.tables.quantile_table import identifying_tensors

LOG, LOGIT = dist.ExpTransform().inv, dist.SigmoidTransform().inv
NEGATE, REFLECT = dist.AffineTransform(0.0, -1.0), dist.AffineTransform(1.0, -1.0)


def wide(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def make(kind, *parameters):
    return kind(*wide(*parameters), validate_args=False)


def then(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms), validate_args=False)


def power(exponent):
    return dist.PowerTransform(*wide(exponent))


UNIT = make(dist.Uniform, 0.0, 1.0)
CLOSED = {
    "normal": make(dist.Normal, 1.0, 2.0),
    "log-normal": make(dist.LogNormal, 0.5, 0.25),
    "uniform": make(dist.Uniform, 0.0, 3.0),
    "negative uniform": make(dist.Uniform, -3.0, 0.0),
    "exponential": make(dist.Exponential, 2.0),
    "laplace": make(dist.Laplace, 1.0, 2.0),
    "cauchy": make(dist.Cauchy, 1.0, 2.0),
    "half-cauchy": make(dist.HalfCauchy, 2.0),
    "half-normal": make(dist.HalfNormal, 2.0),
    "gumbel": make(dist.Gumbel, 1.0, 2.0),
    "weibull": make(dist.Weibull, 2.0, 50.0),
    "pareto": make(dist.Pareto, 2.0, 300.0),
    "kumaraswamy": make(dist.Kumaraswamy, 40.0, 500.0),
    "logistic": then(UNIT, LOGIT, dist.AffineTransform(1.0, 2.0)),
    "log of uniform": then(make(dist.Uniform, 0.0, 3.0), LOG),
    "power of uniform": then(UNIT, power(-0.0078125)),
    "exponential by hand": then(UNIT, LOG, NEGATE),
    "gumbel by hand": then(UNIT, LOG, NEGATE, LOG, NEGATE),
    "frechet": then(make(dist.Exponential, 1.0), power(-0.03125)),
    "log of half-cauchy": then(make(dist.HalfCauchy, 2.0), LOG),
    "log of log-normal": then(make(dist.LogNormal, 0.0, 1.0), LOG),
    "logit-normal": then(make(dist.Normal, 0.0, 1.0), dist.SigmoidTransform()),
    "softplus": then(make(dist.Normal, 0.0, 1.0), dist.SoftplusTransform()),
}
TABULATED = {
    "gamma": make(dist.Gamma, 1.0, 1.0),
    "tight gamma": make(dist.Gamma, 1000.0, 1000.0),
    "vague gamma": make(dist.Gamma, 0.015625, 2.0**-20),
    "chi2": make(dist.Chi2, 3.0),
    "inverse gamma": make(dist.InverseGamma, 30.0, 2.0),
    "beta": make(dist.Beta, 2.0, 3.0),
    "tight beta": make(dist.Beta, 500.0, 500.0),
    "lopsided beta": make(dist.Beta, 0.5, 50_000.0),
    "student": make(dist.StudentT, 4.0, 1.0, 2.0),
    "light student": make(dist.StudentT, 2000.0, 0.0, 1.0),
    "log of gamma": then(make(dist.Gamma, 2.0, 3.0), LOG),
    "logit of beta": then(make(dist.Beta, 2.0, 3.0), LOGIT),
    "reflected uniform": then(UNIT, REFLECT, LOG),
}
PRIORS = CLOSED | TABULATED
# Torch's `log_prob` of these goes through a number that underflows, so they have one in logs.
STABLE = {
    "cauchy": lambda x: math.log(2 / math.pi) - 2 * (x - 1).hypot(*wide(2.0)).log(),
    "half-cauchy": lambda x: math.log(4 / math.pi) - 2 * x.hypot(*wide(2.0)).log(),
    "student": lambda x: math.log(192) - 5 * (x - 1).hypot(*wide(4.0)).log(),
    "light student": lambda x: stats.t(2000).logpdf(0) - 2001 * (x / 2000**0.5).hypot(x**0).log(),
    "inverse gamma": lambda x: 30 * math.log(2) - math.lgamma(30) - 31 * x.log() - 2 / x,
    "weibull": lambda x: math.log(25) + 49 * (x / 2).log() - (x / 2) ** 50,
    "kumaraswamy": lambda x: math.log(20_000) + 39 * x.log() + 499 * (-(x**40)).log1p(),
    "logistic": lambda x: torch.from_numpy(stats.logistic(1, 2).logpdf(x)),
    "log of uniform": lambda x: x - math.log(3),
    "power of uniform": lambda x: math.log(128) - 129 * x.log(),
    "exponential by hand": lambda x: -x,
    "reflected uniform": lambda x: x,
    "gumbel by hand": lambda x: -x - (-x).exp(),
    "frechet": lambda x: math.log(32) - 33 * x.log() - x**-32,
    "log of half-cauchy": lambda x: math.log(4 / math.pi) - x.logaddexp(math.log(4) - x),
    "log of log-normal": make(dist.Normal, 0.0, 1.0).log_prob,
    "log of gamma": lambda x: math.log(9) + 2 * x - 3 * x.exp(),
    "logit of beta": lambda x: math.log(12) + 2 * x - 5 * x.logaddexp(0 * x),
}
# Where the values crowd against a bound that is not zero, floating point cannot tell them apart.
CROWDED = {
    "uniform": 3,
    "negative uniform": -3,
    "pareto": 2,
    "kumaraswamy": 1,
    "power of uniform": 1,
    "log of uniform": math.log(3),
    "logit-normal": 1,
    "beta": 1,
    "tight beta": 1,
    "lopsided beta": 1,
}
FAR = torch.logspace(0, 4, 150, dtype=torch.float64).float().double()
INPUTS = torch.cat([-FAR.flip(0), FAR])


def with_slope(function, u):
    u = u.clone().requires_grad_()
    x = function(u)
    return x.detach(), torch.autograd.grad(x.sum(), u)[0]


def ways(case):
    """The map of a fixed prior, and the one for an SDE's function `initial`."""
    yield normal_map(case, PRIORS[case])
    if case in CLOSED:
        yield lambda u: drawn_from(PRIORS[case], u)


def is_resolved(case, x, slope, dtype):
    limits = torch.finfo(dtype)
    in_range = (x.abs() > 100 * limits.tiny) & (x.abs().maximum(slope.abs()) < limits.max / 100)
    return in_range & ((x - CROWDED.get(case, math.inf)).abs() > limits.eps**0.4)


@pytest.mark.parametrize("case", PRIORS)
def test_the_values_have_the_priors_own_density(case):
    for function in ways(case):
        x, slope = with_slope(function, INPUTS)
        assert not x.isnan().any()
        kept = is_resolved(case, x, 0 * x, torch.float64) & (x.abs() < 1e300)
        assert kept.sum() > 60
        found = STABLE.get(case, PRIORS[case].log_prob)(x[kept]) + slope[kept].abs().log()
        np.testing.assert_allclose(found, stats.norm.logpdf(INPUTS[kept]), 1e-8, 1e-6)


@pytest.mark.parametrize("case", PRIORS)
def test_float32_follows_float64_as_far_as_it_can(case):
    for function in ways(case):
        x, slope = with_slope(function, INPUTS)
        narrow, narrow_slope = with_slope(function, INPUTS.float())
        kept = is_resolved(case, x, slope, torch.float32)
        assert narrow.dtype == torch.float32
        np.testing.assert_allclose(narrow[kept], x[kept], 1e-4)
        np.testing.assert_allclose(narrow_slope[kept], slope[kept], 1e-3)
        assert narrow_slope[x.abs().maximum(slope.abs()) < 1e36].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        *[(PRIORS[case], 0, None) for case in ("log-normal", "exponential", "half-cauchy")],
        *[(PRIORS[case], 0, None) for case in ("half-normal", "weibull", "softplus", "frechet")],
        *[(PRIORS[case], 0, None) for case in ("vague gamma", "inverse gamma")],
        *[(PRIORS[case], 0, 1) for case in ("beta", "kumaraswamy", "logit-normal")],
        (PRIORS["exponential by hand"], 0, None),
        (PRIORS["uniform"], 0, 3),
        (then(PRIORS["uniform"], power(3.0)), 0, None),
        (then(PRIORS["uniform"], dist.AffineTransform(1.0, 2.0)), 1, 7),
        (PRIORS["negative uniform"], -3, 0),
        (PRIORS["pareto"], 2, None),
        (make(dist.Dirichlet, [0.1, 2.0]), 0, 1),
        (then(PRIORS["beta"], dist.AffineTransform(5.0, -2.0)), 3, 5),
        (then(PRIORS["normal"], dist.TanhTransform()), -1, 1),
    ],
)
def test_no_value_rounds_onto_a_bound(prior, low, high, dtype):
    x = normal_map("v", prior)(torch.stack([INPUTS, -INPUTS], dim=1).to(dtype))
    assert (x > low).all()
    assert high is None or (x < high).all()


def log_tail(log_density, y, side):
    """By quadrature in 30 digits, from `y` outward."""
    with mp.workdps(30):
        y = mp.mpf(y)
        top, length = log_density(y), 1 / abs(mp.diff(log_density, y))
        rule = zip(*special.roots_legendre(60), strict=True)
        steps = [(side * 25 * (1 + float(t)) * length, 25 * float(w)) for t, w in rule]
        return float(
            top + mp.log(length * sum(w * mp.exp(log_density(y + s) - top) for s, w in steps))
        )


SHAPES = st.floats(-2, 5).map(lambda exponent: 10**exponent)


@settings(max_examples=15)
@given(SHAPES, SHAPES, st.floats(1.2, 6), st.sampled_from([-1, 1]))
def test_gamma_and_beta_have_their_tail_masses(a, b, exponent, side):
    u = side * 10**exponent

    def gamma(y):
        return a * y - mp.exp(y) - math.lgamma(a)

    def beta(y):
        softplus = max(y, 0) + mp.log1p(mp.exp(-min(abs(y), 100)))
        return a * (y - softplus) - b * softplus - special.betaln(a, b)

    for prior, log_density in (
        (then(make(dist.Gamma, a, 1.0), LOG), gamma),
        (then(make(dist.Beta, a, b), LOGIT), beta),
    ):
        y = float(normal_map("v", prior)(*wide(u)))
        assert log_tail(log_density, y, side) == pytest.approx(special.log_ndtr(-abs(u)), rel=1e-8)


def test_a_dirichlet_far_out_is_normalised_gammas():
    u = torch.tensor([[-25.0, 300.0, 0.0], [1000.0, 20.0, -17.0]], dtype=torch.float64)
    exponentials = -special.log_ndtr(-u.numpy())
    found = normal_map("v", make(dist.Dirichlet, [1.0, 1.0, 1.0]))(u)
    np.testing.assert_allclose(found, exponentials / exponentials.sum(-1, keepdims=True), 1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["gamma", "half-normal", "cauchy", "gumbel", "weibull"])
def test_two_derivatives_far_out_and_in_a_batch(case):
    u = torch.tensor([-22.0, -16.01, -8.6, 0.1, 8.4, 16.01, 21.0], dtype=torch.float64)
    for function in ways(case):
        slope = vmap(grad(function))
        differences = (slope(u + 1e-5) - slope(u - 1e-5)) / 2e-5
        np.testing.assert_allclose(vmap(jacrev(jacrev(function)))(u), differences, 1e-3)
        joins = torch.tensor([-20.0, -16.0, 0.0, 16.0, 20.0], dtype=torch.float64)
        for step in (-1e-12, 1e-12):
            np.testing.assert_allclose(slope(joins + step), slope(joins), 1e-6)


@pytest.mark.parametrize("case", [case for case in CLOSED if case != "half-normal"])
def test_closed_formulas_lower_to_single_numbers(case):
    function = vmap(grad(normal_map(case, PRIORS[case])))
    assert lower(lambda u: [function(u)], [torch.zeros(1, dtype=torch.float64)], 400) is not None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "observed", "noise", "grid"),
    [
        (dist.Gamma(1.0, 1.0), 300.0, 5.0, (200, 350)),
        (dist.Gamma(*wide(1.0, 1.0)), 1e5, 5.0, (99_900, 100_050)),
        (dist.Gamma(1000.0, 1000.0), 5.0, 0.02, (4, 5.2)),
        (dist.Beta(500.0, 500.0), 0.02, 0.002, (0.01, 0.2)),
        (dist.HalfNormal(1.0), 100.0, 1.0, (40, 60)),
        (dist.Gumbel(0.0, 1.0), 300.0, 2.0, (280, 320)),
    ],
)
def test_data_that_contradict_the_prior(prior, observed, noise, grid):
    x = torch.linspace(*grid, 4001, dtype=torch.float64)
    mean = (prior.log_prob(x) - ((x - observed) / noise) ** 2 / 2).softmax(0) @ x
    problem = dgm.condition(dgm.Simulator(lambda s: 1 * s, {"s": prior}), observed, noise=noise)
    with pytest.warns(dgm.FitWarning, match="out in its prior's tail"):
        result = dgm.sample(problem, seed=0, progress=False)
    assert_mean(result["s"], float(mean))


def black_box(prior, u):
    parameters = Parameters(prior)
    theta = parameters(torch.as_tensor(u, dtype=torch.float64)[:, None])
    return parameters, theta


@pytest.mark.parametrize(
    ("prior", "log_survival"),
    [
        (stats.norm(1, 2), lambda x: special.log_ndtr((1 - x) / 2)),
        (stats.expon(scale=2), lambda x: -x / 2),
        (stats.gamma(2), lambda x: np.log1p(x) - x),
        (stats.weibull_min(3), lambda x: -(x**3)),
        (stats.logistic(), lambda x: -np.logaddexp(0, x)),
        (make(dist.Gamma, 2.0, 1.0), lambda x: np.log1p(x) - x),
    ],
)
def test_a_black_boxs_continuous_priors_go_on(prior, log_survival):
    u = np.array([5.9, 6.1, 9.0, 36.0, 40.0, 500.0])
    parameters, theta = black_box(prior, u)
    np.testing.assert_allclose(log_survival(theta[:, 0].numpy()), special.log_ndtr(-u), 1e-8)
    np.testing.assert_allclose(parameters.inputs_for(theta)[:, 0], u, 1e-8)


@pytest.mark.parametrize(
    ("prior", "exact", "values"),
    [
        (dist.Poisson(3.0), stats.poisson(3), (0, 3000)),
        (dist.Poisson(1e5), stats.poisson(1e5), (70_000, 130_000)),
        (dist.Geometric(0.25), stats.geom(0.25, loc=-1), (0, 9000)),
        (dist.Binomial(2000, 0.25 * torch.ones(())), stats.binom(2000, 0.25), (0, 2000)),
        (dist.NegativeBinomial(0.5, 0.75), stats.nbinom(0.5, 0.25), (0, 9000)),
        (stats.poisson(3, loc=-7), stats.poisson(3, loc=-7), (-7, 3000)),
        (stats.dlaplace(0.5), stats.dlaplace(0.5), (-1400, 1400)),
        (stats.randint(-3, 4), stats.randint(-3, 4), (-3, 3)),
    ],
)
def test_a_black_boxs_integer_priors_go_on(prior, exact, values):
    k = np.arange(values[0], values[1] + 1)
    log_pmf = exact.logpmf(k)
    below, above = np.logaddexp.accumulate(log_pmf), np.logaddexp.accumulate(log_pmf[::-1])
    size = np.geomspace(0.1, 60 if values[1] != 1400 else 30, 200)
    log_tail = special.log_ndtr(-size)
    expected = [*k[np.searchsorted(below, log_tail)], *k[::-1][np.searchsorted(above, log_tail)]]
    parameters, theta = black_box(prior, np.concatenate([-size, size]))
    assert theta[:, 0].tolist() == expected
    assert torch.equal(parameters(parameters.inputs_for(theta[::21])), theta[::21])


def test_an_impossible_category_is_never_reached():
    prior = dist.Categorical(torch.tensor([0.0, 0.5, 0.5, 1e-30, 0.0]))
    assert black_box(prior, [-50.0, 11.0, 12.0, 50.0])[1][:, 0].tolist() == [1, 2, 3, 3]


def test_init_may_be_at_an_upper_bound_but_not_past_it():
    parameters, (top, past) = Parameters(dist.Uniform(-1.0, 4.0)), wide([[4.0]], [[4.001]])
    torch.testing.assert_close(parameters(parameters.inputs_for(top)), top)
    with pytest.raises(dgm.ModelError, match="outside the prior's support"):
        parameters.inputs_for(past)


def test_an_integer_prior_past_a_million_values():
    u = np.array([3.0, 20.0, 1000.0])
    expected = np.floor(special.log_ndtr(-u) / np.log1p(-(2.0**-13)))
    np.testing.assert_allclose(black_box(dist.Geometric(2.0**-13), u)[1][:, 0], expected, 1e-12)
    with pytest.raises(dgm.ModelError, match="Use a continuous one"):
        Parameters(dist.Poisson(1e7))


# The sum of each buffer's sizes in version 1, which its checkpoints record.
RELEASED = {
    "gamma": [1.0, 14997.5680747, 0.0, 0.0],
    "beta": [12023.3657275, 0.0, 0.0],
    "half-normal": [2.0, 29145.0066508, 0.0, 0.0],
    "student": [4.0, 1.0, 2.0, 14279.2463437, 0.0, 0.0],
    "log-normal": [0.5, 0.25],
}


@pytest.mark.parametrize("case", RELEASED)
def test_checkpoints_see_the_tables_as_they_were(case):
    tensors = identifying_tensors(normal_map(case, PRIORS[case]))
    np.testing.assert_allclose([x.double().abs().sum() for x in tensors], RELEASED[case], 1e-9)
