"""Outputs that are distributions, several outputs at once, censored values and inequalities."""

import copy

import numpy as np
import pytest
import torch
from exact import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    grid_moments,
    linear_posterior,
    loudly,
    quietly,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as D
from torch.special import log_ndtr

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan

T, NAN = torch.tensor, float("nan")
ONE = {"a": ()}
SIZES = T([5.0, 9, 20])
PAIR = T([[1.0, 0.5], [0.5, 2.0]])


def two(a):
    return torch.stack([a, -a], dim=-1).expand(3, 2)


OUTPUTS = {
    "Poisson": lambda a: D.Poisson(a.exp() * SIZES),
    "binomial": lambda a: D.Binomial(SIZES, logits=a),
    "negative binomial": lambda a: D.NegativeBinomial(a.exp() * SIZES, 0.4),
    "Bernoulli": lambda a: D.Bernoulli(logits=a * SIZES),
    "geometric": lambda a: D.Geometric(a.sigmoid().expand(3)),
    "categorical": lambda a: D.Categorical(logits=two(a)),
    "one hot": lambda a: D.OneHotCategorical(logits=two(a)),
    "multinomial": lambda a: D.Multinomial(7, logits=two(a)),
    "normal": lambda a: D.Independent(D.Normal(a, SIZES), 1),
    "log normal": lambda a: D.LogNormal(a, SIZES / 10),
    "Student": lambda a: D.StudentT(2 + a.exp(), a, SIZES),
    "Cauchy": lambda a: D.Cauchy(a, SIZES),
    "Laplace": lambda a: D.Laplace(a, SIZES),
    "exponential": lambda a: D.Exponential(a.exp() * SIZES),
    "gamma": lambda a: D.Gamma(a.exp() * SIZES, 2.0),
    "beta": lambda a: D.Beta(a.exp() * SIZES, 2.0),
    "Weibull": lambda a: D.Weibull(SIZES, a.exp()),
    "uniform": lambda a: D.Uniform(-SIZES, 30 + a.exp()),
    "von Mises": lambda a: D.VonMises(a, SIZES),
    "Dirichlet": lambda a: D.Dirichlet(3 * two(a).exp()),
    "multivariate": lambda a: D.MultivariateNormal(two(a), PAIR),
    "mixture": lambda a: D.MixtureSameFamily(
        D.Categorical(torch.ones(3, 2)), D.Normal(two(a), 1.0)
    ),
}


def target_of(problem):
    return make_plan(problem, Request(dgm.Blocks())).target


@pytest.mark.filterwarnings("error:.*one draw at a time", "error:There is a performance drop")
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_distribution_is_drawn_from_and_is_its_own_likelihood(name):
    output, state = OUTPUTS[name], torch.get_rng_state()
    model = dgm.Simulator(output, {"a": D.Normal(0.3, 1e-6)})
    draws = model.simulate(2000, seed=0)["x"]
    assert torch.equal(draws, model.simulate(2000, seed=0)["x"])
    assert torch.equal(state, torch.get_rng_state())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        expected = output(T(0.3)).sample((2000,))
    firsts = (each.reshape(2000, -1)[:, -1] for each in (draws, expected))
    assert stats.ks_2samp(*firsts).pvalue > 1e-4
    data = draws[:2].float().clone()
    data[0, 1] = data[1, 2] = NAN
    points = T([[-0.4], [0.2], [0.7], [0.1]], dtype=torch.float64)

    def wanted(a, index):
        each = output(a[0].float())
        each = each.base_dist if isinstance(each, D.Independent) else each
        return -each.log_prob(draws[index])[[0, 2 - index]].sum()

    model = dgm.Simulator(output, ONE)
    for problem, indices in (
        (dgm.condition(model, data[0]), [0, 0, 0, 0]),
        (dgm.condition(model, data, batch=True), [0, 0, 1, 1]),
    ):
        found = target_of(problem).neg_log_likelihood(points).float()
        expected = torch.stack([wanted(*pair) for pair in zip(points, indices, strict=True)])
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def counts_model():
    return dgm.Simulator(lambda rate: D.Poisson(rate.expand(4)), {"rate": D.Gamma(2.0, 1.0)})


def test_poisson_counts_with_a_gap_their_prediction_and_their_evidence():
    problem = dgm.condition(counts_model(), [3, NAN, 5, 2])
    result = loudly(problem)
    assert type(result.sampler) is dgm.HMC
    assert_moments(result["rate"], [3.0, 9.75])
    completed = result.completed()
    assert (completed[..., [0, 2, 3]] == T([3, 5, 2])).all()
    assert_moments(completed[..., 1], [3.0, 12.75])
    found = dgm.evidence(problem, dgm.AIS(), seed=0, progress=False)
    exact = np.log(
        stats.nbinom(2, 1 / 4).pmf(10) * stats.multinomial(10, [1 / 3] * 3).pmf([3, 5, 2])
    )
    assert abs(found.log_z - exact) < 4 * found.stderr < 0.2


def test_check_compares_the_gradient_of_a_log_density(capsys):
    def simulate(a):
        return {"x": D.Poisson((a + a.detach()).exp().expand(2))}

    dgm.check(dgm.condition(dgm.Simulator(simulate, ONE), [1, 2]), chains=4, draws=10, warmup=10)
    assert "DISAGREES" in capsys.readouterr().out


def test_a_decoders_bernoulli_needs_no_likelihood():
    problem = dgm.condition(dgm.Decoder(lambda z: D.Bernoulli(logits=z), 2), [0.0, 1.0])
    assert problem.likelihood == "bernoulli"


def test_a_batch_of_counts_refuses_only_the_impossible_one():
    data = [[3, NAN, 5, 2], [1, 2.5, 0, 0], [0, 0, NAN, NAN]]
    with pytest.warns(dgm.ConvergenceWarning, match=r"such as 2.5, lie outside what a Poisson"):
        result = loudly(dgm.condition(counts_model(), data, batch=True))
    assert_mean(result["rate"][0], 3.0)
    assert_mean(result["rate"][2], 2 / 3)


def test_a_decoder_that_returns_counts():
    decoder = dgm.Decoder(lambda z: D.Poisson(z.exp() * SIZES), 1)
    result = loudly(dgm.condition(decoder, [7, NAN, 33]))
    expected = grid_moments(lambda z: 40 * z - 25 * z.exp() - z * z / 2, -3, 3)
    assert_moments(result["z"][..., 0], expected)
    assert (result["x"] % 1 == 0).all()


MATRIX = np.array([[1.0, 0.5, 0.0, 0.2], [0.0, 1.0, -1.0, 0.0], [0.3, 0.0, 1.0, 1.0]])


def linear_model():
    rows = T(MATRIX).float()
    return dgm.Simulator(lambda u: {"p": rows[:2] @ u, "q": rows[2] @ u}, {"u": 4})


@pytest.mark.parametrize("noise", [0.7, 0.0])
def test_two_outputs(noise, tmp_path):
    observed = {"p": [1.0, NAN], "q": -0.5}
    result = loudly(dgm.condition(linear_model(), observed, noise={"p": 0.3, "q": noise}))
    assert type(result.sampler) is (dgm.HMC if noise else dgm.ConstrainedHMC)
    assert_gaussian(result["u"], *linear_posterior(MATRIX[::2], np.array([1, -0.5]), [0.3, noise]))
    result.save(tmp_path / "result")
    for each in (result, dgm.load(tmp_path / "result"), copy.deepcopy(result)):
        completed = each.completed()
        assert (completed["p"][..., 0] == 1).all()
        assert (completed["q"] == -0.5).all()
        assert torch.equal(completed["p"][..., 1], result["p"][..., 1])
    assert set(result.to_arviz().observed_data) == {"p", "q"}
    assert result.fit.ok
    assert "p" not in str(result.summary()).split("\n", 2)[2]


def test_an_exact_output_beside_a_distribution():
    def simulate(a, e):
        return {"level": a + e * (a / 3).exp(), "count": D.Poisson(4 * a.exp())}

    model = dgm.Simulator(simulate, {"a": (), "e": ()})
    result = loudly(dgm.condition(model, {"level": 1.0, "count": 2}))
    assert (result["level"] - 1).abs().max() < 1e-8

    def log_density(a):
        return D.Normal(a, (a / 3).exp()).log_prob(T(1.0)) + 2 * a - 4 * a.exp() - a * a / 2

    assert_moments(result["a"], grid_moments(log_density, -5, 4))


@given(st.lists(st.booleans(), min_size=4, max_size=4), st.floats(-1, 1))
def test_every_kind_of_part_adds_its_own_energy(is_known, a):
    def simulate(a):
        return {"p": a * SIZES, "q": a.expand(2), "r": a + 1, "s": a + 0, "t": D.Poisson(a.exp())}

    mask = T([[True, *is_known[:2]], [*is_known[2:], True]])
    problem = dgm.condition(
        dgm.Simulator(simulate, ONE),
        {"p": torch.ones(2, 3), "q": [[0, 1], [NAN, 1]], "r": [0.5, 2], "s": [1, 2], "t": [3, 0]},
        mask={"p": mask},
        operator={"s": torch.exp},
        noise={"p": 2.0, "r": T([0.5, 0.7]), "s": D.LogNormal(0.0, 1.0)},
        likelihood={"q": "bernoulli", "r": lambda p, o, s: -(p - o).abs() / s},
        batch=True,
    )
    a, scale = T(a, dtype=torch.float64), np.exp(0.4)
    expected = (mask * (a * SIZES.double() - 1) ** 2).sum(1) / 8
    expected += T([2, 1]) * (1 + a.exp()).log() - a
    expected += (a + 1 - T([0.5, 2])).abs() / T([0.5, 0.7])
    expected += (a.exp() - T([1, 2])) ** 2 / (2 * scale**2) + 0.4
    expected -= D.Poisson(a.exp()).log_prob(T([3.0, 0.0]))
    found = target_of(problem).neg_log_likelihood(T([[a, 0.4]] * 2, dtype=torch.float64))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_a_student_likelihood_with_an_inferred_scale():
    data = T([1.0, 1.4, 0.2, 6.0]).double()
    model = dgm.Simulator(lambda a, s: a.expand(4), ONE | {"s": D.HalfNormal(1.0)})
    problem = dgm.condition(
        model, data, noise="s", likelihood=lambda p, o, s: D.StudentT(3.0, p, s).log_prob(o)
    )
    result = loudly(problem)
    grid = torch.cartesian_prod(torch.linspace(-5, 6, 500), torch.linspace(1e-3, 6, 500)).double()
    terms = D.StudentT(3.0, grid[:, :1], grid[:, 1:]).log_prob(data).sum(1)
    weights = (terms - grid.square().sum(1) / 2).softmax(0)
    assert_mean(torch.stack([result["a"], result["s"]], dim=-1), weights @ grid)


@pytest.mark.parametrize("data", [[0.3], [0.3, -0.5, 0.3, 0.1, 0.3]], ids=len)
def test_exact_data_at_a_limit_are_censored(data):
    model = dgm.Simulator(lambda a, e: (a + e).clamp(max=0.3), ONE | {"e": len(data)})
    result = quietly(dgm.condition(model, data), draws=150)
    assert "positive chance" in result.reason
    assert (result["x"] - T(data)).abs().max() < 1e-6

    def log_density(a):
        return sum(log_ndtr(a - y) if y == 0.3 else -((a - y) ** 2) / 2 for y in data) - a * a / 2

    assert_moments(result["a"], grid_moments(log_density, -6, 6))


def test_an_output_that_only_rounds_to_its_limit_has_no_atom():
    model = dgm.Simulator(lambda a, e: (10 * a + e).sigmoid(), ONE | {"e": ()})
    assert dgm.condition(model, 1.0).observations[0].exact_count == 1


def test_censoring_by_log_ndtr_is_fused():
    def likelihood(p, o):
        return torch.where(o >= 1, log_ndtr(p - 1), -((p - o) ** 2) / 2)

    model = dgm.Simulator(lambda a: a.expand(3), ONE)
    result = loudly(dgm.condition(model, [1.0, 0.2, 1.0], likelihood=likelihood))
    assert "ran without" not in result.reason
    expected = grid_moments(lambda a: 2 * log_ndtr(a - 1) - ((a - 0.2) ** 2 + a * a) / 2, -6, 6)
    assert_moments(result["a"], expected)


@pytest.mark.parametrize("limit", [6.0, 14.0])
def test_a_rare_inequality(limit):
    model = dgm.Simulator(lambda a, e: a + e, ONE | {"e": ()})
    result = quietly(dgm.condition(model, limit, likelihood=torch.gt), draws=500)
    assert_moments(result["a"], grid_moments(lambda a: log_ndtr(a - limit) - a * a / 2, -2, 14))


def test_many_inequalities_that_no_prior_draw_meets():
    signs = T([1.0, -1.0, 1.0] * 8)
    model = dgm.Simulator(lambda a, e: signs * (a + e), ONE | {"e": 24})
    problem = dgm.condition(model, torch.zeros(24), likelihood=torch.gt)
    result = quietly(problem, dgm.EllipticalSlice(), draws=1000, warmup=500)
    expected = grid_moments(lambda a: 16 * log_ndtr(a) + 8 * log_ndtr(-a) - a * a / 2, -3, 3)
    assert_moments(result["a"], expected)


def test_a_checkpoint_knows_the_data_of_every_output(tmp_path):
    def run(q):
        problem = dgm.condition(linear_model(), {"p": [1.0, 0.0], "q": q}, noise=0.5)
        return quietly(problem, chains=4, draws=5, warmup=5, checkpoint=tmp_path / "run")

    run(0.0)
    with pytest.raises(dgm.ModelError, match="other data"):
        run(1.0)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({}, {}, "at least one output"),
        ({"z": 1.0}, {}, "For the output 'z'.*no such variable"),
        ({"p": [1, 2]}, {"noise": {"q": 1.0}}, "entry for 'q', which is not in `observed`"),
        ([1, 2], {"output": "p", "noise": {"p": 1.0}}, "`noise` is a dict, but `observed` is not"),
        ({"p": [1, 2, 3], "q": 0}, {"noise": 1.0}, "For the output 'p'.*has shape"),
        ({"p": [1, 2], "q": 0}, {"noise": 1.0, "likelihood": "ball"}, "lone output"),
        ({"p": [[1, 2]], "q": [0, 1]}, {"batch": True}, "same number of problems"),
        ({"q": 0}, {"noise": 1.0, "likelihood": lambda p, o: p}, "three arguments"),
        ({"q": 0}, {"likelihood": lambda p, o, s: p}, "Pass `noise`"),
        ({"q": 0}, {"noise": 1.0, "likelihood": lambda p, o, s: p[5]}, "likelihood failed"),
    ],
)
def test_refusals(observed, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.condition(linear_model(), observed, **options)


def test_refusals_for_a_distribution():
    with pytest.raises(dgm.ModelError, match="is a Poisson, whose `log_prob`"):
        dgm.condition(counts_model(), [1, 2, 3, 4], noise=1.0)
    with pytest.raises(dgm.ModelError, match=r"such as -1.0, lie outside"):
        dgm.condition(counts_model(), [1, 2, 3, -1])
    with pytest.raises(dgm.ModelError, match="Only a part of a draw"):
        dgm.condition(dgm.Simulator(OUTPUTS["multivariate"], ONE), [[1, NAN], [0, 0], [0, 0]])
