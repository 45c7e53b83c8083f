"""Each rank takes a GPU of its own. As a script, this file is a user's program."""

import sys
import warnings
from pathlib import Path

import pytest
import runs
import strict_device  # noqa: F401
import torch
from exact import assert_gaussian, linear_posterior
from jobs import finished

import dgm_infer as dgm
from dgm_infer.distributed import gpus
from dgm_infer.distributed.group import ProcessGroup


@pytest.fixture
def selected(monkeypatch):
    """The GPUs that have been made current, on a machine with two."""
    module, history = torch.strict, [0]
    monkeypatch.setattr(module, "device_count", lambda: 2)
    monkeypatch.setattr(module, "current_device", lambda: history[-1])
    monkeypatch.setattr(module, "set_device", history.append, raising=False)
    return history


@pytest.mark.parametrize(("local_rank", "index"), [(0, 0), (1, 1), (3, 1)])
def test_a_rank_makes_its_gpu_current_for_the_run(local_rank, index, selected, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", str(local_rank))
    with gpus.as_current(gpus.own_gpu("strict")):
        assert selected[-1] == index
    assert selected == [0, index, 0]


@pytest.mark.parametrize(
    ("backends", "device"),
    [("cpu:gloo", "cpu"), ("strict:nccl,cpu:gloo", "cpu"), ("strict:nccl", "strict:1")],
)
def test_messages_go_where_the_users_group_has_a_backend(backends, device, selected, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: backends)
    assert ProcessGroup(1, 2)._device == torch.device(device)


def test_two_ranks_on_one_gpu_are_right_and_are_warned(tmp_path):
    folder = finished("shared", tmp_path, __file__)
    result = dgm.load(folder / "result0")
    runs.assert_same(result, dgm.load(folder / "result1"))
    assert_gaussian(result["z"], *linear_posterior(runs.MATRIX, runs.DATA, 0.4))
    assert (folder / "log").read_text().count("2 ranks share 1 GPU(s)") == 2  # Once for each call.
    assert (folder / "evidence0").read_text() == (folder / "evidence1").read_text()


def main(folder):
    warnings.simplefilter("always", RuntimeWarning)
    options = {"device": "strict", "seed": 0, "progress": False}
    result = dgm.sample(runs.linear(), chains=128, warmup=40, draws=100, **options)
    rank = torch.distributed.get_rank()
    assert torch.distributed.get_backend() == "gloo"
    result.save(folder / f"result{rank}")
    (folder / f"evidence{rank}").write_text(repr(dgm.evidence(runs.linear(), chains=16, **options)))


if __name__ == "__main__":
    main(Path(sys.argv[2]))
