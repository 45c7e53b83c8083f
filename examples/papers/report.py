"""What the reproductions share: options, timed runs, a table and histograms."""

import argparse
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from torch import Tensor

import dgm_infer as dgm

QUICK = {"chains": 4, "draws": 8, "warmup": 5}


class Run(NamedTuple):
    """The draws `(chain, draw, k)` of some variables, and how they were obtained."""

    result: dgm.Result
    draws: Tensor
    r_hat: float
    speed: float  # The smallest bulk ESS, for each second of start, warm-up and sampling.

    def __str__(self) -> str:
        """R-hat and speed. Chains that far apart have no meaningful ESS."""
        if not self.r_hat < 10:
            return "over 10 | none"
        return f"{self.r_hat:.3f} | {self.speed:.3g}"


def parser(description: str | None, out: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path(out), help="default: %(default)s")
    options.add_argument("--quick", action="store_true", help="runs too short to mean anything")
    return options


def timed(
    problem: Any,
    sampler: Any,
    name: str | Sequence[str],
    quick: bool,
    **options: Any,
) -> Run:
    """Sample, and score the variables `name` or some `columns` of them.

    The table gives R-hat, so the warnings would only repeat it.
    """
    columns = options.pop("columns", slice(None))
    if quick:
        if len(options.get("init", ())) == options.get("chains"):
            options["init"] = options["init"][: QUICK["chains"]]
        options |= QUICK
    begin, names = time.perf_counter(), [name] if isinstance(name, str) else name
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        result = dgm.sample(problem, sampler, seed=0, progress=False, **options)
    if not names:
        return Run(result, result.inputs, math.nan, math.nan)
    seconds, table = time.perf_counter() - begin, result.summary(*names)
    ess, r_hat = (table[k][columns] for k in ("ess_bulk", "r_hat"))
    draws = result[name] if isinstance(name, str) else torch.stack([result[k] for k in name], -1)
    return Run(result, draws, float(r_hat.max()), float(ess.min()) / seconds)


def effective(draws: Tensor) -> float:
    """The bulk ESS of one quantity `(chain, draw)`."""
    return float(array_stats.ess(draws.numpy()))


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


def paths(times: Tensor, curves: Mapping[str, Tensor], seen: tuple[Any, Any], out: Path) -> None:
    """A panel for each of `curves` `(draw, time)`. The first also has the data, `seen`."""
    figure = Figure(figsize=(10, 1.9 * len(curves)), layout="constrained")
    panels = figure.subplots(len(curves), sharex=True)
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        axes.plot(times, values.T, color="tab:blue", alpha=0.25, linewidth=0.7)
        axes.set_ylabel(name)
    panels[0].plot(*seen, ".", color="darkorange")
    panels[-1].set_xlabel("time")
    figure.savefig(out, dpi=80)


def beside(out: Path, word: str) -> Path:
    """The name of a second picture."""
    return out.with_stem(f"{out.stem}-{word}")
