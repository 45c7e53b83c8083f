"""Nicholson's blowflies (Meeds, Leenders & Welling 2015, section 6.1; the model is Wood's, 2010).

`--counts` is a CSV file, with the counts in a column `count` or else in its last. Without it they
are simulated.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from report import beside, header, histograms, parser, row, timed
from torch.distributions import Normal, Poisson

import dgm_infer as dgm

NAMES = ("log P", "log δ", "log N₀", "log σd", "log σp", "τ")
PRIOR = [Normal(torch.tensor([2.0, -1, 5, 0, 0]), 2.0), Poisson(15.0)]
EPSILON = [0.5] * 4 + [0.25] * 4 + [0.75] * 2
TRUTH, FIRST, BURN_IN = (2.0, -1.5, 6.0, -0.7, -0.7, 14), 180.0, 50
FEWEST, MOST, MOST_BYTES = 8, 10_000, 2**20
COLUMNS = ("count", "counts", "pop", "population", "adults")


def series(thetas: np.ndarray, rngs: Sequence[np.random.Generator], length: int) -> np.ndarray:
    """Counts `(n, length)`."""
    births, deaths, capacity, *spreads = np.exp(thetas[:, :5].T)
    steps, lag = BURN_IN + length, thetas[:, 5].astype(int)
    # A stream for each noise, so that a change of one spread leaves the other's draws alone.
    noise = np.empty((2, len(rngs), steps))
    for k, rng in enumerate(rngs):
        for which, spread in enumerate(spreads):
            state = rng.bit_generator.state
            noise[which, k] = rng.gamma(spread[k] ** -2, spread[k] ** 2, steps)
            rng.bit_generator.state = state
            rng.bit_generator.advance(2**32)  # type: ignore[attr-defined]
    survival, eggs = np.exp(-deaths * noise[0].T), births * noise[1].T
    counts, every, start = (
        np.full((steps + lag.max() + 1, len(rngs)), FIRST),
        np.arange(len(rngs)),
        lag.max(),
    )
    for t in range(steps):
        then = counts[start + t - lag, every]
        counts[start + t + 1] = (
            eggs[t] * then * np.exp(-then / capacity) + survival[t] * counts[start + t]
        )
    return counts[-length:].T


def peaks(scaled: np.ndarray, height: float) -> np.ndarray:
    """How many times each series falls by `height` from a top that it rose as far to reach."""
    count, rising, extreme = np.zeros(len(scaled)), np.ones(len(scaled)), scaled[:, 0]
    for value in scaled.T:
        change = rising * (value - extreme)
        turns = change < -height
        count += turns & (rising > 0)
        extreme, rising = (
            np.where(turns | (change > 0), value, extreme),
            np.where(turns, -rising, rising),
        )
    return count


def statistics(counts: np.ndarray) -> np.ndarray:
    """`(n, 10)`: the quarters of the counts and of their changes, and two counts of peaks."""
    levels, changes = (
        [part.mean(1) / 1000 for part in np.array_split(np.sort(x), 4, axis=1)]
        for x in (counts, np.diff(counts))
    )
    scaled = counts / (counts.std(1, keepdims=True) + 1e-12)
    return np.stack(
        [*np.log(np.maximum(levels, 1e-12)), *changes, peaks(scaled, 0.5), peaks(scaled, 1.5)], 1
    )


def read_counts(path: Path) -> np.ndarray:
    """The column with one of the names `COLUMNS`, else the last."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if len(raw) > MOST_BYTES:
            raise ValueError("it is over 1 MiB")
        text = raw.decode(
            "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
        )
        lines = [line for line in text.splitlines() if line.strip(",; \t")]
        mark = next((each for each in "\t;" if each in "".join(lines[-1:])), ",")
        rows = [
            [cell.strip().lower() for cell in each] for each in csv.reader(lines, delimiter=mark)
        ]
        column = next((k for k, name in enumerate(rows[0]) if name in COLUMNS), None)
        cells = [[*filter(None, each)][-1] if column is None else each[column] for each in rows]
        counts = np.array([float(cell) for cell in cells[not cells[0][0].isdigit() :]])
        if not FEWEST <= len(counts) <= MOST or not ((counts >= 0) & (counts % 1 == 0)).all():
            raise ValueError(f"it has {len(counts)} rows, or a count that is not a whole number")
        if (np.diff(counts) > 0).all():
            raise ValueError("the numbers only rise, like days")
    except (OSError, ValueError, IndexError, csv.Error) as error:
        raise SystemExit(
            f"Cannot read {path}: {error}. Give a CSV file with {FEWEST} to {MOST:,} counts in a "
            "column `count`, or in its last."
        ) from error
    return counts


def main() -> None:
    arguments = parser(__doc__, "blowfly.png")
    arguments.add_argument("--counts", type=Path)
    arguments.add_argument("--draws", type=int, default=1500)
    options, rng = arguments.parse_args(), np.random.default_rng(0)
    counts = (
        read_counts(options.counts) if options.counts else series(np.array([TRUTH]), [rng], 180)[0]
    )
    observed = statistics(counts[None])[0]

    def simulate(thetas: np.ndarray, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        return statistics(series(thetas, rngs, len(counts)))

    replicates = 2 if options.quick else 10
    problem = dgm.BlackBox(
        simulate, PRIOR, observed, epsilon=EPSILON, replicates=replicates, vectorised=True
    )
    spsa: dict[str, Any] = {"gradient": "spsa", "perturbations": 2}
    samplers = {
        "SL-MCMC": dgm.SyntheticMCMC(persistent=False),
        "SGLD": dgm.HamiltonianABC(dynamics="sgld", persistent=False, **spsa),
        "SGNHT": dgm.HamiltonianABC(dynamics="sgnht", persistent=False, **spsa),
        "SGNHT, persistent": dgm.HamiltonianABC(dynamics="sgnht", **spsa),
    }
    print("Observed statistics:", observed.round(4))
    header("Sampler", "Simulations", "R-hat", "ESS/s", *NAMES)
    draws = {}
    for name, sampler in samplers.items():
        run = timed(problem, sampler, "theta", options.quick, draws=options.draws)
        moments = (f"{each.mean():.2f} ± {each.std():.2f}" for each in run.draws.unbind(-1))
        row(name, f"{run.result.simulations['made']:,}", run, *moments)
        draws[name] = run.draws
    histograms(draws, NAMES, None if options.counts else TRUTH, options.out)
    thetas = run.draws.flatten(0, 1).numpy()[rng.integers(run.draws[..., 0].numel(), size=500)]
    predicted = series(thetas, rng.spawn(len(thetas)), len(counts))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplot_mosaic([["series"] * 10, [str(k) for k in range(10)]])
    panels["series"].plot(predicted[:4].T, color="tab:blue", alpha=0.4, linewidth=0.8)
    panels["series"].plot(counts, color="darkorange")
    for k, values in enumerate(statistics(predicted).T):
        panels[str(k)].hist(values, 20)
        panels[str(k)].axvline(observed[k], color="darkorange")
        panels[str(k)].set(yticks=[], xlabel=f"statistic {k + 1}")
    figure.savefig(beside(options.out, "predictive"), dpi=80)


if __name__ == "__main__":
    main()
