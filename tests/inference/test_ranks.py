"""Real `torchrun` jobs, on loopback."""

import json
import os
import signal

import numpy as np
import pytest
import runs
import torch
from exact import assert_gaussian, assert_mean, linear_posterior
from hypothesis import given, settings
from hypothesis import strategies as st
from jobs import finished, torchrun
from runs import wait_for
from scipy.stats import multivariate_normal

import dgm_infer as dgm
from dgm_infer.distributed.group import ProcessGroup


def test_two_ranks_share_chains_and_problems(tmp_path):
    folder = finished("all", tmp_path)
    results = {
        path.name[:-1]: dgm.load(path)
        for path in folder.glob("*1")
        if path.stem[:3] not in ("pid", "err")
    }
    assert len(results) == 15
    for name, result in results.items():
        runs.assert_same(result, dgm.load(folder / f"{name}0"))
        assert result.stats["energy"].shape[-2] == {
            "chains": 65,
            "batch": 64,
            "idle": 64,
            "modes": 64,
        }.get(name, 7)
        if name.startswith("ess"):
            assert result.summary()["ess_bulk"].min() >= 2000
            assert result.stats["energy"].shape[-1] < 1500
    assert "follow a learnt force" in results["ess-learnt"].reason
    sides = results["modes"]["x"] > 0
    assert sides.diff(dim=1).any(1).all()
    assert_mean(sides.double(), np.e / (1 + np.e))
    chains = results["chains"]
    assert_gaussian(chains["z"], *linear_posterior(runs.MATRIX, runs.DATA, 0.4))
    for draws, data in zip(results["batch"]["z"], runs.MANY, strict=True):
        assert_gaussian(draws, *linear_posterior(runs.MATRIX, data, 0.4))
    # Steps are the tuned size times a random share, so equal streams would give equal steps.
    steps = chains.stats["step_size"]
    assert len(steps.unique()) == steps.numel()
    assert torch.corrcoef(steps)[:33, 33:].abs().max() < 0.6
    assert abs(steps[:33].max() / steps[33:].max() - 1) < 1e-3
    assert (chains.stats["n_steps"] == chains.stats["n_steps"][0]).all()
    assert (folder / "log").read_text().count("Using HMC") == 1
    assert (folder / "log").read_text().count("sampling:   0%") == 1
    assert "Rank 1 has other data" in (folder / "error0").read_text()


def assert_evidence(estimate, data):
    log_z, stderr, _ = map(np.array, estimate)
    exact = multivariate_normal(cov=runs.MATRIX @ runs.MATRIX.T + 0.16 * np.eye(2)).logpdf(data)
    assert (abs(log_z - exact) < 4 * stderr).all()
    assert (stderr < 0.1).all()


def test_two_ranks_share_an_estimate_if_they_make_the_same_call(tmp_path):
    folder = finished("evidence", tmp_path)
    first, second = (json.loads((folder / f"estimates{rank}").read_text()) for rank in (0, 1))
    for name in ("shared", "bounded", "tempered", "batch", "separate"):
        assert first[name][:2] == second[name][:2]
        assert_evidence(first[name], runs.MANY if name == "batch" else runs.DATA)
    runs_made = {name: (first[name][2], second[name][2]) for name in first}
    assert runs_made["shared"] == (32, 32)
    assert runs_made["batch"] == (128, 64)
    assert runs_made["separate"] == runs_made["own data"] == (64, 64)
    assert_evidence(first["own data"], runs.MANY[0])
    assert_evidence(second["own data"], runs.MANY[1])


@pytest.mark.slow
def test_an_estimate_on_one_rank_does_not_wait_for_ever(tmp_path):
    folder = finished("evidence on one rank", tmp_path)
    assert_evidence(json.loads((folder / "estimates0").read_text())["alone"], runs.DATA)


@pytest.mark.slow
def test_killing_a_rank_ends_the_job_and_it_resumes(tmp_path):
    for iteration in (30, 230):
        process = torchrun("long", tmp_path)
        try:
            wait_for(tmp_path / "run.rank1", iteration, process)
            os.kill(int((tmp_path / "pid1").read_text()), signal.SIGKILL)
            assert process.wait(20) != 0
        finally:
            process.terminate()
    finished("long", tmp_path)
    runs.assert_same(dgm.load(tmp_path / "long0"), dgm.load(tmp_path / "unbroken0"))


@settings(derandomize=True)
@given(st.integers(0, 200), st.integers(1, 70))
def test_parts_are_even_and_cover_all(count, size):
    parts = [ProcessGroup(rank, size).part(count) for rank in range(size)]
    assert [k for part in parts for k in part] == list(range(count))
    assert max(map(len, parts)) - min(map(len, parts)) <= 1
