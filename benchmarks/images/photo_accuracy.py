"""How often a synthetic photo of a digit is classified correctly after `prepare`.

The classifier is that of the MNIST model cards. This prints the figures of docs/inpaint.md.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import dgm_infer as dgm
from benchmarks.images.synthetic_photos import HIDINGS, KINDS, half_hidden, photograph
from benchmarks.repository import import_script
from dgm_infer.images.files import read_digit
from dgm_infer.images.preparation import SHAPE, prepare

EVERYTHING = torch.ones(SHAPE, dtype=torch.bool)


def report_accuracy(
    path: Path, digits: Tensor, labels: Tensor, classify: Callable, count: int
) -> None:
    """Count correct labels among `count` photos of each kind. A refused photo counts as wrong."""
    print("| Photo | Not prepared | Prepared | Refused | Seconds |")
    for number, kind in enumerate(KINDS):
        totals = np.zeros(4)
        for index in range(number * count, (number + 1) * count):
            label, rng = int(labels[index]), np.random.default_rng(index)
            path.write_bytes(photograph(digits[index].numpy(), label, kind, rng).data)
            totals[0] += classify(read_digit(path, SHAPE)) == label
            start = time.process_time()
            try:
                totals[1] += classify(prepare(path, EVERYTHING).image) == label
            except dgm.ModelError:
                totals[2] += 1
            totals[3] += (time.process_time() - start) / count
        print("| {} | {:.0f} | {:.0f} | {:.0f} | {:.1f} |".format(kind, *totals), flush=True)


def report_mask_alignment(path: Path, digits: Tensor, labels: Tensor, count: int) -> None:
    """How far the mask's edge lands from where it does in the frame of the intact digit."""
    mask_path = path.with_name("mask.png")
    edges = np.zeros((count, len(HIDINGS)))
    for index in range(count):
        rng = np.random.default_rng(index)
        photo = photograph(digits[index].numpy(), int(labels[index]), "ruled", rng)
        for column, how in enumerate(HIDINGS):
            picture, mask = half_hidden(photo, how, rng)
            picture.save(path, "JPEG", quality=90)
            mask.save(mask_path)
            edges[index, column] = prepare(path, mask_path).mask.sum() / SHAPE[1]
    for how, errors in zip(HIDINGS[1:], np.abs(edges[:, 1:] - edges[:, :1]).T, strict=True):
        print(f"{how}: the edge is off by {errors.mean():.1f} rows, {errors.max():.0f} at most")


def report_mnist_distortion(path: Path, digits: Tensor) -> None:
    """The root mean square change to MNIST's own digits, saved in several ways."""
    ways = {
        "as they are": (len(digits), lambda pixels: Image.fromarray(pixels)),
        "inverted": (len(digits), lambda pixels: Image.fromarray(255 - pixels)),
        "enlarged": (500, lambda pixels: Image.fromarray(pixels).resize((300, 300))),
    }
    for name, (count, picture) in ways.items():
        errors = []
        for digit in digits[:count]:
            picture((255 * digit).round().byte().numpy()).save(path, "PNG")
            errors.append(float((prepare(path, EVERYTHING).image - digit).square().mean().sqrt()))
        print(f"{count} digits {name}: median {np.median(errors):.2g}, largest {max(errors):.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="MNIST: an .npz file or torchvision's folder")
    parser.add_argument("--count", type=int, default=20, help="photos of each kind")
    options = parser.parse_args()
    evaluation = import_script("pretrained/evaluate_mnist.py")
    torch.manual_seed(0)
    train, test = evaluation.load_mnist(options.data)
    classifier = evaluation.train_classifier(train, epochs=3)
    print(f"classifier: {(classifier(test.images).argmax(1) == test.labels).float().mean():.1%}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "picture")
        report_accuracy(
            path,
            test.images,
            test.labels,
            lambda image: int(classifier(image[None]).argmax()),
            options.count,
        )
        report_mask_alignment(path, test.images, test.labels, options.count // 2)
        report_mnist_distortion(path, test.images)


if __name__ == "__main__":
    main()
