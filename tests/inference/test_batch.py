"""Many observations in one call: each gets its own posterior, tuning and verdict."""

import numpy as np
import pytest
import torch
from exact import CURVED, TWO_MODES, assert_gaussian, assert_mean, linear_posterior, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.transition import Phase, _staggered

BOTH = pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "chmc"])
RUN = {"chains": 128, "draws": 40, "warmup": 30}
SHORT = {"chains": 4, "draws": 10, "warmup": 10}
MATRIX = torch.randn(6, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
LINEAR = dgm.Decoder(lambda z: z @ MATRIX.T, 4)
DATA = torch.linspace(-1.5, 2, 24, dtype=torch.float64).view(6, 4).T
MASKS = (
    torch.tensor([[1, 1, 0, 0, 0, 0], [0, 0, 1, 0, 1, 0], [1, 0, 0, 1, 0, 1], [0] * 5 + [1]]) > 0
)


@pytest.mark.parametrize(
    ("sampler", "noise", "masks"),
    [
        (dgm.HMC(), [0.05, 0.3, 1.0, 0.1], MASKS),
        (dgm.HMC(), [0.05, 0.3, 1.0, 0.1], ~MASKS),
        (dgm.ConstrainedHMC(), [1e-5, 0.3, 1.0, 1e-4], MASKS),
        (dgm.ConstrainedHMC(), [0.05, 0.3, 1.0, 0.1], ~MASKS),
        (None, [0.0, 0.0, 0.0, 0.5], MASKS),
    ],
    ids=["hmc-few", "hmc-many", "chmc-few", "chmc-many", "exact"],
)
def test_each_mask_and_noise_gets_its_closed_form(sampler, noise, masks):
    problem = dgm.condition(LINEAR, DATA, mask=masks, noise=noise, batch=True)
    result = quietly(problem, sampler, **RUN)
    for k, mask in enumerate(masks):
        exact = linear_posterior(MATRIX[mask].numpy(), DATA[k, mask].numpy(), noise[k])
        assert_gaussian(result["z"][k], *exact)
        assert (result.completed()[k][..., mask] == DATA[k, mask]).all()


@pytest.mark.parametrize(
    ("sampler", "noise"), [(dgm.HMC(), 0.2), (None, 0.0)], ids=["hmc", "exact"]
)
def test_curved_posteriors_against_quadrature(sampler, noise):
    observed = [-1.0, 1.0, 2.0]
    problem = dgm.condition(dgm.Decoder(CURVED.decode, 2), observed, noise=noise, batch=True)
    result = quietly(problem, sampler, chains=256, draws=40, warmup=30)
    for k, value in enumerate(observed):
        CURVED._replace(observed=value).check(result.problem(k), noise)


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        ("bernoulli", lambda y, x: stats.bernoulli.pmf(y, special.expit(x)).prod(1)),
        (lambda x, y: -(x - y).square().mean(), lambda y, x: np.exp(-((x - y) ** 2).mean(1))),
    ],
    ids=["bernoulli", "function"],
)
def test_other_likelihoods_see_only_known_entries(likelihood, density):
    slopes = np.array([1.0, 2.0, -1.0])
    data = np.array([[1, 1, 0], [np.nan, 0, np.nan], [0, np.nan, 1], [1, np.nan, np.nan]])
    decoder = dgm.Decoder(lambda z: z * torch.tensor(slopes), 1)
    result = quietly(dgm.condition(decoder, data, likelihood=likelihood, batch=True), **RUN)
    z = np.linspace(-8, 8, 20_001)
    for draws, row in zip(result["z"], data, strict=True):
        known = ~np.isnan(row)
        weights = stats.norm.pdf(z) * density(row[known], z[:, None] * slopes[known])
        assert_mean(draws, np.average(z, weights=weights))


def test_each_problem_is_tuned_and_judged_alone(monkeypatch):
    monkeypatch.setattr("dgm_infer.modes.redraws.MOST_REDRAWS", 0)  # They would cross the modes.
    decoder = dgm.Decoder(TWO_MODES.decode, 2)
    problem = dgm.condition(decoder, [1.5, 1.5, 1.5], noise=[9.0, 0.05, 9.0], batch=True)
    sides = torch.tensor([[1.5, 0.0], [-0.9, 0.0]]).repeat(16, 1)  # With `init` nothing jumps.
    with pytest.warns(dgm.ConvergenceWarning, match="^Problem 1: The chains disagree"):
        result = dgm.sample(problem, chains=32, draws=200, init=sides, seed=0, progress=False)
    steps, table = result.stats["n_steps"].amax((1, 2)), result.summary()
    assert steps[1] > 2 * steps[0]
    assert ((result.stats["acceptance_rate"].mean((1, 2)) - 0.87).abs() < 0.08).all()
    assert (table["r_hat"].amax(1) > 1.05).tolist() == [False, True, False]
    assert_close(table["mean"][2], result.problem(2).summary()["mean"])
    assert "problem 1, z[" in str(table)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=12))
def test_staggered_problems_end_where_they_would_alone(steps):
    rng, count = torch.Generator().manual_seed(0), len(steps)
    position, momentum, size = torch.rand(3, 2 * count, 1, generator=rng)
    centres, scale = torch.rand(2, count, 1, generator=rng)

    def energy(inputs, centre):
        return (inputs.view(len(centre), -1) - centre).pow(4).flatten()

    def end(integrate, problems):
        rows = slice(2 * problems.start, 2 * problems.stop)
        dynamics = Leapfrog.of(energy, (centres[problems],), scale[problems], chunk=5)
        start = Phase(
            dynamics.point(position[rows]), momentum[rows], torch.zeros_like(size[rows, 0])
        )
        return integrate(dynamics, start, size[rows] / 4, steps[problems], None).point.position

    def in_step(integrator, phase, size, steps, observer):
        return integrator.step(phase, size, steps[0]) if steps[0] else phase

    alone = [end(in_step, slice(k, k + 1)) for k in range(count)]
    assert_close(end(_staggered, slice(0, count)), torch.cat(alone))


def test_an_impossible_observation_spoils_no_other():
    ring = dgm.Simulator(lambda u: u.square().sum(), {"u": 2})
    problem = dgm.condition(ring, [1.0, -1.0, 4.0, np.nan, np.inf], batch=True)
    with pytest.warns(dgm.ConvergenceWarning, match="Problems 1, 3, 4.*cannot produce"):
        result = dgm.sample(problem, chains=64, draws=100, seed=0, progress=False)
    assert list(result.refused) == [1, 3, 4]
    assert "Nothing is observed" in result.refused[3]
    assert result["u"][[1, 3, 4]].isnan().all()
    assert result.summary()["r_hat"].isnan().all(1).tolist() == [False, True, False, True, True]
    for index, square in ((0, 1.0), (2, 4.0)):
        assert (result["x"][index] - square).abs().max() < 1e-8
        assert_mean(result["u"][index] ** 2, square / 2)
    with pytest.raises(dgm.ModelError, match=r"Problem 1 was not sampled.*cannot produce"):
        result.problem(1)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(lambda row: 1e4 * row, "Scale it"), (lambda row: row * torch.nan, "Nothing is observed")],
)
def test_bad_data_is_reported_by_index(spoil, reason, capsys):
    data = torch.stack([DATA[0], spoil(DATA[1]), DATA[2]])
    problem = dgm.condition(LINEAR, data, noise=0.5, batch=True)
    result = quietly(problem, **RUN)
    dgm.check(problem)
    assert reason in capsys.readouterr().out.split("Problem 1:")[1]
    assert list(result.refused) == [1]
    assert result.completed()[1].isnan().all()
    assert_gaussian(result["z"][2], *linear_posterior(MATRIX.numpy(), DATA[2].numpy(), 0.5))


def test_absurd_data_in_the_first_problem_spoils_no_other():
    model = dgm.Simulator(lambda u: u.sum().tanh(), {"u": 2})
    result = quietly(dgm.condition(model, [1e20, 0.5], batch=True), **SHORT)
    assert list(result.refused) == [0]
    assert (result["x"][1] - 0.5).abs().max() < 1e-8


def test_a_likelihood_that_is_zero_everywhere_spoils_no_other():
    def likelihood(x, y):
        return torch.where(y > 0, -((x - y) ** 2) / 2, -torch.inf)

    problem = dgm.condition(
        dgm.Decoder(lambda z: z, 1), [-1.0, 2.0], likelihood=likelihood, batch=True
    )
    result = quietly(problem, **RUN)
    assert "likelihood is zero" in result.refused[0]
    assert_mean(result["z"][1], 1.0)


@BOTH
@pytest.mark.parametrize("count", [1, 3])
def test_shapes_and_restarts(sampler, count):
    problem = dgm.condition(LINEAR, list(DATA[:count]), mask=MASKS[0], noise=0.3, batch=True)
    result = quietly(problem, sampler, **SHORT)
    with torch.device("meta"):
        again = quietly(problem, sampler, init=result.inputs[:, :, -1], **SHORT)
        assert again.summary()["mean"].shape == (count, 4)
    assert again["z"].shape == (count, 4, 10, 4)
    assert again.completed().shape == (count, 4, 10, 6)
    assert {value.shape for value in again.stats.values()} == {(count, 4, 10)}
    assert again.failures["diverging"].shape == (count, 4)
    assert_close(again.problem(count - 1).completed(), again.completed()[-1])


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (1.0, {}, "leading axis"),
        (DATA, {"mask": MASKS[:3]}, "that of one problem"),
        (DATA, {"noise": -1.0}, "No problem of the batch.*Problem 0.*negative"),
        (torch.zeros(6, 6), {"noise": torch.ones(6)}, r"one for all.*noise\[None\]"),
        (DATA, {"batch": False}, "pass `batch=True`"),
    ],
)
def test_bad_batches(observed, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.condition(LINEAR, observed, **{"batch": True, "noise": 0.1} | options)
