"""Calls of a NumPy simulator: one at a time, as a batch or by an executor, and counted."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dgm_infer.arrays import as_array
from dgm_infer.errors import ModelError
from dgm_infer.targets.observation import Observation

Outcome = np.ndarray | str | ModelError  # Statistics, why the simulation failed, or a refusal.
MOST_TASKS = 64  # A batch is split into at most this many tasks for an executor.
MOST_FAILURES = 2000  # Failed simulations in a row, after which the simulator is refused.
REPEATED = 32  # Simulations that the probe makes twice.


def as_statistics(value: Any) -> np.ndarray:
    """A simulator's output as a float64 copy, NaN where it is masked, `None` or pandas' `NA`.

    Raises `TypeError` or `ValueError` for anything but real numbers.

    >>> as_statistics([np.ma.masked_values([1, -999], -999), (None, 2 + 0j)]).tolist()
    [[1.0, nan], [nan, 2.0]]
    """
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        return np.array(value, dtype=np.float64)
    array = as_array(value)
    if array.dtype.kind != "c":
        return array
    if (array.imag != 0)[np.isfinite(array)].any():
        raise TypeError("they are complex")
    return np.where(np.isfinite(array), array.real, np.nan)


def _read(returned: Any) -> Outcome:
    if returned is None:
        return "`None` for its statistics"
    try:
        return as_statistics(returned)
    except (TypeError, ValueError, OverflowError) as error:
        return ModelError(
            f"Cannot read the simulator's statistics as real numbers ({error}). Return an array of "
            "them, with a complex number as its two parts, or NaN where the simulation fails."
        )


def _outcomes(
    simulate: Callable[..., Any], vectorised: bool, thetas: np.ndarray, seeds: np.ndarray
) -> list[Outcome]:
    """Simulate each draw. A batch that raises is rerun singly, to lose only the draws at fault."""
    if vectorised or len(seeds) == 1:
        try:
            rngs = [np.random.default_rng(seed) for seed in seeds.tolist()]
            found: Any = (
                simulate(thetas.copy(), rngs) if vectorised else [simulate(thetas[0].copy(), *rngs)]
            )
            # Iterating over a data frame would give the names of its columns.
            return [_read(row) for row in (found.to_numpy() if hasattr(found, "iloc") else found)]
        except Exception as error:
            if len(seeds) == 1:
                return [f"{type(error).__name__}: {error}"]
    rows = (slice(k, k + 1) for k in range(len(seeds)))
    return [each for k in rows for each in _outcomes(simulate, vectorised, thetas[k], seeds[k])]


@dataclass
class CallTally:
    """The simulations so far. `cause` says why the last one that failed did so."""

    made: int = 0
    failed: int = 0
    failed_in_a_row: int = 0
    cause: str = "NaN, infinite or missing statistics"


class Calls:
    """A simulator of the statistics `known`. A draw depends only on its parameters and its seed.

    Attributes:
        first: The statistics that `probe` found.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        known: Observation,
        vectorised: bool,
        executor: Executor | None,
    ) -> None:
        self._simulate, self._vectorised, self._executor = simulate, vectorised, executor
        self._size, self._observed = len(known.data), known.rows.numpy()
        self._epsilon = np.asarray(known.noise)
        self.tally = CallTally()

    def __call__(self, thetas: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Statistics `(n, size)`, NaN in a row that raised or has a non-finite observed one."""
        if not len(seeds):
            return np.empty((0, self._size))
        outcomes = self._run(thetas, seeds)
        table = np.full((len(seeds), self._size), np.nan)
        if len(outcomes) != len(seeds):
            raise ModelError(
                f"The vectorised simulator gave {len(outcomes)} rows for {len(seeds)} draws. "
                "Return a row of statistics for each row of `theta`."
            )
        for row, outcome in enumerate(outcomes):
            if isinstance(outcome, ModelError):
                raise outcome
            if isinstance(outcome, str):
                self.tally.cause = outcome
            elif outcome.size == self._size:
                table[row] = outcome.ravel()
            elif outcome.size != 1 or np.isfinite(outcome).all():  # A lone NaN is a failure.
                raise ModelError(
                    f"The simulator gave statistics of shape {outcome.shape} at theta = "
                    f"{thetas[row][:8]}, but `observed` has {self._size}. Return that many "
                    "every time."
                )
        bad = ~np.isfinite(table[:, self._observed]).all(1)
        table[bad] = np.nan
        self.tally.made += len(bad)
        self.tally.failed += int(bad.sum())
        self.tally.failed_in_a_row = self.tally.failed_in_a_row + len(bad) if bad.all() else 0
        if self.tally.failed_in_a_row >= MOST_FAILURES:
            raise self._always_fails()
        return table

    def _always_fails(self) -> ModelError:
        return ModelError(
            f"The simulator failed {self.tally.failed_in_a_row} times in a row, last with "
            f"{self.tally.cause}. Check that `simulate(theta, rng)` runs; if it does, narrow the "
            "prior or pass `init`."
        )

    def _run(self, thetas: np.ndarray, seeds: np.ndarray) -> Sequence[Outcome]:
        work = partial(_outcomes, self._simulate, self._vectorised)
        if self._executor is None:
            return work(thetas, seeds)
        parts = (np.array_split(each, min(len(seeds), MOST_TASKS)) for each in (thetas, seeds))
        try:
            return [each for part in self._executor.map(work, *parts) for each in part]
        except Exception as error:
            raise ModelError(
                f"The executor failed with {type(error).__name__}: {error}\nKeep it open while "
                "sampling. For processes, define the simulator at the top level of a module."
            ) from error

    def probe(self, thetas: np.ndarray) -> None:
        """Refuse a simulator that works at none of `thetas`, or whose noise is not from `rng`."""
        working = []
        for seed, theta in enumerate(thetas[:, None]):
            first = self(theta, np.array([seed]))
            if np.isfinite(first).any():
                working.append((seed, theta, first))
            if np.isfinite(first).all():
                break
        if not working:
            raise self._always_fails()
        seed, theta, self.first = working[-1]
        seeds = np.array([seed, seed, seed + 1, seed + 2])
        again, other = np.split(self(theta.repeat(4, 0), seeds), 2)
        self._compare(theta.repeat(2, 0), self.first.repeat(2, 0), again)
        self.require_repeatable(thetas[:REPEATED], np.arange(len(thetas[:REPEATED])))
        if (other == self.first)[:, self._observed].all() and not self._draws_from(theta, seed):
            raise ModelError(
                "The simulator ignores the generator that it is given. Draw every random number "
                "from `rng`. If it has no noise by design, call `rng.random()` once to say so."
            )

    def require_repeatable(self, thetas: np.ndarray, seeds: np.ndarray) -> None:
        """Simulate twice, and refuse a simulator whose statistics then differ."""
        self._compare(thetas, self(thetas, seeds), self(thetas, seeds))

    def _compare(self, thetas: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """Refuse repeats that differ beyond rounding. A failed one may be the machine's fault."""
        first, second = first[:, self._observed], second[:, self._observed]
        # Beside a large statistic, noise that matters can be as small as rounding often is.
        allowed = np.minimum(1e-9 * (1 + np.abs(first)), 1e-3 * self._epsilon)
        allowed = np.maximum(allowed, 4 * np.spacing(np.abs(first)))
        differs = (np.abs(first - second) > allowed).any(1)
        if differs.any():
            raise ModelError(
                "The simulator ignores the generator that it is given: the same `rng` gave "
                f"different statistics at theta = {thetas[differs][0, :8]}. Draw every random "
                "number from `rng`, not from `numpy.random`, `random`, torch or a generator of its "
                "own, and keep nothing from one call to the next."
            )

    def _draws_from(self, theta: np.ndarray, seed: int) -> bool:
        rng = np.random.default_rng(seed)
        self.tally.made += 1
        try:
            self._simulate(*((theta.copy(), [rng]) if self._vectorised else (theta[0].copy(), rng)))
        except Exception:  # It fails now and then, which proves nothing.
            return True
        return rng.random() != np.random.default_rng(seed).random()
