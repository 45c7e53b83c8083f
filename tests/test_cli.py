"""The command, and the pictures that it reads."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from dgm_infer import cli, images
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


def ink_on_nothing(colour):
    picture = Image.new("RGBA", PICTURE.size, colour)
    picture.putalpha(PICTURE)
    return picture


@pytest.mark.parametrize(
    "picture",
    [
        PICTURE.convert("RGB"),
        PICTURE.convert("P"),
        ImageOps.invert(PICTURE),
        PICTURE.resize((280, 280), Image.Resampling.NEAREST),
        PICTURE.crop((2, 0, 26, 28)),
        Image.fromarray(np.asarray(PICTURE).astype(np.uint16) * 257),
        ink_on_nothing("black"),
        ink_on_nothing("white"),
    ],
    ids=["rgb", "palette", "inverted", "large", "narrow", "16-bit", "dark-ink", "light-ink"],
)
def test_pictures_read_alike(picture, tmp_path):
    picture.save(tmp_path / "digit.png")
    found = images.read_digit(tmp_path / "digit.png", (28, 28))
    torch.testing.assert_close(found, DIGIT, rtol=0, atol=0.005)


def test_an_oversized_picture_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_PIXELS", 700)
    PICTURE.save(tmp_path / "digit.png")
    with pytest.raises(ValueError, match="Shrink"):
        images.read_digit(tmp_path / "digit.png", (28, 28))
