"""The maps from normal inputs, against SciPy's quantile functions."""

import numpy as np
import pytest
import torch
from exact import assert_mean
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import dgm_infer as dgm


def wide(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def transformed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


UNIT = dist.Uniform(*wide(0.0, 1.0))
CASES = {
    "normal": (dist.Normal(*wide(1.0, 2.0)), stats.norm(1, 2)),
    "log-normal": (dist.LogNormal(*wide(0.5, 2.0)), stats.lognorm(2, scale=np.exp(0.5))),
    "uniform": (dist.Uniform(*wide(0.0, 3.0)), stats.uniform(0, 3)),
    "exponential": (dist.Exponential(*wide(2.0)), stats.expon(scale=0.5)),
    "logistic": (
        transformed(UNIT, dist.SigmoidTransform().inv, dist.AffineTransform(1.0, 2.0)),
        stats.logistic(1, 2),
    ),
    "log-uniform": (transformed(UNIT, dist.ExpTransform().inv), stats.weibull_max(1)),
    "laplace": (dist.Laplace(*wide(1.0, 2.0)), stats.laplace(1, 2)),
    "gamma": (dist.Gamma(*wide(2.5, 2.0)), stats.gamma(2.5, scale=0.5)),
    "chi2": (dist.Chi2(*wide(3.0)), stats.chi2(3)),
    "beta": (dist.Beta(*wide(0.8, 3.0)), stats.beta(0.8, 3)),
    "inverse-gamma": (dist.InverseGamma(*wide(3.0, 2.0)), stats.invgamma(3, scale=2)),
    "half-normal": (dist.HalfNormal(*wide(2.0)), stats.chi(1, scale=2)),
    "cauchy": (dist.Cauchy(*wide(1.0, 2.0)), stats.cauchy(1, 2)),
    "half-cauchy": (dist.HalfCauchy(*wide(2.0)), stats.halfcauchy(0, 2)),
    "student": (dist.StudentT(*wide(4.0, 1.0, 2.0)), stats.t(4, 1, 2)),
    "gumbel": (dist.Gumbel(*wide(1.0, 2.0)), stats.gumbel_r(1, 2)),
    "weibull": (dist.Weibull(*wide(2.0, 1.5)), stats.weibull_min(1.5, scale=2)),
    "pareto": (dist.Pareto(*wide(2.0, 3.0)), stats.pareto(3, scale=2)),
    "kumaraswamy": (dist.Kumaraswamy(*wide(1.0, 3.0)), stats.beta(1, 3)),
}
INPUTS = torch.linspace(-8, 8, 201, dtype=torch.float64)


def mapped(prior):
    model = dgm.Simulator(lambda v: v, {"v": prior})
    return lambda u: model(u[..., None])["v"]


def quantiles(exact, u):
    tail = stats.norm.sf(np.abs(u.numpy()))
    return np.where(u < 0, exact.ppf(tail), exact.isf(tail))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_quantiles_hold_to_eight_sd(case, dtype, rtol):
    prior, exact = CASES[case]
    found, expected = mapped(prior)(INPUTS.to(dtype)), quantiles(exact, INPUTS)
    if case == "inverse-gamma":  # A decreasing transform turns the map round.
        found = found.flip(0)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol, atol=0 if (expected > 0).all() else rtol)


@pytest.mark.parametrize("case", CASES)
def test_two_derivatives(case):
    function = mapped(CASES[case][0])
    u = torch.tensor([-5.3, -1.0, 0.0, 0.01, 0.7, 4.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, u, check_forward_ad=True)
    # A Laplace density has a kink at its centre, and so has the slope of its quantile.
    assert torch.autograd.gradgradcheck(function, u[u != 0] if case == "laplace" else u)
    far = torch.tensor([-8.0, 8.0], requires_grad=True)
    (slope,) = torch.autograd.grad(function(far).sum(), far, create_graph=True)
    assert slope.isfinite().all()
    assert (slope != 0).all() or case in ("beta", "kumaraswamy")


SHAPES = st.floats(-2, 5).map(lambda power: 10**power)


@given(SHAPES, SHAPES)
@example(10**0.0625, 10**0.0625)
def test_gamma_and_beta_over_their_range(a, b):
    u = INPUTS[50:151:10]
    for prior, exact in (
        (dist.Gamma(*wide(a, 1.0)), stats.gamma(a)),
        (dist.Beta(*wide(a, b)), stats.beta(a, b)),
    ):
        np.testing.assert_allclose(mapped(prior)(u), quantiles(exact, u), 1e-6, 1e-200)


def test_vector_priors():
    covariance = torch.tensor([[2.0, -0.8], [-0.8, 1.0]])
    shapes = torch.tensor([[0.5, 2.0], [3.0, 2.0]])
    priors = {
        "normal": dist.MultivariateNormal(torch.tensor([1.0, -1.0]), covariance),
        "gamma": dist.Independent(dist.Gamma(shapes, 2.0), 1),
        "simplex": dist.Dirichlet(torch.tensor([1.0, 2.0, 5.0])),
        "logistic_normal": dist.LogisticNormal(torch.zeros(2), torch.ones(2)),
    }
    model = dgm.Simulator(lambda **values: values["normal"].sum(), priors)
    draws = {k: v.unflatten(0, (200, 100)) for k, v in model.simulate(20_000, seed=0).items()}
    centred = draws["normal"] - torch.tensor([1.0, -1.0])
    assert_mean(centred[..., None] * centred[..., None, :], covariance)
    assert_mean(draws["gamma"], shapes / 2)
    assert_mean(draws["simplex"], [1 / 8, 2 / 8, 5 / 8])
    torch.testing.assert_close(draws["logistic_normal"].sum(-1), torch.ones(200, 100))
