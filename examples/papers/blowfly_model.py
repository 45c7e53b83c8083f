"""Wood's (2010) model of Nicholson's blowflies, in NumPy, with its summary statistics."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal, Poisson

import dgm_infer as dgm

NAMES = ("log P", "log δ", "log N₀", "log σd", "log σp", "τ")
PRIOR = [Normal(torch.tensor([2.0, -1, 5, 0, 0]), 2.0), Poisson(15.0)]
EPSILON = np.array([0.5] * 4 + [0.25] * 4 + [0.75] * 2)
REPLICATES, FIRST, BURN_IN, PEAK_HEIGHTS = 10, 180.0, 50, (0.5, 1.5)
FEWEST, MOST, MOST_BYTES = 8, 10_000, 2**20
COLUMNS = ("count", "counts", "pop", "population", "adults")


def series(thetas: np.ndarray, rngs: Sequence[np.random.Generator], length: int) -> np.ndarray:
    """Counts `(n, length)`, for parameters `(n, 6)`."""
    births, deaths, capacity = np.exp(thetas[:, :3].T)
    steps, lag, count = BURN_IN + length, thetas[:, 5].astype(int), len(rngs)
    shapes, noise = np.exp(-2 * thetas[:, 3:5]), np.empty((count, 2, steps))
    for rng, (first, second), (of_deaths, of_births) in zip(
        rngs, shapes.tolist(), noise, strict=True
    ):
        rng.standard_gamma(first, out=of_deaths)
        rng.standard_gamma(second, out=of_births)
    noise = np.ascontiguousarray((noise / shapes[..., None]).transpose(1, 2, 0))
    survival, eggs, start = np.exp(-deaths * noise[0]), births * noise[1], lag.max()
    counts, crowding = np.full((start + steps + 1, count), FIRST), -1 / capacity
    delayed = (start - lag + np.arange(steps)[:, None]) * count + np.arange(count)
    for t in range(steps):
        then = counts.take(delayed[t])
        born = eggs[t] * then * np.exp(then * crowding)
        counts[start + t + 1] = born + survival[t] * counts[start + t]
    return counts[-length:].T


def peaks(scaled: np.ndarray) -> np.ndarray:
    """How many times each series `(n, length)` falls by 1 from a top that it rose by 1 to reach."""
    turns, direction, extreme = np.zeros(len(scaled)), np.ones(len(scaled)), scaled[:, 0].copy()
    for value in np.ascontiguousarray(scaled.T):
        change = direction * (value - extreme)
        is_turning = change < -1
        turns += is_turning
        np.copyto(extreme, value, where=is_turning | (change > 0))
        np.negative(direction, out=direction, where=is_turning)
    return np.ceil(turns / 2)


def statistics(counts: np.ndarray) -> np.ndarray:
    """`(n, 10)`: the quarters of the counts and of their changes, and two counts of peaks."""
    counts = np.ascontiguousarray(counts)
    levels, changes = (
        [part.mean(1) / 1000 for part in np.array_split(np.sort(x), 4, axis=1)]
        for x in (counts, np.diff(counts))
    )
    scaled = counts / (counts.std(1, keepdims=True) + 1e-12)
    tops = peaks(np.concatenate([scaled / height for height in PEAK_HEIGHTS]))
    return np.stack([*np.log(np.maximum(levels, 1e-12)), *changes, *np.split(tops, 2)], 1)


def problem(counts: np.ndarray) -> dgm.BlackBox:
    """The posterior given the statistics of `counts`, with the paper's tolerances."""

    def simulate(thetas: np.ndarray, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        return statistics(series(thetas, rngs, len(counts)))

    observed = statistics(counts[None])[0]
    return dgm.BlackBox(
        simulate, PRIOR, observed, epsilon=EPSILON, replicates=REPLICATES, vectorised=True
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
