"""A subclass of a distribution is honoured or refused, and never taken for its parent."""

import math
from types import MethodType

import numpy as np
import pytest
import torch
from exact import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import run
from scipy import special, stats
from torch import distributions as dist
from torch.distributions import constraints

import dgm_infer as dgm
from dgm_infer.priors.maps import normal_map
from dgm_infer.priors.parameters import Parameters

U = torch.linspace(-5, 5, 41, dtype=torch.float64)


def subclass(parent, **members):
    return type("Mine", (parent,), members)


class Positive(dist.Normal):
    """A subclass that leaves `cdf` and `icdf` as its parent has them."""

    support = constraints.positive

    def rsample(self, shape=()):
        low = self.cdf(torch.tensor(1e-12))
        return self.icdf(low + (1 - low) * torch.rand(shape))

    sample = rsample

    def log_prob(self, value):
        mass = 1 - self.cdf(torch.tensor(1e-12))
        return torch.where(value > 0, super().log_prob(value) - mass.log(), -torch.inf)


class Window(dist.Normal):
    """Cut by `log_prob` alone, and not normalised."""

    def __init__(self, low, high):
        super().__init__(0.0, 1.0)
        self.low, self.high = low, high

    def log_prob(self, value):
        return super().log_prob(value).where((self.low < value) & (value < self.high), -torch.inf)


def with_density(parent, log_prob, **members):
    return subclass(parent, log_prob=lambda self, x: log_prob(x), **members)


def patched(prior, name, method):
    setattr(prior, name, MethodType(method, prior))
    return prior


def exact_quantiles(exact, u=U):
    tail = special.ndtr(-u.abs().numpy())
    return np.where(u < 0, exact.ppf(tail), exact.isf(tail))


TRUNCATED = stats.truncnorm(-0.25, np.inf, 0.25)
HONOURED = {
    "truncated": (Positive(0.25, 1.0), TRUNCATED),
    "support alone": (subclass(dist.Normal, support=constraints.positive)(0.25, 1.0), TRUNCATED),
    "log_prob alone": (Window(-0.5, 2.0), stats.truncnorm(-0.5, 2)),
    "upper bound": (Window(-math.inf, -3.0), stats.truncnorm(-np.inf, -3)),
    "kink": (with_density(dist.Normal, lambda x: -(x - 0.3).abs())(0.0, 1.0), stats.laplace(0.3)),
    "heavy": (with_density(dist.Normal, lambda x: -(x * x).log1p())(0.0, 1.0), stats.cauchy()),
    "far away": (
        with_density(dist.Normal, lambda x: -((x - 5000) ** 2) * 50)(0.0, 1.0),
        stats.norm(5000, 0.1),
    ),
    "pole": (with_density(dist.Gamma, lambda x: -0.9 * x.log() - x)(2.0, 1.0), stats.gamma(0.1)),
    "step": (
        with_density(dist.Uniform, lambda x: (1.0 + 2 * (x > 1)).log())(0.0, 2.0),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ),
    "mixin first": (
        type("Mine", (type("Mixin", (), {"log_prob": lambda _, x: -2 * x}), dist.LogNormal), {})(
            0, 1
        ),
        stats.expon(scale=0.5),
    ),
    "instance": (patched(dist.Gamma(3.0, 1.0), "log_prob", lambda _, x: -x), stats.expon()),
    "in Independent": (dist.Independent(Positive(torch.tensor([0.25]), 1.0), 1), TRUNCATED),
    "of Independent": (
        with_density(dist.Independent, lambda x: -x.abs().sum(-1))(
            dist.Normal(torch.zeros(1), 1), 1
        ),
        stats.laplace(),
    ),
    "in Transformed": (
        dist.TransformedDistribution(Positive(0.25, 1.0), dist.AffineTransform(1.0, 2.0)),
        stats.truncnorm(-0.25, np.inf, 1.5, 2),
    ),
    "of Transformed": (
        with_density(dist.TransformedDistribution, lambda x: -x)(
            dist.Normal(0, 1), dist.ExpTransform()
        ),
        stats.expon(),
    ),
    "of a transform": (
        dist.TransformedDistribution(
            dist.Uniform(0.0, 1.0),
            subclass(dist.SigmoidTransform, _inverse=lambda _, y: 2 * y.logit())().inv,
        ),
        stats.logistic(scale=2),
    ),
    "of a composition": (
        dist.TransformedDistribution(
            dist.Normal(0.0, 1.0),
            subclass(dist.ComposeTransform, __call__=lambda _, x: 3 * x)([dist.identity_transform]),
        ),
        stats.norm(scale=3),
    ),
}


@pytest.mark.parametrize("case", HONOURED)
def test_a_subclass_has_its_own_quantiles(case):
    prior, exact = HONOURED[case]
    to_values = normal_map("v", prior)
    inputs, expected = U.view(-1, *[1] * len(to_values.shape)), exact_quantiles(exact)
    np.testing.assert_allclose(to_values(inputs).flatten(), expected, 3e-7, 1e-8)
    if not case.startswith("of a"):
        np.testing.assert_allclose(to_values(inputs.float()).flatten(), expected, 1e-4, 1e-6)


def test_a_subclass_that_appends_a_transform():
    for parent, exact in ((dist.LogNormal, stats.lognorm(1)), (dist.Kumaraswamy, stats.uniform())):
        prior = parent(*torch.tensor([float(parent is dist.Kumaraswamy), 1.0]).double())
        prior.transforms.append(dist.AffineTransform(5.0, 1.0))
        found = normal_map("v", prior)(U).sort().values
        np.testing.assert_allclose(found, exact_quantiles(exact) + 5, 1e-9)


@settings(max_examples=8)
@given(st.floats(-30, 30), st.floats(-3, 3))
def test_a_tabulated_subclass_has_its_own_density_far_out(ratio, exponent):
    scale = torch.tensor(10**exponent, dtype=torch.float64)
    prior = subclass(dist.Normal, support=constraints.positive)(ratio * scale, scale)
    u = torch.cat([U, torch.logspace(1, 5, 30), -torch.linspace(5, 30, 30)]).requires_grad_()
    x = normal_map("v", prior)(u)
    found = prior.log_prob(x) + torch.autograd.grad(x.sum(), u)[0].log() - special.log_ndtr(ratio)
    np.testing.assert_allclose(found.detach(), stats.norm.logpdf(u.detach()), 1e-7, 1e-5)


def test_each_entry_of_a_batch_has_its_own_table():
    locs = torch.tensor([[0.25, -1.0], [0.25, 3.0]], dtype=torch.float64)
    hidden = subclass(dist.Normal, support=constraints.positive)(0 * locs, 1.0)
    for prior in (
        subclass(dist.Normal, support=constraints.positive)(locs, 1.0),
        patched(hidden, "log_prob", lambda _, x: -((x - locs) ** 2) / 2),
    ):
        exact = stats.truncnorm(-locs.numpy(), np.inf, locs.numpy())
        u = U[4:-4, None, None].expand(-1, 2, 2)
        np.testing.assert_allclose(normal_map("v", prior)(u), exact_quantiles(exact, u), 1e-6)


def test_the_posterior_under_a_truncated_normal():
    model = dgm.Simulator(lambda t: t * 1, {"t": Positive(0.2, 1.0)})
    problem = dgm.condition(model, -0.5, noise=1.0)
    t = dgm.sample(problem, seed=0, progress=False, chains=32, warmup=100, draws=100)["t"]
    assert t.min() > 0
    assert_mean(t, stats.truncnorm(0.15 / 0.5**0.5, np.inf, -0.15, 0.5**0.5).mean())


def sde(initial, rate=dist.LogNormal(0.0, 1.0)):  # noqa: B008
    return dgm.SDE(
        lambda x, rate: -rate * x,
        lambda x, rate: torch.ones(1, 1),
        params={"rate": rate},
        initial=initial,
        times=[1.0],
    )


def test_every_place_that_takes_a_prior():
    prior, expected = Positive(0.25, 1.0), exact_quantiles(TRUNCATED)
    variables = sde(prior, prior)(U[:, None].expand(-1, 3))
    noisy = dgm.condition(dgm.Simulator(lambda a: 1 * a, {"a": ()}), 0.0, noise=prior).generator
    for found in (
        variables["rate"],
        variables["path"][:, 0, 0],
        noisy(U[:, None].expand(-1, 2))["noise"],
        Parameters(prior)(U[:, None])[:, 0],
    ):
        np.testing.assert_allclose(found, expected, 1e-5)


def passing_on(parent, *names):
    def method(name):
        return lambda self, *arguments: getattr(parent, name)(self, *arguments)

    return subclass(parent, **{name: method(name) for name in names})


BOUNDS = constraints.dependent_property(lambda self: constraints.interval(self.low, self.high))


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (subclass(dist.Gamma, __repr__=lambda _: "mine", mean=0, extra=print), (2.0, 3.0)),
        (passing_on(dist.Normal, "__init__", "log_prob", "rsample", "sample"), (1.0, 2.0)),
        (passing_on(dist.LogNormal, "cdf", "icdf", "log_prob"), (1.0, 2.0)),
        (passing_on(dist.Beta, "sample", "log_prob"), (2.0, 3.0)),
        (passing_on(dist.MultivariateNormal, "rsample"), (torch.ones(2), torch.eye(2) + 1)),
        (subclass(dist.Uniform, support=BOUNDS), (1.0, 2.0)),
    ],
)
def test_a_harmless_subclass_keeps_its_parents_values(kind, parameters):
    state, u = torch.get_rng_state(), torch.stack([U, -U], dim=1)
    ours, theirs = (normal_map("v", each(*parameters)) for each in (kind, kind.__mro__[1]))
    assert torch.equal(ours(u), theirs(u))
    assert torch.equal(state, torch.get_rng_state())


def folded(self, shape=()):
    return dist.Normal.rsample(self, shape).abs()


def clipped(self, shape=()):
    return dist.Normal.rsample(self, shape).clamp(-3.5, 3.5)


PLANE = torch.zeros(2), torch.eye(2)
REFUSED = [
    (subclass(dist.Normal, rsample=folded)(0.0, 1.0), "`rsample` does not match"),
    (subclass(dist.Normal, sample=clipped)(0.0, 1.0), "`sample` does not match"),
    (patched(dist.Normal(0.0, 1.0), "sample", folded), "`sample` does not match"),
    (subclass(dist.Normal, icdf=lambda _, p: p)(0.0, 1.0), "`icdf` does not match"),
    (subclass(dist.Normal, cdf=lambda _, x: x.sigmoid())(0.0, 1.0), "`cdf` does not match"),
    (with_density(dist.Normal, lambda x: -x.abs(), sample=folded)(0.0, 1.0), "does not match"),
    (with_density(dist.Normal, lambda x: 0 * x)(0.0, 1.0), "no finite integral"),
    (with_density(dist.Gamma, lambda x: -x.log() - x)(1.0, 1.0), "no finite integral"),
    (with_density(dist.Normal, lambda x: x * torch.nan)(0.0, 1.0), "zero or NaN"),
    (with_density(dist.Normal, lambda x: (x.abs() > 1).log() - x * x)(0.0, 1.0), "between points"),
    (with_density(dist.Normal, lambda x: -((x.abs() - 20) ** 2))(0.0, 1.0), "has modes"),
    (with_density(dist.Normal, lambda x: math.log(x))(0.0, 1.0), "must take a batch"),
    (with_density(dist.MultivariateNormal, lambda x: -x.abs().sum(-1))(*PLANE), "single numbers"),
    (with_density(dist.Dirichlet, lambda x: x[..., 0])(torch.ones(3)), "single numbers"),
    (
        subclass(dist.Independent, support=constraints.independent(constraints.positive, 1))(
            dist.Normal(torch.zeros(2), 1.0), 1
        ),
        "single numbers",
    ),
]


@pytest.mark.parametrize(("prior", "message"), REFUSED)
def test_what_cannot_be_honoured_is_refused(prior, message):
    for use in (Parameters, lambda each: dgm.Simulator(lambda v: 1 * v, {"v": each})):
        with pytest.raises(dgm.ModelError, match=message):
            use(prior)


def test_a_function_initial_takes_only_harmless_subclasses():
    for initial in (
        lambda rate: Positive(rate, 1.0),
        lambda rate: dist.Independent(Positive(rate[None], 1.0), 1),
    ):
        with pytest.raises(dgm.ModelError, match=r"overrides.*Pass the distribution itself"):
            sde(initial)
    ours, theirs = (
        sde(lambda rate, kind=kind: kind(0 * rate, rate)).simulate(5, seed=0)["x"]
        for kind in (subclass(dist.Uniform, support=BOUNDS), dist.Uniform)
    )
    assert torch.equal(ours, theirs)


def test_a_decoder_may_return_only_harmless_subclasses():
    def decoded(wrap):
        return dgm.Decoder(wrap, 2).simulate(3, seed=0)

    for wrap in (
        lambda z: Positive(z, 1.0),
        lambda z: dist.Independent(Positive(z, 1.0), 1),
        lambda z: with_density(dist.Independent, torch.sum)(dist.Normal(z, 1.0), 1),
        lambda z: with_density(dist.Bernoulli, torch.neg)(logits=z),
    ):
        with pytest.raises(dgm.ModelError, match=r"overrides.*`likelihood` function"):
            decoded(wrap)
    assert "noise" in decoded(lambda z: subclass(dist.Normal, extra=1)(z, 1.0))
    summed = subclass(dist.Normal, log_prob=lambda self, x: dist.Normal.log_prob(self, x).sum(-1))
    assert "noise" in decoded(lambda z: summed(z, 1.0))
    assert "noise" not in decoded(lambda z: subclass(tuple)((z, z.exp())))


def shifted(parent, by, support, **members):
    def log_prob(self, k):
        return parent.log_prob(self, k - by)

    return subclass(parent, log_prob=log_prob, support=support, **members)


SIGNS = {
    "log_prob": lambda self, k: dist.Bernoulli.log_prob(self, (k + 1) / 2),
    "enumerate_support": lambda self, expand=True: torch.tensor([-1.0, 1.0]),
}
FROM = type(constraints.nonnegative_integer)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (shifted(dist.Poisson, 500, FROM(500))(3.0), stats.poisson(3, loc=500)),
        (shifted(dist.Poisson, -4, FROM(-4))(3.0), stats.poisson(3, loc=-4)),
        (subclass(dist.Geometric, support=FROM(2))(0.25), stats.geom(0.25, loc=1)),
        (
            shifted(dist.Categorical, 1, constraints.integer_interval(1, 5))(torch.ones(5)),
            stats.randint(1, 6),
        ),
        (
            subclass(dist.Bernoulli, **SIGNS)(0.25),
            stats.rv_discrete(values=([-1, 1], [0.75, 0.25])),
        ),
        (
            passing_on(dist.Binomial, "sample", "log_prob")(9, 0.25 * torch.ones(())),
            stats.binom(9, 0.25),
        ),
    ],
)
def test_an_integer_subclass_has_its_own_values(prior, exact):
    assert Parameters(prior)(U[:, None])[:, 0].tolist() == exact_quantiles(exact).tolist()


def test_integer_and_scipy_subclasses_that_contradict_themselves():
    late = subclass(dist.Poisson, sample=lambda self, shape: dist.Poisson.sample(self, shape) + 1)
    with pytest.raises(dgm.ModelError, match="`sample` does not match"):
        Parameters(late(3.0))
    peaked = subclass(type(stats.norm), _pdf=lambda _, x: np.exp(-abs(x)) / 2)
    with pytest.raises(dgm.ModelError, match="inherits `ppf`"):
        Parameters(peaked(name="peaked")())


def test_the_manuals_example():
    t = run("priors.md")["t"]
    assert t.min() > 0
    assert_mean(t.view(40, 100), math.sqrt(2 / math.pi))
