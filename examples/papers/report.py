"""What the reproductions share: options, timed runs, a table and histograms."""

import argparse
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

import dgm_infer as dgm

QUICK = {"chains": 4, "draws": 8, "warmup": 5}


class Run(NamedTuple):
    """The draws `(chain, draw, k)` of one variable, and how they were obtained."""

    result: dgm.Result
    draws: Tensor
    r_hat: float
    speed: float  # The smallest bulk ESS, for each second of start, warm-up and sampling.

    def __str__(self) -> str:
        """R-hat and speed. Chains that far apart have no meaningful ESS."""
        if not self.r_hat < 10:
            return "over 10 | none"
        return f"{self.r_hat:.2f} | {self.speed:.3g}"


def parser(description: str | None, out: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path(out), help="default: %(default)s")
    options.add_argument("--quick", action="store_true", help="runs too short to mean anything")
    return options


def timed(problem: Any, sampler: Any, name: str, quick: bool, **options: Any) -> Run:
    """Sample. The table gives R-hat, so the warnings would only repeat it."""
    if quick:
        options |= QUICK | ({"init": options["init"][:4]} if "init" in options else {})
    begin = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        result = dgm.sample(problem, sampler, seed=0, progress=False, **options)
    seconds, table = time.perf_counter() - begin, result.summary(name)
    speed = float(table["ess_bulk"].min()) / seconds
    return Run(result, result[name], float(table["r_hat"].max()), speed)


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def histograms(
    draws: Mapping[str, Tensor], labels: Sequence[str], marks: Sequence[float] | None, out: Path
) -> None:
    """A row for each sampler and a column for each of the first variables, with `marks` dashed."""
    figure = Figure(figsize=(2.4 * len(labels), 0.5 + 1.2 * len(draws)), layout="constrained")
    grid = figure.subplots(len(draws), len(labels), sharex="col", squeeze=False)
    for line, (name, values) in zip(grid, draws.items(), strict=True):
        line[0].set_ylabel(name.replace(", ", ",\n"), fontsize=8)
        for k, axes in enumerate(line):
            axes.hist(values[..., k].flatten().numpy(), bins=40, density=True)
            axes.set(yticks=[], xlabel=labels[k] if line[0] is grid[-1, 0] else None)
            if marks is not None:
                axes.axvline(marks[k], color="darkorange", linestyle="--")
    figure.savefig(out, dpi=80)
