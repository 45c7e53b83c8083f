"""A black box with a narrow kernel or with failures is sampled rightly, or warns of the cause."""

import shutil
import warnings

import numpy as np
import pytest
import torch
from black_box_cases import EASY, FAILING, NARROW, Case, first, positive
from exact import assert_mean, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import assert_same
from scipy import stats
from torch.distributions import Normal, Uniform

import dgm_infer as dgm
from dgm_infer.results.checkpoints import file as checkpoint
from dgm_infer.results.checkpoints.file import Checkpoint
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

CASES = EASY | NARROW | FAILING
SAMPLERS = {
    "default": dgm.HamiltonianABC(),
    "sgld": dgm.HamiltonianABC(dynamics="sgld", gradient="spsa", perturbations=2),
    "sgnht": dgm.HamiltonianABC(dynamics="sgnht"),
    "kernel": dgm.HamiltonianABC(likelihood="kernel"),
    "fresh": dgm.HamiltonianABC(persistent=False),
    "walk": dgm.SyntheticMCMC(),
    "kernel walk": dgm.SyntheticMCMC(likelihood="kernel"),
    "pseudo-marginal": dgm.SyntheticMCMC(persistent=False),
    "marginal": dgm.SyntheticMCMC(marginal=True),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def warned(problem, sampler=None, **options):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = dgm.sample(problem, sampler, **{"seed": 0, "progress": False} | options)
    return result, " ".join(str(each.message) for each in caught)


def assert_moments(draws, mean, sd):
    standard = (draws - torch.as_tensor(mean)) / torch.as_tensor(sd)
    assert_mean(standard, 0.0)
    assert_mean(standard**2, 1.0)


@pytest.mark.parametrize(
    ("name", "sampler", "replicates"),
    [
        ("linear", "default", 1),
        ("piled", "default", 1),
        ("by chance", "walk", 3),
        slow("curved", "walk", 1),
        slow("two modes", "pseudo-marginal", 1),
        slow("two by two", "kernel walk", 3),
        slow("one of two", "sgnht", 1),
        slow("ridge", "walk", 1),
        slow("narrow too", "sgld", 1),
        slow("hole", "sgnht", 1),
        slow("disc", "sgld", 1),
        slow("disc", "fresh", 1),
        slow("by chance", "kernel", 3),
    ],
)
def test_the_posterior_is_that_of_quadrature(name, sampler, replicates):
    case, sampler = CASES[name], SAMPLERS[sampler]
    draws = 100 if name in ("linear", "curved") else 400
    result = quietly(case.problem(replicates), sampler, chains=24, draws=draws, warmup=60)
    assert_moments(
        result["theta"], *case.moments(1 if sampler.likelihood == "kernel" else replicates)
    )


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1e-2, 1e-6])
def test_the_defaults_need_no_warning_at_a_small_epsilon(epsilon):
    problem = Case(first, 0.5, 1.0, epsilon).problem()
    assert_moments(dgm.sample(problem, seed=1, progress=False)["theta"], 0.8, 0.2**0.5)


@pytest.mark.slow
def test_a_square_root_of_a_normal_parameter():
    case = FAILING["square root"]
    result = dgm.sample(case.problem(5), chains=24, seed=0, progress=False)
    assert_moments(result["theta"], *case.moments(5))
    assert "accept step was added, as simulations failed" in result.reason


@pytest.mark.slow
def test_a_likelihood_that_jumps():
    problem = dgm.BlackBox(lambda t, rng: rng.random() < t[0], Uniform(0.0, 1.0), 1, epsilon=0.01)
    result = quietly(problem, chains=24, draws=400)
    assert_moments(result["theta"], 2 / 3, 18**-0.5)


@pytest.mark.parametrize(
    ("name", "sampler", "replicates", "options", "message"),
    [
        ("too many", "default", 1, {}, "`epsilon` is too small"),
        ("too many", "kernel walk", 3, {"chains": 1, "init": [0.7]}, "`epsilon` is too small"),
        ("too many", "pseudo-marginal", 1, {}, "`epsilon` is too small"),
        ("linear", "default", 1, {"warmup": 0}, "`epsilon` is too small"),
        ("wide", "fresh", 1, {}, "from one set of seeds to the next"),
        ("moderate", "marginal", 1, {}, "from one set of seeds to the next"),
    ],
)
def test_a_wrong_answer_names_its_cause(name, sampler, replicates, options, message):
    options = {"draws": 60, "warmup": 30} | options
    assert message in warned(CASES[name].problem(replicates), SAMPLERS[sampler], **options)[1]


def test_seeds_that_are_never_proposed_warn():
    sampler = dgm.SyntheticMCMC(refresh=1e-6)
    assert "larger `refresh`" in warned(EASY["wide"].problem(), sampler, draws=50, warmup=20)[1]


def test_failures_that_split_the_chains_are_named():
    case = FAILING["hole"]._replace(mean=lambda t: t[0] ** 2, noise=0.0, observed=4.0, epsilon=1e-3)
    problem = case._replace(works=lambda t: abs(t[0]) > 2).problem()
    _, text = warned(problem, SAMPLERS["walk"], chains=2, init=[[-2.001], [2.001]], draws=100)
    assert "simulations failed (RuntimeError: the solver diverged)" in text


@pytest.mark.parametrize(
    ("name", "sampler", "replicates"),
    [("wide", "default", 1), ("no noise", "fresh", 1), ("no noise", "marginal", 1)]
    + [slow("two wide", name, 20) for name in ("default", "kernel walk", "fresh", "marginal")],
)
def test_an_easy_problem_has_no_warning_and_no_remedy(name, sampler, replicates):
    result, text = warned(EASY[name].problem(replicates), SAMPLERS[sampler], draws=300, warmup=60)
    assert not text
    assert "accept step" not in result.reason


@pytest.mark.parametrize("kind", [dgm.HamiltonianABC, dgm.SyntheticMCMC])
@pytest.mark.parametrize("budget", [2000, 9000])
def test_remedies_keep_to_the_budget(kind, budget):
    result = quietly(FAILING["narrow too"].problem(), kind(budget=budget))
    assert 0.7 * budget < result.simulations["made"] <= budget


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        (NARROW["ridge"]._replace(works=positive), "default"),
        (NARROW["too many"], "walk"),
        (EASY["wide"], "fresh"),
    ],
)
def test_a_resumed_run_has_the_same_draws_and_warnings(case, sampler, tmp_path, monkeypatch):
    save, copies = Checkpoint.save, []

    def save_some(self, iteration, *parts):
        save(self, iteration, *parts)
        if iteration in (14, 35, 42):
            copies.append(shutil.copy(self.path, tmp_path / f"at{iteration}"))

    def run(path):
        options = {"chains": 4, "draws": 12, "warmup": 30, "checkpoint": path}
        return warned(case.problem(), SAMPLERS[sampler], **options)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "SHORTEST_WAIT", 0)
        patch.setattr(checkpoint, "PATIENCE", 0)
        patch.setattr(Checkpoint, "save", save_some)
        whole, text = run(tmp_path / "whole")
    assert "seeds" in text or "accept step" in whole.reason
    assert len(copies) == 3
    for result, again in map(run, copies):
        assert_same(result, whole)
        assert again == text


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(0, 3), st.sampled_from(["kernel", "synthetic"]))
def test_a_failed_replicate_counts_as_a_miss(working, failed, likelihood):
    gaps = np.random.default_rng(working).normal(size=working)
    problem = dgm.BlackBox(first, Normal(0.0, 1.0), 0.0, epsilon=1.0, replicates=working + failed)
    table = torch.tensor([*gaps, *[np.nan] * failed])[None, :, None]
    found = (
        float(
            BlackBoxTarget(problem)
            .with_likelihood(likelihood)
            .neg_log_likelihood_of(table)
            .neg()
            .exp()
        )
        / (2 * np.pi) ** 0.5
    )
    if likelihood == "kernel":
        assert found == pytest.approx(stats.norm.pdf(gaps).sum())
    else:
        density = stats.norm.pdf(0, gaps.mean(), np.sqrt(1 + gaps.var(ddof=1)))
        assert found == pytest.approx(density * working / (working + failed))
