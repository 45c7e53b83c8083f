"""A `Density` whose support the library maps onto."""

import math

import pytest
import torch
from exact import assert_mean, loudly, quietly
from torch import distributions as D
from torch.distributions import constraints

import dgm_infer as dgm

T = torch.tensor
BOUNDS = T([1.0, 3.0]), T([2.0, 7.0])
WISHART = D.Wishart(T(5.0), T([[1.0, 0.3], [0.3, 2.0]]))
CASES = {
    "positive": D.Gamma(T([0.5, 3.0]), 2.0),
    "interval": D.Uniform(*BOUNDS),
    "above": D.Pareto(2.0, 6.0),
    "simplex": D.Dirichlet(T([1.0, 2.0, 4.0])),
    "positive definite": WISHART,
}


def density_of(each):
    shape = each.batch_shape + each.event_shape
    whole = D.Independent(each, len(each.batch_shape))
    return dgm.Density(whole.log_prob, shape, support=each.support)


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_added(name):
    each = CASES[name]
    draws = loudly(density_of(each), draws=120)["x"]
    assert_mean(draws, each.mean)
    assert_mean((draws - each.mean) ** 2, each.variance)


def test_correlations_and_triangles():
    lkj = D.LKJCholesky(3, 2.0)
    roots = loudly(density_of(lkj), draws=60)["x"]
    assert_mean((roots @ roots.mT)[..., 2, :2] ** 2, 1 / 6)
    density = dgm.Density(
        lambda x: -x.square().sum((-1, -2)) / 2, (2, 2), support=constraints.lower_cholesky
    )
    half = math.sqrt(2 / math.pi)
    assert_mean(loudly(density, draws=60)["x"].flatten(-2)[..., [0, 2, 3]], T([half, 0, half]))


def test_the_evidence_is_the_integral_over_the_support():
    density = dgm.Density(lambda x: (2 * x.log() - x).sum(-1), 2, support=constraints.positive)
    found = dgm.evidence(density, dgm.AIS(), seed=0, progress=False)
    assert abs(found.log_z - math.log(4)) < 4 * found.stderr < 0.2


def test_init_is_a_point_of_the_support():
    density, init = density_of(CASES["simplex"]), T([0.2, 0.3, 0.5])
    sampler = dgm.RandomWalk(step_size=1e-9)
    for points in (init, init.expand(4, 3)):
        result = quietly(density, sampler, init=points, chains=4, draws=2, warmup=0)
        torch.testing.assert_close(result["x"].float(), init.expand(4, 2, 3))
    with pytest.raises(dgm.ModelError, match="not strictly inside"):
        quietly(density, init=[0.5, 0.6, 0.1])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (2, {"support": "positive"}, "Pass one of `torch.distributions.constraints`"),
        (2, {"support": constraints.nonnegative_integer}, "discrete prior"),
        (2, {"support": constraints.positive_definite}, "does not suit"),
        (3, {"support": constraints.interval(*BOUNDS)}, "does not suit"),
        (2, {"support": constraints.positive, "constraint": torch.sum}, "not both"),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.Density(torch.sum, shape, **options)


PARTS = [constraints.positive, constraints.unit_interval]


@pytest.mark.parametrize(
    "support",
    [constraints.cat(PARTS), constraints.cat(PARTS, -1, [1, 1]), constraints.stack(PARTS)],
)
def test_a_vector_of_several_supports(support):
    density = dgm.Density(lambda x: x[..., 1].log() - x[..., 0], 2, support=support)
    assert_mean(quietly(density, init=[1.0, 0.5], draws=100)["x"], [1.0, 2 / 3])


def test_parts_that_do_not_fit_are_refused():
    with pytest.raises(dgm.ModelError, match="2 entries along axis 0"):
        dgm.Density(torch.sum, 3, support=constraints.cat(PARTS))
    with pytest.raises(dgm.ModelError, match="single numbers"):
        dgm.Density(torch.sum, 3, support=constraints.cat([constraints.simplex], 0, [3]))
