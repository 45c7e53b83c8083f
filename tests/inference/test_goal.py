"""`ess` and `seconds`, and the sizes that follow from a model's cost."""

import itertools
import re
import time
import warnings

import pytest
import runs
import torch
from exact import assert_gaussian, linear_posterior, quietly
from hypothesis import given
from hypothesis import strategies as st
from runs import DATA, MANY, MATRIX, RUNS, assert_same, linear, with_copies

import dgm_infer as dgm
from dgm_infer.adaptation.hamiltonian import MetricAdapter
from dgm_infer.inference.goal import Goal
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.smc.annealing import Budget, Deadlines


def sample(problem, sampler=None, **options):
    return dgm.sample(problem, sampler, **{"seed": 0, "progress": False} | options)


def assert_met(result, ess):
    table = result.summary()
    assert table["ess_bulk"].min() >= ess
    assert table["r_hat"].max() < 1.02


def two_modes():
    return dgm.Density(lambda x: torch.logaddexp(-50 * (x - 2) ** 2, -50 * (x + 2) ** 2).sum(-1), 1)


def test_it_stops_soon_after_the_goal_with_the_right_posterior():
    result = sample(linear(), chains=16, ess=4000)
    assert_met(result, 4000)
    assert result.summary("z", "x")["ess_bulk"].min() < 6500
    assert_gaussian(result["z"], *linear_posterior(MATRIX, DATA, 0.4))


def test_the_draws_are_those_of_a_plain_run_with_the_seed():
    result = sample(linear(), ess=500)
    chains, draws = result.inputs.shape[:2]
    assert_same(result, sample(linear(), ess=500))
    assert_same(result, sample(linear(), chains=chains, draws=draws))


@pytest.mark.parametrize(
    "name", ["nuts", "constrained", "sde", "surface", "slice", "ladder", "joint", "synthetic"]
)
def test_every_family_meets_a_goal(name):
    connected = (lambda: linear(noise=0.0), dgm.ConstrainedHMC())  # The usual one has two parts.
    problem, sampler = connected if name == "constrained" else RUNS[name]
    sampler = None if name == "sde" else sampler
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sample(problem(), sampler, chains=4, ess=150)
    assert not [each for each in caught if "goal" in str(each.message)]
    assert_met(result, 150)


def test_it_watches_only_the_variables_that_are_kept():
    result = sample(linear(), ess=500, variables="x", thin=2)
    assert list(result) == ["x"]
    assert_met(result, 500)


def test_draws_bound_it_and_the_warning_names_the_problems():
    with pytest.warns(
        dgm.ConvergenceWarning, match="Problems 0, 1, 2.*goal of 9,000.*`draws` is 90"
    ):
        result = sample(linear(MANY, batch=True), chains=16, ess=9000, draws=90)
    assert result["z"].shape[:3] == (3, 16, 90)


def test_separate_modes_end_the_run_early_with_a_warning(monkeypatch):
    monkeypatch.setattr("dgm_infer.modes.survey.MOST_WORK", 0)  # As for a costly model: no jumps.
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        result = sample(two_modes(), dgm.HMC(steps=2, step_size=0.05), chains=16, ess=1000)
    assert "far more than the bound" in str(caught[0].message)
    assert result["x"].shape[1] < 1000


def test_a_checkpoint_resumes_to_the_same_stop_and_extends_to_a_higher_goal(tmp_path):
    def run(path, ess=1500):
        return sample(linear(), chains=16, warmup=30, ess=ess, checkpoint=path)

    whole, copies = with_copies(run, tmp_path, (12, 50, 85))
    for path in [*copies, tmp_path / "whole"]:
        assert_same(run(path), whole)
    longer = run(tmp_path / "whole", 6000)
    assert_met(longer, 6000)
    assert torch.equal(longer["z"][:, : whole["z"].shape[1]], whole["z"])
    assert_same(run(tmp_path / "whole", 100), longer)


def test_the_bar_shows_the_ess_and_the_time_left(capsys):
    sample(linear(), chains=8, ess=2000, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert re.search(r"100%.*<00:00.* of 2,000, R-hat 1\.0", last)


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves on by a hundredth of a second whenever it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) / 100)


def test_seconds_are_used_and_not_passed(clock):
    result = sample(linear(), seconds=20)
    assert 15 < time.monotonic() < 21
    assert result["z"].shape[1] > 500
    assert_gaussian(result["z"], *linear_posterior(MATRIX, DATA, 0.4))


def test_too_few_seconds_give_what_there_is_and_say_so(clock):
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        result = sample(linear(noise=0.001), dgm.HMC(), seconds=0.2, ess=1000)
    text = " ".join(str(each.message) for each in caught)
    assert "cut short" in text
    assert "seconds ran out" in text
    assert result["z"].isfinite().all()
    assert time.monotonic() < 1


@pytest.mark.parametrize("name", [name for name in RUNS if name != "rejection"])
def test_every_sampler_survives_a_warm_up_that_is_cut(name):
    assert runs.run(name, seconds=1e-3).inputs.isfinite().all()


def test_ample_seconds_change_nothing():
    assert_same(sample(linear(), ess=500, seconds=3600), sample(linear(), ess=500))


@given(st.integers(1, 200), st.floats(0.1, 300))
def test_a_hurried_warm_up_ends_every_window_that_it_begins(iterations, pace):
    adapter, windows, done = MetricAdapter(None), [], 0
    while done < iterations:
        windows.append(adapter.window(done, iterations))
        done = adapter.catching_up(done + 1, pace * len(windows), iterations)
    begun = [each.number for each in windows if each.place == 0]
    assert begun == [each.number for each in windows if each.place == each.length - 1]
    assert windows[-1].later == 0


@pytest.mark.parametrize("name", ["ess", "seconds"])
@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf"), "10", True])
def test_a_bad_goal_is_refused(name, value):
    with pytest.raises(dgm.ModelError, match=f"`{name}` is .* positive"):
        sample(linear(), **{name: value})


def test_independent_draws_take_no_goal():
    with pytest.raises(dgm.ModelError, match=r"Markov chains.*`draws`"):
        sample(linear(), dgm.ABCRejection(), ess=100)


def test_costly_models_get_fewer_chains_and_particles():
    picture = dgm.pretrained("mnist-dcgan")
    costly = dgm.condition(picture, picture.simulate(1, seed=0)["x"][0], noise=0.1)
    dear, cheap = (make_plan(x, Request(goal=Goal(1000))) for x in (costly, linear()))
    assert dear.size.chains <= 16
    assert dear.target.particle_count(16) <= 64
    assert (cheap.size.chains, cheap.target.particle_count(128)) == (128, 4096)


def test_only_a_costly_population_is_halved():
    for work, last in ((200, 4096), (10**6, 32)):
        budget, count = Budget(32, work, Deadlines()), 4096
        for _ in range(60):
            count = budget.particles(count)
        assert count == last


def test_cheap_modes_keep_their_weights_under_a_goal():
    def log_prob(x):
        return torch.logaddexp(-50 * (x - 2) ** 2 + 1.0, -50 * (x + 2) ** 2).sum(-1)

    result = quietly(dgm.Density(log_prob, 1), ess=1000, draws=40)
    assert abs((result["x"] > 0).double().mean() - torch.tensor(1.0).sigmoid()) < 0.06


def test_check_estimates_the_draws_that_a_goal_takes(capsys):
    dgm.check(linear(), chains=16, ess=5000)
    line = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("Time"))
    estimated = int(line.split(" for ")[-1].split()[0].replace(",", ""))
    assert 0.5 < estimated / sample(linear(), chains=16, ess=5000)["z"].shape[1] < 2
