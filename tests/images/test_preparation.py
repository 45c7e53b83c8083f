"""Photos of digits, prepared as MNIST was. The truth is the MNIST digit that each was made from."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from safetensors.torch import load_file
from scipy import ndimage

import dgm_infer as dgm
from dgm_infer.cli.inpaint import region_mask
from dgm_infer.images.preparation import prepare
from dgm_infer.models.pretrained import shipped_file

SCENES = runpy.run_path(Path(__file__).parents[2] / "benchmarks/images/synthetic_photos.py")
BYTES = load_file(shipped_file("mnist-digits.safetensors"))["images"].numpy()
DIGITS = BYTES / 255
QUICK = ("small", "tight", "pencil", "chalk", "shadow", "ruled", "table", "transparent")
TOP = region_mask("half", 0)
OF_MNIST = [
    kind
    for kind in SCENES["KINDS"]
    if "pen" not in kind and kind not in ("font", "dark lines", "mixed")
]


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")

    def saved(picture, name):
        if isinstance(picture, bytes):
            (folder / name).write_bytes(picture)
        else:
            picture = Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture
            picture.save(folder / name, compress_level=1)
        return folder / name

    return lambda picture, mask=None: prepare(
        saved(picture, "digit.png"), TOP if mask is None else saved(mask, "mask.png")
    )


def likeness(image, digit):
    """The correlation of two pictures, blurred to forgive a shift of less than a pixel."""
    blurred = [
        ndimage.gaussian_filter(np.asarray(each, float), 1).ravel() for each in (image, digit)
    ]
    return np.corrcoef(blurred)[0, 1]


def assert_shows(image, label):
    scores = [likeness(image, digit) for digit in DIGITS]
    assert np.argmax(scores) == label
    assert scores[label] > 0.85


def photo(label, kind):
    return SCENES["photograph"](DIGITS[label], label, kind, np.random.default_rng(label))


def page(label, left=200, top=60):
    """A digit enlarged five times, in black on a white page of 400×300."""
    picture = Image.new("L", (400, 300), 255)
    picture.paste(Image.fromarray(255 - BYTES[label]).resize((140, 140)), (left, top))
    return picture


@pytest.mark.parametrize(
    "kind",
    [kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow) for kind in OF_MNIST],
)
def test_a_photo_gives_back_its_digit(kind, prepared):
    label = OF_MNIST.index(kind) % 10
    image, mask, note = prepared(photo(label, kind).data)
    assert_shows(image, label)
    assert torch.equal(mask, TOP)
    assert kind not in ("ruled", "squared") or "ruled line" in note


@pytest.mark.parametrize("kind", ["thin pen", "tight thin pen", "font"])
def test_other_pens_get_the_size_place_and_weight_of_mnist(kind, prepared):
    image = prepared(photo(3, kind).data).image.numpy()
    assert (image > 0.1).any(1).sum() in (19, 20)
    assert np.abs(np.array(ndimage.center_of_mass(image)) - 14).max() <= 0.5
    assert 70 < image.sum() < 150


@pytest.mark.parametrize("label", range(10))
def test_mnist_digits_are_unchanged(label, prepared):
    large = BYTES[label].repeat(20, 0).repeat(20, 1)
    for picture, tolerance in ((BYTES[label], 1e-6), (255 - BYTES[label], 1e-6), (large, 0.15)):
        np.testing.assert_allclose(prepared(picture).image, DIGITS[label], atol=tolerance)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 9), st.integers(0, 260), st.integers(0, 160))
def test_a_digit_and_its_mask_are_found_anywhere(prepared, label, left, top):
    mask = np.zeros((300, 400), bool)
    mask[: top + 70] = True
    image, observed, _ = prepared(page(label, left, top), mask)
    assert_shows(image, label)
    assert observed[:13].all()
    assert not observed[15:].any()


@pytest.mark.parametrize("label", [0, 4, 8])
def test_shifted_tiny_and_cropped_digits_of_few_pixels_are_prepared(label, prepared):
    picture = Image.fromarray(BYTES[label])
    assert_shows(prepared(np.roll(BYTES[label], (-2, 3), (0, 1))).image, label)
    assert_shows(prepared(np.pad(np.asarray(picture.reduce(2)), 7)).image, label)
    assert_shows(prepared(picture.crop(picture.getbbox())).image, label)


@pytest.mark.parametrize("label", [1, 2, 4, 7])
def test_lines_as_dark_as_the_ink_go_and_the_strokes_along_them_stay(label, prepared):
    picture = page(label)
    bar = 60 + 5 * int(BYTES[label].sum(1).argmax()) + 2
    for offset in range(-300, 400, 50):
        ImageDraw.Draw(picture).line([0, bar + offset, 400, bar + offset], 0, 2)
        ImageDraw.Draw(picture).line([270 + offset, 0, 270 + offset, 300], 0, 2)
    assert_shows(prepared(picture).image, label)


@pytest.mark.parametrize("width", [3, 12, 16])
def test_a_one_that_crosses_the_picture_is_no_ruled_line(width, prepared):
    picture = Image.new("L", (120, 400), 230)
    ImageDraw.Draw(picture).line([70, 0, 50, 400], 20, width)
    assert (prepared(picture).image > 0.5).any(1).sum() == 20


def test_a_second_digit_is_reported(prepared):
    both = np.minimum(page(8, 0, 0), page(1, 260, 160))
    image, _, note = prepared(both)
    assert_shows(image, 8)
    assert "left out 1 other" in note


def test_a_blot_under_the_mask_is_ignored(prepared):
    picture, mask = np.array(page(0)), np.ones((300, 400), bool)
    picture[130:220, 180:360] = mask[130:220, 180:360] = 0
    image, observed, note = prepared(picture, mask)
    assert "guessed" in note
    assert 11 <= observed[:, 14].sum() <= 17
    assert likeness(image[:11], DIGITS[0, :11]) > 0.7


def test_masks_of_other_sizes(prepared):
    left = np.zeros((150, 200), bool)
    left[:, :135] = True
    mask = prepared(page(0), left).mask
    assert mask[:, :13].all()
    assert not mask[:, 15:].any()
    assert torch.equal(prepared(page(0), TOP.numpy()).mask, TOP)
    with pytest.raises(dgm.ModelError, match="200×200 and the picture is 400×300"):
        prepared(page(0), np.ones((200, 200), bool))
    with pytest.raises(dgm.ModelError, match=r"no digit in the part of .* that the mask shows"):
        prepared(page(0), left & (np.arange(200) < 40))


def test_paper_beyond_a_tight_photo_is_observed_where_its_edge_is(prepared):
    tight = Image.fromarray(255 - BYTES[3]).resize((280, 280)).crop((50, 40, 250, 250))
    assert prepared(tight, np.ones((210, 200), bool)).mask.all()


@pytest.mark.slow
def test_what_a_mask_hides_does_not_matter(prepared):
    rng = np.random.default_rng(0)
    scene = photo(8, "plain")
    intact, *others = (
        prepared(*SCENES["half_hidden"](scene, how, rng)) for how in SCENES["HIDINGS"]
    )
    assert_shows(intact.image, 8)
    for other in others:
        assert "guessed" in other.note
        torch.testing.assert_close(other.image, others[0].image)
        assert abs(int(other.mask.sum()) - int(intact.mask.sum())) <= 3 * 28


@pytest.mark.parametrize("shade", [0, 128, 255])
def test_an_mnist_digit_that_is_blank_where_hidden_stays_in_place(shade, prepared):
    blanked = np.where(TOP, BYTES[2], shade).astype(np.uint8)
    for mask in (None, TOP.numpy()):
        np.testing.assert_allclose(
            prepared(blanked, mask).image, DIGITS[2] * TOP.numpy(), atol=1e-6
        )


@pytest.mark.parametrize(
    "kind", ["white", "black", "one pixel", "noise", "shadow", "ruled", "speck"]
)
def test_a_picture_without_a_digit_is_refused(kind, prepared):
    y, x = np.indices((200, 300))
    paper = 230 - x / 4 + np.random.default_rng(0).normal(0, 4, x.shape)
    picture = {
        "white": np.full((28, 28), 255),
        "black": np.zeros((50, 90)),
        "one pixel": np.ones((1, 1)),
        "noise": paper,
        "shadow": paper * np.where(x + y > 220, 0.5, 1),
        "ruled": paper * np.where(y % 40 == 20, 0.6, 1),
        "speck": paper * (np.hypot(x - 90, y - 70) > 3),
    }[kind]
    with pytest.raises(dgm.ModelError, match=r"Found no digit.*--no-prepare"):
        prepared(picture.clip(0, 255).astype(np.uint8))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.integers(1, 60), st.floats(0, 1), st.integers(0, 99), st.booleans())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_picture_is_prepared_or_refused(prepared, height, width, share, seed, has_mask):
    picture, mask = np.random.default_rng(seed).random((2, height, width)) < [[[share]], [[0.8]]]
    try:
        image, observed, _ = prepared(picture, mask if has_mask else None)
    except dgm.ModelError:
        return
    assert image.shape == observed.shape == (28, 28)
    assert 0 <= image.min() < image.max() <= 1
