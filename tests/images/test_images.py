"""Pictures and masks as people save them, in files and in Python."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

import dgm_infer as dgm
from dgm_infer.cli import inpaint
from dgm_infer.images import files

DIGIT = inpaint.example_digit()
BYTES = (255 * DIGIT).round().byte()
PICTURE = Image.fromarray(BYTES.numpy())
TOP = inpaint.region_mask("half", 0)
VAE = dgm.pretrained("mnist-vae")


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
        PICTURE.convert("RGB").quantize(),
        Image.fromarray(np.asarray(PICTURE).astype(np.uint16) * 16),
        Image.fromarray((115 - 0.43 * np.asarray(PICTURE)).round().astype(np.uint8)),
    ],
    ids=str.split("rgb palette inverted large narrow 16-bit dark light quantised 12-bit dim-paper"),
)
def test_pictures_read_alike(picture, tmp_path):
    picture.save(tmp_path / "digit.png")
    found = files.read_digit(tmp_path / "digit.png", (28, 28))
    torch.testing.assert_close(found, DIGIT, rtol=0, atol=0.01)


def test_an_oversized_picture_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_PIXELS", 700)
    PICTURE.save(tmp_path / "digit.png")
    with pytest.raises(ValueError, match="Shrink"):
        files.read_digit(tmp_path / "digit.png", (28, 28))


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_a_sideways_photograph_is_turned_upright(mode, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    photograph = ImageOps.invert(PICTURE).resize((224, 224), Image.Resampling.NEAREST).rotate(90)
    photograph.convert(mode).save(tmp_path / "digit.jpg", exif=exif, quality=90)
    assert (files.read_digit(tmp_path / "digit.jpg", (28, 28)) - DIGIT).abs().max() < 0.03


@pytest.mark.parametrize("true", [True, np.uint8(1), np.uint8(255), np.uint16(65535)], ids=repr)
def test_masks_read_alike(true, tmp_path):
    Image.fromarray(TOP.numpy() * true).save(tmp_path / "mask.png")
    assert torch.equal(files.read_mask(tmp_path / "mask.png", (28, 28)), TOP)


@given(st.sampled_from(files.FORMATS), st.floats(0, 1), st.binary(max_size=8), st.booleans())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, kind, where, damage, cut):
    PICTURE.save(buffer := io.BytesIO(), kind)
    data = buffer.getvalue()
    at = int(where**3 * len(data))
    path = tmp_path_factory.mktemp("damaged") / "digit"
    path.write_bytes(data[:at] + damage + (b"" if cut else data[at + len(damage) :]))
    try:
        digit = files.read_digit(path, (28, 28))
    except dgm.ModelError as error:
        outcome = str(path) in str(error)
    else:
        outcome = digit.shape == (28, 28) and bool(((digit >= 0) & (digit <= 1)).all())
    assert outcome


@pytest.mark.parametrize(
    "mask", [TOP, TOP.float(), 255 * TOP.byte().numpy(), Image.fromarray(TOP.numpy()).convert("L")]
)
def test_masks_in_python(mask):
    assert "392 values" in repr(dgm.condition(VAE, DIGIT, mask=mask))


@pytest.mark.parametrize("observed", [BYTES, BYTES.numpy(), PICTURE], ids=type)
def test_uint8_pixels_are_refused(observed):
    with pytest.raises(dgm.ModelError, match=r"uint8 and runs from 0 to 25.*observed / 255"):
        dgm.condition(VAE, observed)


def test_data_on_another_scale():
    with pytest.raises(dgm.ModelError, match=r"from 0 to 25.*to 1\. Scale it"):
        dgm.condition(VAE, 255 * DIGIT)
    with pytest.warns(dgm.ConvergenceWarning, match=r"from -1 to .*Scale it"):
        dgm.condition(VAE, 2 * DIGIT - 1)
    with pytest.raises(dgm.ModelError, match="channel last"):
        dgm.condition(dgm.Decoder(lambda z: z.view(-1, 3, 4, 4), 48), torch.zeros(4, 4, 3))


def test_uint8_is_fine_where_it_fits():
    assert "784 values" in repr(dgm.condition(VAE, (DIGIT > 0.5).byte()))
    in_bytes = dgm.Decoder(lambda z: 255 * VAE.module(z), 50, noise=20.0)
    assert "784 values" in repr(dgm.condition(in_bytes, BYTES))
