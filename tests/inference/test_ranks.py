"""Real `torchrun` jobs, on loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest
import runs
import torch
from exact import assert_gaussian, linear_posterior
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import wait_for

import dgm_infer as dgm
from dgm_infer.distributed.group import ProcessGroup


def torchrun(job, folder):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    place = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *place, runs.__file__, job, folder]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    with (folder / "log").open("w") as log:
        return subprocess.Popen(command, stderr=log, env=os.environ | loopback)


def finished(job, folder):
    process = torchrun(job, folder)
    try:
        assert process.wait(300) == 0, (folder / "log").read_text()[-5000:]
    finally:
        process.terminate()
    return folder


def test_two_ranks_share_chains_and_problems(tmp_path):
    folder = finished("all", tmp_path)
    results = {
        path.name[:-1]: dgm.load(path)
        for path in folder.glob("*1")
        if path.stem[:3] not in ("pid", "err")
    }
    assert len(results) == 14
    for name, result in results.items():
        runs.assert_same(result, dgm.load(folder / f"{name}0"))
        assert result.stats["energy"].shape[-2] == {"chains": 65, "batch": 64, "idle": 64}.get(
            name, 7
        )
        if name.startswith("ess"):
            assert result.summary()["ess_bulk"].min() >= 2000
            assert result.stats["energy"].shape[-1] < 1500
    assert "follow a learnt force" in results["ess-learnt"].reason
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
