"""The in-painting command."""

import numpy as np
import pytest
import torch
from PIL import Image

from dgm_infer import cli
from dgm_infer.cli import inpaint

QUICK = ["--chains", "4", "--draws", "8", "--quiet"]
DIGIT = inpaint.example_digit()
PICTURE = Image.fromarray((255 * DIGIT).round().byte().numpy())


@pytest.mark.parametrize("model", ["mnist-vae", "mnist-gan"])
def test_inpaint_draws_a_picture(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.save("digit.png")
    Image.fromarray(inpaint.region_mask("top-quarter", 0).numpy()).save("mask.png")
    assert cli.main(["inpaint", "digit.png", "--mask", "mask.png", "--model", model, *QUICK]) == 0
    printed = capsys.readouterr()
    assert f"{model}, HMC, 196 pixels observed" in printed.out
    assert "dgm-infer: warning:" in printed.err
    assert np.asarray(Image.open("inpainting.png")).std() > 50


def test_regions():
    counts = [int(inpaint.region_mask(name, 0).sum()) for name in ("top-quarter", "half", "box")]
    assert counts == [196, 392, 640]
    assert 50 < inpaint.region_mask("random", 0).sum() < 110
    assert not torch.equal(inpaint.region_mask("random", 0), inpaint.region_mask("random", 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png"], "Cannot read missing.png"),
        (["text.png"], "PNG or JPEG"),
        (["--mask", "black.png"], "mask is empty"),
        (["--out", "nowhere/out.png"], "folder that exists"),
        (["--out", "out.txt"], ".png"),
        (["black.png", "--out", "black.png"], "also an input"),
        (["--noise", "-1"], "negative"),
        (["--noise", "0", "--sampler", "hmc"], "HMC needs positive noise"),
        (["--noise", "0", "--sampler", "constrained"], "fewer observed values"),
    ],
)
def test_mistakes_get_a_message(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.png").write_text("not a picture")
    Image.new("L", (28, 28)).save("black.png")
    assert cli.main(["inpaint", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "inpainting.png").exists()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--region", "box"], "HMC, 640 pixels"),
        (["--region", "random", "--sampler", "constrained", "--draws", "2"], "ConstrainedHMC"),
    ],
)
def test_other_regions_and_samplers(arguments, expected, tmp_path, capsys):
    assert cli.main(["inpaint", *QUICK, *arguments, "--out", str(tmp_path / "out.png")]) == 0
    assert expected in capsys.readouterr().out
