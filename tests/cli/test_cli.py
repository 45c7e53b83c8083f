"""The in-painting command."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from dgm_infer import cli
from dgm_infer.cli import inpaint

QUICK = ["--chains", "4", "--draws", "8", "--quiet"]
DIGIT = inpaint.example_digit()
PICTURE = Image.fromarray((255 * DIGIT).round().byte().numpy())


@pytest.mark.parametrize(
    "model", ["mnist-vae", "mnist-gan", pytest.param("mnist-dcgan", marks=pytest.mark.slow)]
)
def test_inpaint_draws_a_picture(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.save("digit.png")
    Image.fromarray(inpaint.region_mask("top-quarter", 0).numpy()).save("mask.png")
    assert cli.main(["inpaint", "digit.png", "--mask", "mask.png", "--model", model, *QUICK]) == 0
    printed = capsys.readouterr()
    assert f"{model}, HMC, 196 pixels observed" in printed.out
    assert "dgm-infer: warning:" in printed.err
    assert np.asarray(Image.open("inpainting.png")).std() > 50


@pytest.mark.slow
@pytest.mark.parametrize("seed", ["0", "1"])
def test_the_demo_gives_no_warning(seed, tmp_path, capsys):
    """Its digit has two modes of like weight, which 1,000 effective samples cannot weigh."""
    assert cli.main(["inpaint", "--quiet", "--seed", seed, "--out", str(tmp_path / "out.png")]) == 0
    assert "warning" not in capsys.readouterr().err


def test_samples_hold_the_prepared_image_and_its_completions(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.resize((84, 84)).crop((-90, -10, 100, 120)).save("photo.png")
    assert cli.main(["inpaint", "photo.png", "--samples", "s.npz", *QUICK]) == 0
    assert "Prepared photo.png: " in capsys.readouterr().out
    with (
        np.load("s.npz") as new,
        np.load(Path(__file__).parents[1] / "fixtures/inpaint-format-1.npz") as old,
    ):
        assert new["format_version"] == old["format_version"] == 1
        for key in old:
            assert (new[key].dtype, new[key].shape[-2:]) == (old[key].dtype, old[key].shape[-2:])
        image, mask, completions = new["image"], new["mask"], new["completions"]
    assert np.abs(image - DIGIT.numpy()).mean() < 0.04
    assert completions.shape == (32, 28, 28)
    assert (completions[:, mask] == image[mask]).all()
    assert completions[:, ~mask].std(0).max() > 0.1


def test_no_prepare_scales_the_whole_picture(tmp_path, capsys):
    shifted = np.roll(np.asarray(PICTURE), 4, axis=1)
    Image.fromarray(shifted).save(path := tmp_path / "digit.png")
    options = cli.parser().parse_args(["inpaint", str(path), "--no-prepare"])
    np.testing.assert_allclose(inpaint.observation(options)[0], shifted / 255, atol=1e-6)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("chains", "draws", "count"), [(64, 800, 1024), (3, 5, 15), (2000, 2, 1024)]
)
def test_saved_draws_are_few_and_spread_evenly(chains, draws, count):
    places = torch.cartesian_prod(torch.arange(chains), torch.arange(draws)).view(chains, draws, 2)
    kept = inpaint.spread_draws(places)
    assert len(kept) == len(kept.unique(dim=0)) == count
    assert kept[:, 0].bincount().unique().tolist() == [max(1, count // chains)]
    assert kept[:, 1].min() <= draws // 2 < kept[:, 1].max() + 1 == draws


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
        (["black.png"], "Found no digit in black.png"),
        (["--samples", "samples.txt"], "End `--samples` in .npz"),
        (["--samples", "nowhere/samples.npz"], "folder that exists"),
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
@pytest.mark.slow
def test_other_regions_and_samplers(arguments, expected, tmp_path, capsys):
    assert cli.main(["inpaint", *QUICK, *arguments, "--out", str(tmp_path / "out.png")]) == 0
    assert expected in capsys.readouterr().out
