"""How often MNIST test digits, and pictures that are no digits, set off a `FitWarning`."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import dgm_infer as dgm

MNIST = ("mnist-vae", "mnist-gan")
SHIFT, SHIFTED = 8, 20
DIRECTIONS = {"left": (0, -1), "right": (0, 1), "up": (-1, 0), "down": (1, 0)}
REGIONS = {"top half": 14, "whole": 28}  # The rows that are observed.


def shifted(images: Tensor, down: int, right: int) -> Tensor:
    top, left = SHIFT * (1 - down), SHIFT * (1 - right)
    return pad(images, (SHIFT,) * 4)[:, top : top + 28, left : left + 28]


def pictures_by_kind(digits: Tensor) -> dict[str, Tensor]:
    rng = torch.Generator().manual_seed(0)
    bands = [(torch.arange(28) // width % 2).float().expand(28, 28) for width in (1, 2, 4)]
    grey = torch.rand(6, 28, 28, generator=rng)
    return {
        "digits": digits,
        "stripes": torch.stack(bands + [each.T for each in bands]),
        "noise": torch.cat([grey[:3], (grey[3:] < 0.13).float()]),
        **{name: shifted(digits[:SHIFTED], *way) for name, way in DIRECTIONS.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="an .npz with MNIST's `test_x`")
    parser.add_argument(
        "--digits", type=int, default=400, help="how many, spread over the test set"
    )
    parser.add_argument("--model", choices=MNIST, action="append")
    options = parser.parse_args()
    digits = torch.tensor(np.load(options.data)["test_x"]).view(-1, 28, 28) / 255
    kinds = pictures_by_kind(digits[torch.linspace(200, len(digits) - 1, options.digits).long()])
    print("| Model | Observed |", " | ".join(f"{k} ({len(v)})" for k, v in kinds.items()), "|")
    warnings.simplefilter("ignore")
    for name in options.model or MNIST:
        for region, rows in REGIONS.items():
            mask = (torch.arange(28) < rows)[None, :, None]
            data = torch.cat(list(kinds.values()))
            problem = dgm.condition(dgm.pretrained(name), data, mask=mask, noise=0.1, batch=True)
            short = {"chains": 2, "draws": 10, "warmup": 30, "seed": 0, "progress": False}
            fits = dgm.sample(problem, dgm.HMC(steps=12), **short).fit  # type: ignore[arg-type]
            assert isinstance(fits, list)
            warned = torch.tensor([not (fit and fit.ok) for fit in fits])
            counts = [int(each.sum()) for each in warned.split([len(v) for v in kinds.values()])]
            print(f"| `{name}` | {region} |", " | ".join(map(str, counts)), "|", flush=True)


if __name__ == "__main__":
    main()
