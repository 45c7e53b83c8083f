"""The README's example, `examples/` and the training scripts."""

import importlib
import re
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import dgm_infer as dgm
from dgm_infer.models.pretrained import MNIST, pose_body, shipped_file

ROOT = Path(__file__).resolve().parents[1]
DIGITS = np.tile(load_file(shipped_file("mnist-digits.safetensors"))["images"].numpy(), (2, 1, 1))
LABELS = np.arange(20, dtype=np.uint8) % 10


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    names = {}
    exec(code.replace("sample(problem", "sample(problem, seed=0"), names)
    assert names["result"].completed().shape[2:] == (28, 28)
    assert names["result"].summary("z")["ess_bulk"].min() >= 1000
    assert (tmp_path / "completions.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples_converge(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if path.stem == "flow_prior":  # As its model's card says, a few proposals diverge.
        warnings.filterwarnings("ignore", r"[12]\.\d% of the proposals diverged")
    assert runpy.run_path(path)["result"].summary()["r_hat"].max() < 1.05


@pytest.mark.filterwarnings("ignore::dgm_infer.ConvergenceWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_examples_have_a_quick_mode(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name, "--quick"])
    assert runpy.run_path(path)["result"].inputs.shape[1] == 8


@pytest.mark.parametrize("name", MNIST)
def test_training_writes_weights_like_the_shipped_ones(name, tmp_path, monkeypatch):
    data, out = tmp_path / "data.npz", tmp_path / "weights.safetensors"
    np.savez(data, train_x=DIGITS, train_y=LABELS, test_x=DIGITS, test_y=LABELS)
    monkeypatch.syspath_prepend(ROOT / "pretrained")
    monkeypatch.setattr(torch, "set_flush_denormal", lambda mode: None)
    more = ["--pairs=128"] if name == "mnist-flow" else []
    monkeypatch.setattr(
        sys, "argv", ["train", f"--data={data}", f"--out={out}", "--epochs=1", *more]
    )
    importlib.import_module(f"train_{name.replace('-', '_')}").main()
    trained, shipped = load_file(out), load_file(shipped_file(f"{name}.safetensors"))
    assert {k: v.shape for k, v in trained.items()} == {k: v.shape for k, v in shipped.items()}
    assert all(value.isfinite().all() for value in trained.values())


def test_training_reads_a_torchvision_folder(tmp_path, monkeypatch):
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for split in ("train", "t10k"):
        for kind, array in (("images", DIGITS), ("labels", LABELS)):
            header = np.array([0x800 + array.ndim, *array.shape], ">i4").tobytes()
            (raw / f"{split}-{kind}-idx{array.ndim}-ubyte").write_bytes(header + array.tobytes())
    monkeypatch.syspath_prepend(ROOT / "pretrained")
    for split in importlib.import_module("mnist_data").load_mnist(tmp_path):
        np.testing.assert_allclose(split.images, DIGITS / 255, rtol=1e-6)
        np.testing.assert_array_equal(split.labels, LABELS)


def test_pose_training_recovers_angles_and_writes_like_weights(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pretrained")
    mocap, script = (importlib.import_module(name) for name in ("mocap", "train_pose"))
    skeleton, drawn = pose_body().skeleton, dgm.pretrained("pose").simulate(50, seed=0)
    angles, lengths = drawn["angles"].T, drawn["bone_lengths"].T
    padded = torch.cat([angles, 0 * angles[:1]])[skeleton._slots].view(3, 19, -1)
    axes = skeleton.frames(padded).permute(1, 3, 2, 0).double().numpy()
    positions = skeleton(angles, lengths).permute(2, 1, 0).double().numpy()
    frames = mocap.Frames(positions, axes[0], axes[1][:, 0], np.repeat(["a", "b"], 25))
    found = torch.tensor(mocap.joint_angles(frames, skeleton.rest.double().numpy())[0]).float()
    assert (skeleton(found.T, lengths) - skeleton(angles, lengths)).abs().mean() < 1e-3
    trained = script.train(frames, lengths.T.numpy(), steps=2).state_dict()
    shipped = load_file(shipped_file("pose.safetensors"))
    assert {k: v.shape for k, v in trained.items()} == {k: v.shape for k, v in shipped.items()}
