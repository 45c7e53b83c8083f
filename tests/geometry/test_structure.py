"""Independent and Markov noise: found by probing, equal to dense algebra, and never trusted."""

import numpy as np
import pytest
import torch
from exact import assert_gaussian, assert_mean, linear_posterior, manifold_of, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Uniform
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.geometry.patterns import independent_groups, markov_groups
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.jit import replay as record
from dgm_infer.targets.conditioned.manifold import Manifold

N = 18
RUN = {"chains": 128, "draws": 30, "warmup": 25}
SAMPLERS = pytest.mark.parametrize(
    "sampler", [None, dgm.ConstrainedHMC()], ids=["default", "manifold"]
)


def series(step):
    def simulate(a, e):
        state, path = 0 * e[0], []
        for shock in e:
            path.append(state := step(a, state, shock))
        return torch.stack(path)

    return simulate


def mixing(a, x, e):
    return 0.4 * (a[0] * x).sin().flip(0) + e * (1 + 0.1 * x.cos()) + 0.3 * a[1].tanh() * e.flip(0)


# The simulator, its noise's shape, the observation noise, and the expected (sequential, L, k, q).
MODELS = {
    "scalar": (lambda a, e: a[0] + (a[1] / 3).exp() * e.sinh(), (N,), 0, (False, 2, 1, 1)),
    "shuffled": (lambda a, e: a[0] * a[1] + e.flip(0).roll(5).exp(), (N,), 0, (False, 2, 1, 1)),
    "two-shocks": (lambda a, e: a[0] + e[0] * (a[1] * e[1] / 3).exp(), (2, N), 0, (False, 2, 1, 2)),
    "vector": (lambda a, e: a * e.sum(1, keepdim=True).sin() / 9 + e, (N, 2), 0, (False, 2, 2, 2)),
    "noisy": (lambda a, e: a[0] + a[1] * e.tanh(), (N,), 0.3, (False, 2, 1, 1)),
    "markov": (series(lambda a, x, e: a[0] * x.tanh() + a[1].exp() * e), (N,), 0, (True, 2, 1, 1)),
    "moving": (lambda a, e: a[0] + e[1:] + a[1].tanh() * e[:-1], (N + 1,), 0, (True, 3, 1, 1)),
    "blocks": (series(mixing), (N, 2), 0, (True, 2, 2, 2)),
}


def conditioned(name, missing=False):
    function, shape, noise, _ = MODELS[name]
    model = dgm.Simulator(function, {"a": (2,), "e": shape}).double()
    observed = model.simulate(seed=1)["x"][0]
    if missing:
        observed.view(-1)[[3, -1]] = torch.nan
    return dgm.condition(model, observed, noise=noise)


@pytest.mark.parametrize(
    ("name", "missing"), [(name, False) for name in MODELS] + [("vector", True), ("markov", True)]
)
def test_structure_is_found_and_equals_dense_algebra(name, missing):
    with derivatives_enabled():
        plan = make_plan(conditioned(name, missing), Request(dgm.ConstrainedHMC(), 1, 1, 0))
        fast, dense = (Manifold(each.target) for each in (plan, plan.without_structure()))
        found = fast.structure
        shapes = (len(found.shared), found.rows.shape[1], found.columns.shape[1])
        assert missing or (found.sequential, *shapes) == MODELS[name][3]
        rng = torch.Generator().manual_seed(0)
        position, vector = 0.7 * torch.randn(2, 3, fast.size, generator=rng, dtype=torch.float64)

        def everything(manifold):
            _, geometry, energy, gradient = manifold.point(position)
            residual, other = manifold.linearise(position + 0.02 * vector)
            moves = geometry.least_norm(residual), geometry.oblique(other, residual)
            return energy, gradient, geometry.tangent(vector), moves

        assert_close(everything(fast), everything(dense), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, e: a[0] + e + e.mean(),
        lambda a, e: a[0] + a[1] * e.relu(),
        lambda a, e: e.sort()[0] + e.sum(),
    ],
    ids=["coupled", "flat", "sorted"],
)
def test_no_structure_is_claimed_where_there_is_none(function):
    model = dgm.Simulator(function, {"a": (2,), "e": (N,)})
    assert manifold_of(dgm.condition(model, torch.ones(N))).structure is None


@given(st.integers(1, 3), st.integers(0, 3), st.booleans(), st.randoms())
def test_patterns_are_recognised_in_any_order(size, shared, sequential, random):
    time = np.arange(30 * size) // size
    own = time[:, None] >= time if sequential else time[:, None] == time
    pattern = np.hstack([np.ones((len(time), shared), bool), own])
    rows, columns = (np.array(random.sample(range(n), n)) for n in pattern.shape)
    pattern = pattern[rows][:, columns]
    if sequential:
        assert independent_groups(pattern, noisy=False) is None
        groups = markov_groups(pattern, (columns >= shared).astype(float))
    else:
        groups = independent_groups(pattern, noisy=False)
    assert sorted(columns[groups.shared]) == list(range(shared))
    assert (pattern[np.ix_(groups.rows.ravel(), groups.columns.ravel())] == own).all()


@pytest.mark.slow
@SAMPLERS
def test_a_location_and_scale_against_quadrature(sampler):
    observed = np.random.default_rng(0).logistic(1.0, 0.5, 40)
    inputs = {"m": (), "s": LogNormal(0.0, 1.0), "p": Uniform(torch.zeros(40), 1.0)}
    model = dgm.Simulator(lambda m, s, p: m + s * p.logit(), inputs)
    result = quietly(dgm.condition(model, observed), sampler, **RUN)
    m, log_s = np.meshgrid(np.linspace(-1, 3, 300), np.linspace(-2, 1, 300))
    weights = stats.logistic.pdf(observed[:, None, None], m, np.exp(log_s)).prod(0)
    weights *= stats.norm.pdf(m) * stats.norm.pdf(log_s)
    for draws, grid in ((result["m"], m), (result["s"].log(), log_s)):
        assert_mean(draws, mean := np.average(grid, weights=weights))
        assert_mean((draws - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))
    assert (result["x"] - torch.tensor(observed)).abs().max() < 1e-8


@pytest.mark.slow
@SAMPLERS
def test_a_batch_of_autoregressions_against_the_closed_form(sampler):
    model = dgm.Simulator(series(lambda a, x, e: a * x + e), {"a": (), "e": (N,)})
    observed = torch.stack(
        [
            model.fn(torch.tensor(a), torch.randn(N, generator=torch.Generator().manual_seed(0)))
            for a in (0.8, -0.4)
        ]
    ).double()
    result = quietly(dgm.condition(model, observed, batch=True), sampler, **RUN)
    for draws, x in zip(result["a"], observed.numpy(), strict=True):
        assert_gaussian(draws[..., None], *linear_posterior(x[:-1, None], x[1:], 1.0))


@pytest.mark.slow
def test_groups_with_spare_noise_against_the_closed_form():
    observed = np.linspace(-1, 3, N)
    model = dgm.Simulator(lambda m, e: m + e[0] + 2 * e[1], {"m": (1,), "e": (2, N)})
    result = quietly(dgm.condition(model, observed), **RUN)
    assert_gaussian(result["m"], *linear_posterior(np.ones((N, 1)), observed, 5**0.5))


def test_a_structure_that_fails_where_the_data_are_gives_the_right_posterior():
    """No probe has `m` over 7, where the noise starts to mix."""

    def simulate(m, e):
        return 3 * m + e + (m - 7).relu().tanh() * e.mean()

    observed = 24 + np.linspace(-1.5, 1.5, N)
    problem = dgm.condition(dgm.Simulator(simulate, {"m": (), "e": (N,)}), observed)
    assert manifold_of(problem).structure is not None
    result = quietly(problem, **RUN)
    m = np.linspace(6, 10, 4001)
    sd = (1 + np.tanh((m - 7).clip(0))) / N**0.5
    weights = stats.norm.pdf(m) * stats.norm.pdf(observed.mean(), 3 * m, sd)
    assert "Jacobians are dense" in result.reason
    assert_mean(result["m"], mean := np.average(m, weights=weights))
    assert_mean((result["m"] - mean) ** 2, np.average((m - mean) ** 2, weights=weights))


@pytest.mark.parametrize("count", [1, N], ids=["dense", "structured"])
@pytest.mark.slow
@SAMPLERS
def test_two_uneven_pieces_with_a_kink_and_a_bounded_prior(count, sampler):
    """`|a|` is near 1, and the negative piece has more noise."""

    def simulate(a, e):
        return a.abs() + 0.1 * torch.where(a < 0, 1.25, 1.0) * e

    observed = 1 + 0.1 * stats.norm.ppf((np.arange(count) + 0.5) / count)
    model = dgm.Simulator(simulate, {"a": Uniform(-1.1, 3.0), "e": (count,)})
    result = quietly(dgm.condition(model, observed), sampler, chains=1024, draws=10, warmup=15)
    a = np.linspace(-1.1, 3, 40_000)
    weights = stats.norm.pdf(observed[:, None], np.abs(a), np.where(a < 0, 0.125, 0.1)).prod(0)
    expected = np.average(a < 0, weights=weights)
    assert abs(expected - 0.5) > 0.05
    assert_mean((result["a"] < 0).double(), expected)
    assert_mean(result["a"].abs(), np.average(np.abs(a), weights=weights))


def test_groups_with_two_solutions_are_not_solved_for():
    model = dgm.Simulator(lambda m, e: m + (e - 0.5) ** 2, {"m": (), "e": (N,)})
    derivatives = manifold_of(dgm.condition(model, torch.linspace(1, 3, N))).derivatives
    assert derivatives.structure is not None
    assert not derivatives.monotone


@pytest.mark.parametrize("name", ["scalar", "markov"])
def test_structured_steps_are_replayed(name, monkeypatch):
    made, initialise = [], record.Replayed.__init__
    monkeypatch.setattr(record, "PATIENCE", 1)
    monkeypatch.setattr(record.Replayed, "__init__", lambda *a: made.append(a[0]) or initialise(*a))
    manifold, rng = manifold_of(conditioned(name)), torch.Generator().manual_seed(0)
    for position in torch.randn(2, 4, manifold.size, generator=rng, dtype=torch.float64):
        for method in (manifold.constraint, manifold.linearise, manifold.point):
            method(position)
    assert [len(each.verified) for each in made[-3:]] == [1, 1, 1]


def test_check_names_the_structure(capsys):
    dgm.check(conditioned("scalar"), dgm.ConstrainedHMC())
    assert f"independent noise in {N} groups, which share 2 inputs" in capsys.readouterr().out
