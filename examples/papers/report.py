"""What the reproductions share: options, timed runs, a table and histograms."""

import argparse
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from torch import Tensor

import dgm_infer as dgm

MIXED = 1.1  # Above this R-hat, an effective sample size means little.


class Run(NamedTuple):
    """The draws `(chain, draw, k)` of some variables, and how they were obtained."""

    result: dgm.Result
    draws: Tensor
    r_hat: float
    ess: float  # The smallest bulk ESS.
    seconds: float  # Of processor time, for the start, the warm-up and the draws.

    @property
    def speed(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        """Two cells of a table: R-hat, and the ESS per second if the chains agree well enough."""
        r_hat = f"{self.r_hat:.3f}" if self.r_hat < 10 else "over 10"
        speed = f"{self.speed:.3g}" if self.speed < 100 else f"{self.speed:.0f}"
        return f"{r_hat} | {speed if self.r_hat < MIXED else 'none'}"


def parser(description: str | None, out: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path(out), help="default: %(default)s")
    options.add_argument("--quick", action="store_true", help="a smaller run, of a few minutes")
    return options


def processor_seconds() -> float:
    """The processor time of this process and its C compiler, which other programs do not add to."""
    return sum(os.times()[:4])


def timed(problem: Any, sampler: Any, name: str | Sequence[str], **options: Any) -> Run:
    """Sample, and score the variables `name`, or only their entries `columns`.

    The tables give R-hat, so a `ConvergenceWarning` would only repeat it.
    """
    columns = options.pop("columns", slice(None))
    begin, names = processor_seconds(), [name] if isinstance(name, str) else name
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        result = dgm.sample(problem, sampler, seed=0, progress=False, **options)
    seconds = processor_seconds() - begin
    if not names:
        return Run(result, torch.empty(0), math.nan, math.nan, seconds)
    table = result.summary(*names)
    ess, r_hat = (table[k][columns] for k in ("ess_bulk", "r_hat"))
    draws = result[name] if isinstance(name, str) else torch.stack([result[k] for k in name], -1)
    return Run(result, draws, float(r_hat.max()), float(ess.min()), seconds)


def r_hat_of(draws: Tensor) -> float:
    """The rank-normalised split R-hat of one quantity `(chain, draw)`."""
    return float(array_stats.rhat(draws.numpy()))


def with_error(draws: Tensor, digits: int = 2) -> str:
    """The mean of one quantity `(chain, draw)`, with its Monte Carlo standard error.

    There are more than `digits` decimals if the error would otherwise be printed as zero.
    """
    error = float(draws.std()) / effective(draws) ** 0.5
    if 0 < error < 10**-digits:
        digits = -math.floor(math.log10(error))
    return f"{draws.mean():.{digits}f} ± {error:.{digits}f}"


def effective(draws: Tensor) -> float:
    """The bulk ESS of one quantity `(chain, draw)`."""
    return float(array_stats.ess(draws.numpy()))


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    """Begin a Markdown table."""
    print()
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
            column = values[..., k].flatten().numpy()
            is_whole = (column % 1 == 0).all()
            bins = np.arange(column.min() - 0.5, column.max() + 1) if is_whole else 40
            axes.hist(column, bins=bins, density=True)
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
