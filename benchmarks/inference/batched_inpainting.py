"""Time to in-paint 100 digits, each with its own mask: one batched call against a call for each."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dgm_infer as dgm
from benchmarks.measurement import DEVICE

TARGET = 0.2
SAMPLE_OPTIONS: dict[str, Any] = {"chains": 4, "seed": 0, "progress": False, "device": DEVICE}


def band_masks(count: int) -> Tensor:
    """Masks that observe half of each picture: a band of rows or of columns, at a random place."""
    starts = torch.randint(15, (count, 1), generator=torch.Generator().manual_seed(0))
    inside = (torch.arange(28) >= starts) & (torch.arange(28) < starts + 14)
    masks = inside[:, :, None].repeat(1, 1, 28)
    masks[::2] = masks[::2].mT.clone()
    return masks


def table_row(name: str, seconds: float, tables: list[Any]) -> str:
    r_hat = torch.stack([table["r_hat"].max() for table in tables])
    ess = torch.stack([table["ess_bulk"].min() for table in tables])
    return f"| {name} | {seconds:.0f} | {ess.median():.0f} | {int((r_hat > 1.05).sum())} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="an .npz with `test_x` (default: model draws)")
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dgm.ConvergenceWarning)
    vae, masks = dgm.pretrained("mnist-vae"), band_masks(options.count)
    images = vae.simulate(options.count, seed=0)["x"]
    if options.data:
        images = (
            torch.tensor(np.load(options.data)["test_x"][: options.count]).view_as(images) / 255
        )
    # So that neither side pays for imports.
    dgm.sample(dgm.condition(vae, images[0], mask=masks[0]), draws=10, **SAMPLE_OPTIONS)
    begin = time.perf_counter()
    batch = dgm.sample(dgm.condition(vae, images, mask=masks, batch=True), **SAMPLE_OPTIONS)
    batch_seconds = time.perf_counter() - begin
    batch_summaries = [batch.problem(k).summary() for k in range(options.count)]
    print(
        "| Calls | Seconds | Median of the smallest ESS | R-hat over 1.05 |\n" + "| --- " * 4 + "|"
    )
    print(table_row("One", batch_seconds, batch_summaries), flush=True)
    separate_seconds, separate_summaries = 0.0, []
    for image, mask in zip(images, masks, strict=True):
        begin = time.perf_counter()
        result = dgm.sample(dgm.condition(vae, image, mask=mask), **SAMPLE_OPTIONS)
        separate_seconds += time.perf_counter() - begin
        separate_summaries.append(result.summary())
    print(table_row("One for each", separate_seconds, separate_summaries))
    pairs = zip(batch_summaries, separate_summaries, strict=True)
    gaps = torch.stack(
        [(a["mean"] - b["mean"]).abs() / a["mcse"].hypot(b["mcse"]) for a, b in pairs]
    )
    print(f"Ratio {batch_seconds / separate_seconds:.3f}, against a target of {TARGET}.")
    print(f"{int((gaps.amax(1) > 4).sum())} problems have a mean over 4 standard errors apart.")
    return int(batch_seconds / separate_seconds >= TARGET)


if __name__ == "__main__":
    sys.exit(main())
