"""The draws and statistics of a run, as they accumulate."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.mcmc.kernel import Failure

Columns = dict[str, Tensor]
CAUSES = {cause.name.lower(): cause for cause in Failure if cause}
BUFFER_DRAWS, BUFFER_BYTES = 64, 2**24  # The most that waits on the device.


class Trace:
    """The draws of the problems at `indices`, buffered so that few need wait for the device."""

    def __init__(self, indices: list[int], draws: int) -> None:
        self.indices = indices
        self._draws = draws
        self._stored = self._saved = 0  # Draws that are on the CPU, and in the checkpoint.
        self._columns: Columns = {}
        self._waiting: list[Columns] = []

    def __len__(self) -> int:
        return self._stored + len(self._waiting)

    def append(self, row: Columns) -> None:
        """Record tensors `(chain, ...)`. An interrupt at any point leaves only whole draws."""
        self._waiting.append(row)
        row_bytes = sum(x.nbytes for x in row.values())
        if len(self._waiting) >= min(BUFFER_DRAWS, BUFFER_BYTES // row_bytes):
            self._flush()

    def _flush(self) -> None:
        if rows := self._waiting:
            self._store({name: torch.stack([row[name] for row in rows], dim=1) for name in rows[0]})

    def _store(self, new: Columns) -> None:
        for name, values in new.items():
            if name not in self._columns:
                shape = len(values), self._draws, *values.shape[2:]
                self._columns[name] = values.new_empty(shape, device="cpu")
            end = min(self._stored + values.shape[1], self._draws)
            self._columns[name][:, self._stored : end] = values[:, : end - self._stored]
        self._stored, self._waiting = end, []

    def unsaved(self) -> Columns:
        """The draws `(chain, draw, ...)` that were made since the last call, for a checkpoint."""
        self._flush()
        first, self._saved = self._saved, self._stored
        return {name: values[:, first : self._stored] for name, values in self._columns.items()}

    def extend(self, new: Columns, made: int) -> bool:
        """Take back what `unsaved` gave when `made` draws existed. False if that leaves a gap.

        Two runs that shared a checkpoint saved the same draws twice, so repeats are skipped.
        """
        if new and self._stored < self._draws:
            repeats = self._stored + new["energy"].shape[1] - made
            if repeats < 0:
                return False
            self._store({name: values[:, repeats:] for name, values in new.items()})
        self._saved = self._stored
        return True

    def draw_columns(self) -> Columns:
        """Views of what was appended, `(problem, chain, draw, ...)` on the CPU."""
        self._flush()
        problems = len(self.indices)
        return {k: by_problem(v[:, : len(self)], problems) for k, v in self._columns.items()}

    def columns(self) -> Columns:
        """As `draw_columns`, with a flag for each cause of failure."""
        stats = self.draw_columns()
        failure = stats.pop("failure")
        return stats | {name: failure == cause for name, cause in CAUSES.items()}


def gather(parts: Sequence[tuple[list[int], Columns]], problems: int) -> Columns:
    """The columns of a whole batch, from those of some problems or of some of their chains.

    A problem that is in no part holds NaN, or else zero.
    """
    draws = min(columns["energy"].shape[2] for _, columns in parts)
    whole = Columns()
    for name in parts[0][1]:
        groups = defaultdict[tuple[int, ...], list[Tensor]](list)
        for indices, columns in parts:
            groups[tuple(indices)].append(columns[name][:, :, :draws])
        for places, chains in groups.items():
            part = torch.cat(chains, dim=1) if len(chains) > 1 else chains[0]
            if len(part) == problems:
                whole[name] = part.contiguous()
                continue
            if name not in whole:
                blank = torch.nan if part.is_floating_point() or part.is_complex() else 0
                whole[name] = part.new_full((problems, *part.shape[1:]), blank)
            whole[name][list(places)] = part
    return whole
