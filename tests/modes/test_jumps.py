"""The weights of modes against exact answers."""

import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, quietly
from runs import assert_same, with_copies

import dgm_infer as dgm
from benchmarks.problems.multimodal import CASES, mixture
from dgm_infer.modes import charts, jumps, pilot

QUICK = ("negligible mode", "narrow mode", "two roots")
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


def assert_weights(case, result):
    labels = case.labels(result)
    if 0.0 in case.weights:
        assert (labels == 1).all()
        return
    assert_mean(torch.nn.functional.one_hot(labels).double(), torch.tensor(case.weights).double())


@pytest.mark.filterwarnings("ignore:.*'t' lies .* in its prior's tail:dgm_infer.FitWarning")
@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_give_the_weights_and_no_warning(name):
    case = CASES[name]()
    result = dgm.sample(case.problem, seed=0, progress=False)
    assert_weights(case, result)
    modes, weights = result.summary().modes, sorted(filter(None, case.weights), reverse=True)
    assert [mode.weight for mode in modes] == pytest.approx(weights, abs=0.03)
    assert all(mode.stderr < 0.015 for mode in modes)


def skewed_pair(x):
    return torch.logaddexp(2 * (x + 9) - (x + 9).exp(), 1 - 2.5 * (1 + (8 * x - 32) ** 2 / 4).log())


@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.HMC(trajectory="nuts", steps=7)], ids=str)
def test_deliberately_bad_modes_leave_the_posterior_exact(sampler, monkeypatch):
    tables = jumps.common_tables

    def spoilt(modes):
        weights = modes.weights.new_tensor([0.8, 0.2])
        return tables(modes._replace(members=1.1 * modes.members, weights=weights))

    monkeypatch.setattr(jumps, "common_tables", spoilt)
    result = quietly(dgm.Density(lambda x: skewed_pair(x[..., 0]), 1), sampler, draws=300)
    assert "jump between" in result.reason
    assert_moments(result["x"][..., 0], grid_moments(skewed_pair, -25, 25))


def test_the_check_on_a_manifold_fails_without_the_charts_areas(monkeypatch):
    model = dgm.Simulator(lambda a, b: (a - 3 + (2 * b).sin()) * (a + 2), {"a": (), "b": ()})
    problem = dgm.condition(model, 0.0)
    b = torch.linspace(-8, 8, 16_001, dtype=torch.float64)
    wavy, slope = 3 - (2 * b).sin(), 5 - (2 * b).sin()
    masses = [((-(a * a + b * b) / 2).exp() / slope).sum() for a in (wavy, 0 * b - 2)]

    def check():
        result = quietly(problem, dgm.ConstrainedHMC(steps=2), chains=256, draws=100)
        assert_mean((result["a"] > 0).double(), masses[0] / sum(masses))

    check()
    monkeypatch.setattr(charts, "_log_cosine", lambda geometry, bases: 0 * bases[:, 0, 0])
    with pytest.raises(AssertionError):
        check()


def test_modes_of_a_simulator_whose_noise_is_solved_for():
    model = dgm.Simulator(lambda a, u: (a + 0.2) ** 2 + u, {"a": (), "u": 40})
    data = 2 + torch.randn(40, generator=torch.Generator().manual_seed(0))
    result = dgm.sample(dgm.condition(model, data), draws=120, seed=0, progress=False)

    def log_density(a):
        return -(a * a + (data - (a[..., None] + 0.2) ** 2).square().sum(-1)) / 2

    assert_moments(result["a"], grid_moments(log_density, -4, 4))


def test_each_problem_of_a_batch_has_its_own_modes():
    model = dgm.Decoder(lambda z: (z[:, :1] + 0.2) ** 2, 2, noise=0.1)
    data = torch.tensor([[3.0], [-0.1], [1.0]])
    result = quietly(dgm.condition(model, data, batch=True), chains=32, draws=250)
    assert [len(each) for each in result.summary().modes] == [2, 1, 2]
    for draws, y in zip(result["z"][..., 0], data[:, 0], strict=True):
        exact = grid_moments(lambda z, y=y: -z * z / 2 - 50 * ((z + 0.2) ** 2 - y) ** 2, -4, 4)
        assert_moments(draws, exact)


@pytest.fixture
def no_jump_succeeds(monkeypatch):
    monkeypatch.setattr(pilot, "GOOD_OVERLAP", 2.0)
    monkeypatch.setattr(jumps, "passes_metropolis_test", lambda ratio, rng: ratio > torch.inf)


def test_without_jumps_replicates_share_out_the_chains(no_jump_succeeds, tmp_path):
    case = mixture([0.7, 0.3], [[2.0], [-2.0]], [0.1, 0.3])
    result = dgm.sample(case.problem, draws=100, seed=0, progress=False)
    assert not case.labels(result).diff(dim=1).any()
    assert result.summary()["r_hat"].max() > 1.3  # Yet nothing warned.
    result.save(tmp_path / "result")
    mode = dgm.load(tmp_path / "result").summary().modes[0]
    assert abs(mode.weight - 0.7) < 4 * mode.stderr < 0.04


@pytest.mark.parametrize("name", ["narrow mode", "two roots"])
def test_modes_are_kept_in_checkpoints(name, tmp_path):
    def sample(path):
        return quietly(CASES[name]().problem, chains=8, draws=8, warmup=12, checkpoint=path)

    whole, copies = with_copies(sample, tmp_path, (0, 7, 15))
    assert "jump between" in whole.reason
    for copy in copies:
        assert_same(sample(copy), whole)


def test_a_model_that_raises_far_out_is_searched_nearby():
    def log_prob(x):
        if (x.abs() > 30).any():
            raise ValueError("out of range")
        return torch.logaddexp(-8 * (x + 1) ** 2, 2 - 200 * (x - 4.5) ** 2)[..., 0]

    result = quietly(dgm.Density(log_prob, 1), draws=100)
    assert_moments(result["x"][..., 0], grid_moments(lambda x: log_prob(x[..., None]), -5, 6))
