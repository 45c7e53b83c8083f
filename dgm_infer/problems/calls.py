"""Calls of a NumPy simulator: one at a time, as a batch or by an executor, and counted."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from dgm_infer.errors import ModelError

Outcome = np.ndarray | str  # Statistics, or what went wrong.
MOST_TASKS = 64  # That one round gives an executor.
MOST_FAILURES = 2000  # In a row.


def _generators(seeds: np.ndarray) -> list[np.random.Generator]:
    return [np.random.default_rng(seed) for seed in seeds.tolist()]


def _outcomes(
    simulate: Callable[..., Any], vectorised: bool, thetas: np.ndarray, seeds: np.ndarray
) -> list[Outcome]:
    """A batch that raises is run again draw by draw, so that only the draws at fault are lost."""
    if vectorised or len(seeds) == 1:
        try:
            rngs = _generators(seeds)
            found = (
                simulate(thetas.copy(), rngs) if vectorised else [simulate(thetas[0].copy(), *rngs)]
            )
            return [np.array(each, dtype=np.float64) for each in found]
        except Exception as error:
            if len(seeds) == 1:
                return [f"{type(error).__name__}: {error}"]
    rows = (slice(k, k + 1) for k in range(len(seeds)))
    return [each for k in rows for each in _outcomes(simulate, vectorised, thetas[k], seeds[k])]


class Calls:
    """A simulator of `size` statistics. A draw depends only on its parameters and its seed.

    Attributes:
        made, failed: Simulations so far.
        first: The statistics that `probe` found.
    """

    saved = ("made", "failed", "_in_a_row")

    def __init__(
        self, simulate: Callable[..., Any], size: int, vectorised: bool, executor: Executor | None
    ) -> None:
        self._simulate, self._size = simulate, size
        self._vectorised, self._executor = vectorised, executor
        self.made, self.failed, self._in_a_row, self._last = 0, 0, 0, "NaN or infinite statistics"

    def __call__(self, thetas: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Statistics `(n, size)`, NaN where a simulation failed."""
        if not len(seeds):
            return np.empty((0, self._size))
        outcomes, table = self._run(thetas, seeds), np.full((len(seeds), self._size), np.nan)
        if len(outcomes) != len(seeds):
            raise ModelError(
                f"The vectorised simulator gave {len(outcomes)} rows for {len(seeds)} draws. "
                "Return a row of statistics for each row of `theta`."
            )
        for row, outcome in enumerate(outcomes):
            if isinstance(outcome, str):
                self._last = outcome
            elif outcome.size == self._size:
                table[row] = outcome.ravel()
            elif outcome.size != 1 or np.isfinite(outcome).all():  # A lone NaN is a failure.
                raise ModelError(
                    f"The simulator gave statistics of shape {outcome.shape} at theta = "
                    f"{thetas[row][:8]}, but `observed` has {self._size}. Return that many "
                    "every time."
                )
        bad = ~np.isfinite(table).all(1)
        table[bad] = np.nan
        self.made, self.failed = self.made + len(bad), self.failed + int(bad.sum())
        self._in_a_row = (self._in_a_row + len(bad)) * bool(bad.all())
        if self._in_a_row >= MOST_FAILURES:
            raise self._always_fails()
        return table

    def _always_fails(self) -> ModelError:
        return ModelError(
            f"The simulator failed {self._in_a_row} times in a row, last with {self._last}. Check "
            "that `simulate(theta, rng)` runs; if it does, narrow the prior or pass `init`."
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
        for seed, theta in enumerate(thetas[:, None]):
            if np.isfinite(first := self(theta, np.array([seed]))).all():
                break
        else:
            raise self._always_fails()
        self.first = first
        again, other = self(theta.repeat(4, 0), np.array([seed, seed, seed + 1, seed + 2])).reshape(
            2, 2, -1
        )
        if (np.abs(again - first) > 1e-9 * (1 + np.abs(first))).any():
            raise ModelError(
                "The simulator ignores the generator that it is given: the same `theta` and `rng` "
                "gave different statistics. Draw every random number from `rng`, not from "
                "`numpy.random` or a generator of its own."
            )
        if (other == first).all() and not self._draws_from(theta, seed):
            raise ModelError(
                "The simulator ignores the generator that it is given. Draw every random number "
                "from `rng`. If it has no noise by design, call `rng.random()` once to say so."
            )

    def _draws_from(self, theta: np.ndarray, seed: int) -> bool:
        rng, self.made = np.random.default_rng(seed), self.made + 1
        try:
            self._simulate(*((theta.copy(), [rng]) if self._vectorised else (theta[0].copy(), rng)))
        except Exception:  # It fails now and then, which proves nothing.
            return True
        return rng.random() != np.random.default_rng(seed).random()
