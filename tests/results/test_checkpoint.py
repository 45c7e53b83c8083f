"""A broken run goes on to the draws of an unbroken one, and bad files are refused unharmed."""

import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
import runs
import torch
from exact import assert_gaussian, linear_posterior, quietly
from runs import RUNS, SHORT, assert_same, linear, run, wait_for

import dgm_infer as dgm
from dgm_infer.results.checkpoints import file as checkpoint
from dgm_infer.results.checkpoints.file import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def eager(monkeypatch):
    """Save after every iteration."""
    monkeypatch.setattr(checkpoint, "SHORTEST_WAIT", 0)
    monkeypatch.setattr(checkpoint, "PATIENCE", 0)


@pytest.mark.parametrize("name", RUNS)
def test_every_sampler_resumes_exactly(name, tmp_path, monkeypatch, eager):
    save, copies = Checkpoint.save, []

    def save_and_copy(self, iteration, *parts):
        save(self, iteration, *parts)
        if iteration in (7, 23, 35) or (name == "rejection" and iteration == 3):
            copies.append(shutil.copy(self.path, tmp_path / f"at{iteration}"))

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_copy)
        whole = run(name, checkpoint=tmp_path / "whole")
    assert len(copies) >= 2
    for copy in copies:
        assert_same(run(name, checkpoint=copy), whole)


def test_a_finished_run_is_extended_or_read_again(tmp_path):
    path, options = tmp_path / "run", {"thin": 2, "variables": ["z"]}
    first = run("slice", checkpoint=path, **options)
    longer = run("slice", checkpoint=path, draws=30, seed=None, **options)
    assert_same(longer, run("slice", draws=30, **options))
    assert_same(run("slice", checkpoint=path, **options), first)
    assert torch.equal(first["z"], run("slice", draws=24)["z"][:, 1::2])


def test_sigkill_in_warm_up_and_in_sampling(tmp_path):
    command = [sys.executable, runs.__file__, "long", tmp_path]
    for iteration in (30, 230):
        process = subprocess.Popen(command)
        wait_for(tmp_path / "run", iteration, process)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    subprocess.run(command, check=True, timeout=200)
    assert_same(dgm.load(tmp_path / "long0"), dgm.load(tmp_path / "unbroken0"))


def test_a_save_does_not_grow_with_the_draws(tmp_path, monkeypatch, eager):
    sizes, packed = [], checkpoint.packed
    monkeypatch.setattr(checkpoint, "packed", lambda x: (sizes.append(len(y := packed(x))), y)[1])
    quietly(linear(), **SHORT | {"draws": 200}, checkpoint=tmp_path / "run")
    assert sum(sizes[-20:]) < 1.01 * sum(sizes[-380:-360])


def other_weights():
    return dgm.condition(
        dgm.Decoder(lambda z: z @ torch.tensor(runs.MATRIX + 1e-4).T, 3), runs.DATA, noise=0.4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": linear(runs.DATA + 1e-9)}, "other data"),
        ({"problem": linear(noise=0.5)}, "other data"),
        ({"problem": other_weights()}, "another model"),
        ({"sampler": dgm.HMC(steps=3)}, "another `sampler`"),
        ({"chains": 9}, "another `chains`: 8 against 9"),
        ({"seed": 1}, "another `seed`"),
        ({"warmup": 5}, "another `warmup`"),
        ({"thin": 2}, "another `thin`"),
        ({"init": [0, 0, 0]}, "another `init`"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_untouched(changes, message, tmp_path):
    call = SHORT | {"problem": linear(), "checkpoint": tmp_path / "run", "warmup": 2}
    quietly(**call)
    before = call["checkpoint"].read_bytes()
    with pytest.raises(dgm.ModelError, match=message):
        quietly(**call | changes)
    assert call["checkpoint"].read_bytes() == before


def flipped(data):
    place = data.rindex(b"acceptance_rate")
    return data[:place] + b"X" + data[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x[: len(x) // 2],
        lambda x: x[:-1],
        lambda x: x[:50],
        flipped,
        lambda x: b"my notes",
    ],
)
def test_a_damaged_file_is_refused_and_untouched(damage, tmp_path):
    quietly(linear(), checkpoint=(path := tmp_path / "run"), **SHORT)
    path.write_bytes(data := damage(path.read_bytes()))
    with pytest.raises(dgm.ModelError, match="truncated, damaged or not a checkpoint"):
        quietly(linear(), checkpoint=path, **SHORT)
    assert path.read_bytes() == data


def test_a_full_disk_keeps_the_last_save(tmp_path, eager):
    path, options = tmp_path / "run", SHORT | {"draws": 300}
    quietly(linear(), checkpoint=path, **SHORT)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 100_000, limits[1]))
    try:
        with pytest.raises(dgm.ModelError, match="last save is intact"):
            quietly(linear(), checkpoint=path, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 45 < Checkpoint(path).latest() < 300
    assert_same(quietly(linear(), checkpoint=path, **options), quietly(linear(), **options))


@pytest.mark.parametrize(
    ("name", "message"), [(".", "not of a folder"), ("no/run", "folder exists")]
)
def test_a_path_that_cannot_be_written(name, message, tmp_path):
    with pytest.raises(dgm.ModelError, match=message):
        quietly(linear(), checkpoint=tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_format_1_goes_on(name, tmp_path):
    """Each fixture stopped in warm-up, but for rejection, which has none."""
    path = tmp_path / "run"
    with zipfile.ZipFile(FIXTURES / "checkpoints-1.zip") as archive:
        path.write_bytes(archive.read(name))
    assert Checkpoint(path).latest() == 7
    assert run(name, checkpoint=path).inputs.isfinite().all()
    assert Checkpoint(path).latest() > 7


def test_format_1_keeps_its_draws_and_extends_them(tmp_path):
    path = tmp_path / "run"
    with zipfile.ZipFile(FIXTURES / "checkpoints-1.zip") as archive:
        path.write_bytes(archive.read("finished"))
    result = quietly(linear(), checkpoint=path, **SHORT | {"draws": 500})
    assert torch.equal(result["z"][:, :12], dgm.load(FIXTURES / "result-1.safetensors")["z"])
    assert_gaussian(result["z"], *linear_posterior(runs.MATRIX, runs.DATA, 0.4))


@pytest.mark.parametrize("name", ["slice", "synthetic", "sgnht"])
def test_format_2_keeps_its_draws_and_extends_them(name, tmp_path):
    with zipfile.ZipFile(FIXTURES / "checkpoints-2.zip") as archive:
        archive.extractall(tmp_path)
    stored = dgm.load(tmp_path / f"{name}.safetensors").inputs
    found = run(name, checkpoint=tmp_path / name, draws=20).inputs
    assert torch.equal(found[:, :12], stored)
    assert found[:, 12:].isfinite().all()
    assert (found[:, -1] != found[:, 11]).any()


def test_a_second_writer_is_refused_in_this_process_and_from_another(tmp_path, monkeypatch, eager):
    path, save, refusals = tmp_path / "run", Checkpoint.save, []
    (link := tmp_path / "link").symlink_to(path)
    quietly(linear(), checkpoint=path, **SHORT)

    def save_and_intrude(self, iteration, *parts):
        save(self, iteration, *parts)
        if iteration == 50:
            before = path.read_bytes()
            with pytest.raises(dgm.ModelError, match="Another run is writing"):
                quietly(linear(), checkpoint=link, **SHORT | {"draws": 40})
            command = [sys.executable, runs.__file__, "long", tmp_path]
            refusals.append(subprocess.run(command, capture_output=True, text=True).stderr)
            assert path.read_bytes() == before

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_intrude)
        quietly(linear(), checkpoint=path, **SHORT | {"draws": 40})
    assert "Another run is writing" in refusals[0]
    longer = SHORT | {"draws": 60}
    assert_same(quietly(linear(), checkpoint=path, **longer), quietly(linear(), **longer))
    assert not list(tmp_path.glob("*.lock*"))


def test_a_writer_that_the_lock_missed_is_refused_at_its_save(tmp_path):
    quietly(linear(), checkpoint=(path := tmp_path / "run"), **SHORT)
    late = Checkpoint(path)
    quietly(linear(), checkpoint=path, **SHORT | {"draws": 20})
    before = path.read_bytes()
    with pytest.raises(dgm.ModelError, match="Another run is writing"):
        late.save(45, {}, [])
    assert path.read_bytes() == before


def test_saves_that_two_runs_interleaved_are_sorted_out(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    for path, stops in ((first, (12, 20, 40)), (second, (12, 30))):
        for draws in stops:
            quietly(linear(), checkpoint=path, **SHORT | {"draws": draws})
    with closing(sqlite3.connect(first, isolation_level=None)) as base:
        base.execute("ATTACH ? AS other", (str(second),))
        base.execute("INSERT INTO trees SELECT * FROM other.trees WHERE iteration = 60")
    longer = SHORT | {"draws": 50}
    assert_same(quietly(linear(), checkpoint=first, **longer), quietly(linear(), **longer))
    with closing(sqlite3.connect(second, isolation_level=None)) as base:
        base.execute("DELETE FROM trees WHERE kind = 'draws' AND iteration = 42")
    with pytest.raises(dgm.ModelError, match="draws are missing"):
        quietly(linear(), checkpoint=second, **longer)


def test_defaults_that_are_left_open_come_from_the_checkpoint(tmp_path):
    options = SHORT | {"checkpoint": tmp_path / "run"}
    first = quietly(linear(), dgm.Blocks(), dtype=torch.float32, **options)
    assert_same(quietly(linear(), **options), first)
