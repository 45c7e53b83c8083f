"""Every sampler without gradients, against exact answers."""

import gaussian_latent
import numpy as np
import pytest
import torch
from exact import CURVED, TWO_MODES, assert_gaussian, assert_mean, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Beta, Uniform

import dgm_infer as dgm
from dgm_infer.mcmc.gradient_free import slice as slices
from dgm_infer.mcmc.gradient_free.sweep import BatchedLikelihood, ChainState

CHAINS = {
    "walk": dgm.RandomWalk(),
    "fixed-walk": dgm.RandomWalk(step_size=0.6),
    "independence": dgm.Independence(),
    "elliptical": dgm.EllipticalSlice(),
    "linear": dgm.LinearSlice(),
    "step-out": dgm.LinearSlice(width=0.5, step_out=4),
    "reflective": dgm.LinearSlice(reflective=True),
    "abc-mcmc": dgm.PseudoMarginal("a"),
    "alternating": dgm.Blocks(),
    "mixed": dgm.Blocks({"a": dgm.LinearSlice(), ...: dgm.Independence()}),
}
POOLS = {"rejection": dgm.ABCRejection(), "importance": dgm.ABCImportance()}
EVERY = CHAINS | POOLS
RUN = {"chains": 256, "draws": 100, "warmup": 100}


def curved(a, b):
    return {"x": CURVED.slope(a) * b + CURVED.shift(a), "z": torch.stack([a, b])}


MODEL = dgm.Simulator(curved, {"a": (), "b": ()})


def from_one_point(name):
    """So that the sampler, not the start, must find the posterior."""
    return RUN | ({"init": [0.0, 1.0]} if name in CHAINS else {})


@pytest.mark.parametrize("name", [*EVERY, "hmc-block"])
def test_the_gaussian_kernel_against_quadrature(name):
    sampler = EVERY.get(name, dgm.Blocks({"a": dgm.HMC(steps=3), "b": dgm.EllipticalSlice()}))
    problem = dgm.condition(MODEL, CURVED.observed, noise=0.5)
    CURVED.check(quietly(problem, sampler, **from_one_point(name)), 0.5)


@pytest.mark.parametrize("name", EVERY)
def test_the_ball_against_quadrature(name):
    problem = dgm.condition(MODEL, 1.0, noise=0.6, likelihood="ball")
    result = quietly(problem, EVERY[name], **from_one_point(name))
    a = np.linspace(-8, 8, 20_001)
    inside = np.diff(stats.norm.cdf([[0.4], [1.6]], a**2 / 2, np.exp(a / 2)), axis=0)[0]
    weights = stats.norm.pdf(a) * inside
    assert_mean(result["a"], np.average(a, weights=weights))
    assert_mean(result["a"] ** 2, np.average(a**2, weights=weights))
    assert (result["x"] - 1).abs().max() <= 0.6 + 1e-6


def test_the_ball_is_euclidean():
    problem = dgm.condition(dgm.Decoder(lambda z: z, 3), [0.0] * 3, noise=0.5, likelihood="ball")
    result = quietly(problem, **RUN)
    assert type(result.sampler) is dgm.Blocks
    assert_mean(result["z"].square().sum(-1), stats.chi2(3).expect(ub=0.25, conditional=True))


@pytest.mark.parametrize("name", gaussian_latent.SAMPLERS)
def test_an_unbiased_estimator_gives_the_exact_posterior(name):
    observed = gaussian_latent.data(size=2, groups=4).double()
    mean, sd = gaussian_latent.closed_form(observed)
    sampler = gaussian_latent.SAMPLERS[name]
    result = quietly(gaussian_latent.problem(observed, 2), sampler, init=[0.0] * 18, **RUN)
    assert_gaussian(result["theta"], mean.numpy(), sd**2 * np.eye(2))


@pytest.mark.parametrize("sampler", [None, dgm.ABCRejection(), dgm.PseudoMarginal()], ids=str)
def test_a_discrete_simulator_gives_the_conjugate_posterior(sampler):
    inputs = {"p": Beta(2.0, 2.0), "u": Uniform(torch.zeros(20), 1.0)}
    coins = dgm.Simulator(lambda p, u: (u < p).sum(), inputs)
    result = quietly(dgm.condition(coins, 15, noise=0.5, likelihood="ball"), sampler, **RUN)
    assert (result["x"] == 15).all()
    assert_mean(torch.stack([result["p"], result["p"] ** 2], -1), [17 / 24, 17 * 18 / 24 / 25])
    gaussian = quietly(dgm.condition(coins, 15, noise=0.5), chains=4, draws=2, warmup=0)
    assert "no usable gradient" in gaussian.reason


def test_separate_modes_start_at_their_weights():
    result = quietly(TWO_MODES.problem(0.05), dgm.RandomWalk(), chains=512, draws=40, warmup=40)
    TWO_MODES.check(result, 0.05)


@pytest.mark.parametrize("name", ["alternating", "linear", "abc-mcmc", "rejection"])
def test_a_batch_with_an_impossible_problem(name):
    model = dgm.Simulator(lambda a, b: a.tanh() + 0 * b, {"a": (), "b": ()})
    problem = dgm.condition(model, [0.5, 3.0, -0.2], noise=0.2, likelihood="ball", batch=True)
    sampler = dgm.ABCRejection(budget=200_000) if name == "rejection" else EVERY[name]
    with torch.device("meta"):
        result = quietly(problem, sampler, chains=128, draws=50, warmup=30)
    assert list(result.refused) == [1]
    assert "nearest distances were 2" in result.refused[1]
    for index, centre in ((0, 0.5), (2, -0.2)):
        exact = stats.truncnorm(*np.arctanh([centre - 0.2, centre + 0.2]))
        assert_mean(result["a"][index], exact.mean())


@pytest.mark.parametrize(
    "sampler", [dgm.ABCRejection(budget=5000), dgm.ABCImportance(budget=5000), None]
)
def test_a_tolerance_that_accepts_nothing_ends_and_says_how_near_it_came(sampler):
    ring = dgm.Simulator(lambda u: u.square().sum(), {"u": (2,)})
    problem = dgm.condition(ring, -3.0, noise=0.1, likelihood="ball")
    budget = "" if sampler is None else "5,000 simulations gave 0.*"
    with pytest.raises(
        dgm.ModelError, match=rf"{budget}tolerance 0.1: the nearest distances were 3"
    ):
        quietly(problem, sampler)


@pytest.mark.parametrize("kind", [dgm.ABCRejection, dgm.ABCImportance])
def test_a_spent_budget_returns_what_it_found(kind):
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        result = dgm.sample(CURVED.problem(0.05), kind(budget=3000), seed=0, progress=False)
    assert "3,000 simulations gave" in str(caught[0].message)
    assert 30 < result.summary()["ess_bulk"].min() < 400


@given(st.sampled_from([slices.elliptical, slices.linear]), st.sampled_from([1, 200]))
def test_slices_stop_working_on_chains_that_are_done(update, free_rows):
    """One chain in 64 has a narrow slice, and one has none at all."""
    rows, widths = [], torch.tensor([[-1.0], [1e-4]] + [[1e3]] * 62)

    def evaluate(position, tables):
        rows.append(len(position))
        neg_log_likelihood = torch.where(position.abs() < tables[0], 0.0, torch.inf)[:, 0]
        return ChainState(position, neg_log_likelihood, position[:, :0])

    start = ChainState(torch.zeros(64, 1), torch.zeros(64), torch.zeros(64, 0))
    settings = torch.tensor([0]), torch.ones(64, 1), torch.ones(1, 1)
    target, rng = (
        BatchedLikelihood(evaluate, (widths,), free_rows),
        torch.Generator().manual_seed(0),
    )
    end, rate = update(target, start, *settings, rng)
    assert (end.position[0], rate[0]) == (0, 0)
    assert (end.position[1:] != 0).all()
    assert abs(end.position[1]) < 1e-4
    assert sum(rows) < 3 * slices.MAX_TRIES + 2 * free_rows


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (lambda: dgm.Blocks({"c": dgm.RandomWalk()}), {}, "no input 'c'.*'a', 'b'"),
        (lambda: dgm.Blocks({"a": dgm.RandomWalk()}), {}, r"would move 'b'.*`\.\.\.`"),
        (lambda: dgm.Blocks({"a": dgm.ConstrainedHMC()}), {}, "takes a dict from names"),
        (lambda: dgm.Blocks({3: dgm.RandomWalk()}), {}, "does not name inputs"),
        (lambda: dgm.PseudoMarginal("c"), {}, "no input 'c'"),
        (lambda: dgm.LinearSlice(width=0), {}, "positive number"),
        (lambda: dgm.ABCRejection(budget=0), {}, "at least 1"),
        (dgm.EllipticalSlice, {"noise": 0}, "EllipticalSlice needs positive noise"),
        (dgm.HMC, {"likelihood": "ball"}, "ball has no gradient"),
        (dgm.Blocks, {"likelihood": "ball", "noise": None}, "positive radius"),
        (dgm.ABCRejection, {"likelihood": torch.sub, "noise": None}, "Use `ABCImportance"),
    ],
)
def test_bad_settings(sampler, options, message):
    with pytest.raises(dgm.ModelError, match=message):
        quietly(dgm.condition(MODEL, 1.0, **{"noise": 0.5} | options), sampler())


@pytest.mark.parametrize("name", ["alternating", "rejection"])
def test_check(name, capsys):
    dgm.check(dgm.condition(MODEL, 1.0, noise=0.5, likelihood="ball"), EVERY[name])
    assert f"{type(EVERY[name]).__name__}, because" in capsys.readouterr().out
