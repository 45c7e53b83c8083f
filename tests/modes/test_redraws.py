"""Redraws from the prior, on a diffusion whose modes no trajectory crosses."""

import torch
from exact import TWO_MODES, assert_mean, quietly
from runs import assert_same, linear, with_copies

import dgm_infer as dgm
from benchmarks.problems.diffusion_mixture import Mixture

REMARK = "fresh draws of the prior"


def problem(observed):
    model = Mixture(10).diffusion(12)
    return dgm.condition(model, observed, operator=lambda x: x[0], noise=1.0, batch=True)


def test_each_problem_of_a_batch_matches_importance_sampling():
    observed = torch.tensor([4.0, -15.0])
    result = quietly(problem(observed), chains=32, draws=150, warmup=30)
    assert REMARK in result.reason
    prior = Mixture(10).diffusion(12).simulate(400_000, seed=1)["x"].double()
    for draws, value in zip(result["x"], observed, strict=True):
        weights = (-((prior[:, 0] - value) ** 2) / 2).softmax(0)
        for power in (1, 2):
            assert_mean(draws[..., :2] ** power, weights @ prior[:, :2] ** power)


def test_redraws_are_kept_in_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr("dgm_infer.modes.redraws.SLOW", 0)

    def sample(path):
        options = {"chains": 16, "draws": 6, "warmup": 20, "checkpoint": path}
        return quietly(linear(noise=3.0), dgm.HMC(step_size=0.05), **options)

    whole, copies = with_copies(sample, tmp_path, (12, 22))
    assert REMARK in whole.reason
    for copy in copies:
        assert_same(sample(copy), whole)


def test_data_that_say_much_get_none():
    slow = dgm.HMC(step_size=1e-3, steps=2)
    assert REMARK not in quietly(linear(noise=0.003), slow, chains=16, draws=4, warmup=20).reason


def test_chains_that_start_in_the_wrong_shares_find_the_right_ones():
    init = torch.tensor([[1.5, 0.0], [-0.9, 0.0]]).repeat_interleave(torch.tensor([4, 60]), dim=0)
    result = quietly(TWO_MODES.problem(0.05), chains=64, draws=200, warmup=50, init=init)
    assert REMARK in result.reason
    TWO_MODES.check(result, 0.05)
