"""A broken run goes on to the draws of an unbroken one, and bad files are refused unharmed."""

import resource
import signal
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing

import numpy as np
import pytest
import runs
import torch
from exact import quietly
from runs import RUNS, SHORT, assert_same, linear, run, wait_for, with_copies

import dgm_infer as dgm
from dgm_infer.inference.loop import Run
from dgm_infer.results.checkpoints import file as checkpoint
from dgm_infer.results.checkpoints.file import Checkpoint


@pytest.fixture
def eager(monkeypatch):
    """Save after every iteration."""
    monkeypatch.setattr(checkpoint, "SHORTEST_WAIT", 0)
    monkeypatch.setattr(checkpoint, "PATIENCE", 0)


@pytest.mark.parametrize("name", RUNS)
def test_every_sampler_resumes_exactly_without_its_start(name, tmp_path, monkeypatch):
    stops = (0, 3, 7) if name == "rejection" else (0, 7, 23, 35)
    whole, copies = with_copies(lambda path: run(name, checkpoint=path), tmp_path, stops)
    monkeypatch.delattr(Run, "start")
    for copy in copies:
        assert_same(run(name, checkpoint=copy), whole)


def series(step, noise=0.0):
    def simulate(a, e):
        states = [0 * a]
        for shock in e:
            states.append(step(states[-1], a) + shock)
        return torch.stack(states[1:])

    model = dgm.Simulator(simulate, {"a": (), "e": (16,)})
    return dgm.condition(model, np.sin(np.arange(16.0)), noise=noise)


def tall(noise):
    return dgm.condition(dgm.Decoder(lambda z: z.repeat(1, 3).sinh(), 2), [0.3] * 6, noise=noise)


GEOMETRIES = {
    "Independent": lambda: series(lambda x, a: a),
    "Markov": lambda: series(lambda x, a: a.tanh() * x),
    "LowRank": lambda: tall(0.5),
    "Mixed": lambda: tall([0.0] + [0.5] * 5),
    "Orthonormal": lambda: dgm.Density(
        lambda x: x[..., 0, 0], (20, 4), constraint=dgm.constraints.Orthonormal()
    ),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_resumes_exactly(name, tmp_path):
    def sample(path):
        options = SHORT | {"warmup": 4, "draws": 2}
        return quietly(GEOMETRIES[name](), dgm.ConstrainedHMC(steps=1), checkpoint=path, **options)

    whole, (copy,) = with_copies(sample, tmp_path, (2,))
    assert_same(sample(copy), whole)


def test_refusals_and_warnings_of_the_start_outlast_a_break(tmp_path):
    def radius(z):
        if (z.abs() > 2.5).any():
            raise ValueError("too far")
        return z.square().sum(-1, keepdim=True)

    def sample(path):
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = dgm.Simulator(lambda u: u.square().sum()[None], {"u": (3,)})
            problem = dgm.condition(model, [[1.0], [-1.0], [2.0]], batch=True)
            ring = dgm.sample(problem, checkpoint=path, **SHORT | {"warmup": 5})
            problem = dgm.condition(dgm.Decoder(radius, 2), [0.1], noise=0.1)
            dgm.sample(problem, dgm.RandomWalk(), checkpoint=f"{path}.2", **SHORT)
        return ring, [str(each.message) for each in caught]

    (first, said), (second, said_again) = sample(tmp_path / "run"), sample(tmp_path / "run")
    assert_same(second, first)
    assert "cannot produce" in second.refused[1]
    assert said_again == said
    assert any("too far" in message for message in said)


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
    assert 45 < Checkpoint(path).latest < 300
    assert_same(quietly(linear(), checkpoint=path, **options), quietly(linear(), **options))


@pytest.mark.parametrize(
    ("name", "message"), [(".", "not of a folder"), ("no/run", "folder exists")]
)
def test_a_path_that_cannot_be_written(name, message, tmp_path):
    with pytest.raises(dgm.ModelError, match=message):
        quietly(linear(), checkpoint=tmp_path / name)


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
    path = tmp_path / "run"
    first = quietly(linear(), dgm.Blocks(), dtype=torch.float32, checkpoint=path, **SHORT)
    assert_same(quietly(linear(), checkpoint=path, draws=12, seed=None), first)
