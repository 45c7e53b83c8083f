"""The record of a run."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.mcmc.kernel import Failure

Columns = dict[str, Tensor]
CAUSES = {cause.name.lower(): cause for cause in Failure if cause}
PARCEL_DRAWS, PARCEL_BYTES = 64, 2**24


class Trace:
    """Draws and statistics. They leave the device in parcels, so that few draws wait for it."""

    def __init__(self, indices: list[int], draws: int) -> None:
        self.indices, self._draws, self._stored, self._saved = indices, draws, 0, 0
        self._columns: dict[str, Tensor] = {}
        self._waiting: list[dict[str, Tensor]] = []

    def __len__(self) -> int:
        return self._stored + len(self._waiting)

    def append(self, row: dict[str, Tensor]) -> None:
        """Record tensors `(chain, ...)`. An interrupt at any point leaves only whole draws."""
        self._waiting.append(row)
        if len(self._waiting) >= min(
            PARCEL_DRAWS, PARCEL_BYTES // sum(x.nbytes for x in row.values())
        ):
            self._flush()

    def _flush(self) -> None:
        if rows := self._waiting:
            self._store({name: torch.stack([row[name] for row in rows], dim=1) for name in rows[0]})

    def _store(self, parcel: dict[str, Tensor]) -> None:
        for name, values in parcel.items():
            if name not in self._columns:
                shape = len(values), self._draws, *values.shape[2:]
                self._columns[name] = values.new_empty(shape, device="cpu")
            end = min(self._stored + values.shape[1], self._draws)
            self._columns[name][:, self._stored : end] = values[:, : end - self._stored]
        self._stored, self._waiting = end, []

    def unsaved(self) -> dict[str, Tensor]:
        """The draws since this was last asked."""
        self._flush()
        first, self._saved = self._saved, self._stored
        return {name: values[:, first : self._stored] for name, values in self._columns.items()}

    def extend(self, parcel: dict[str, Tensor], made: int) -> bool:
        """Take back what `unsaved` gave when `made` draws existed. False if that leaves a gap.

        Two runs that shared a checkpoint saved the same draws twice, so repeats are skipped.
        """
        if parcel and self._stored < self._draws:
            repeats = self._stored + parcel["energy"].shape[1] - made
            if repeats < 0:
                return False
            self._store({name: values[:, repeats:] for name, values in parcel.items()})
        self._saved = self._stored
        return True

    def columns(self) -> Columns:
        """The draws, `(problem, chain, draw, ...)` on the CPU."""
        self._flush()
        stats = {
            k: by_problem(v[:, : len(self)], len(self.indices)) for k, v in self._columns.items()
        }
        failure = stats.pop("failure")
        return stats | {name: failure == cause for name, cause in CAUSES.items()}


def gather(parts: Sequence[tuple[list[int], Columns]], problems: int) -> Columns:
    """The columns of a whole batch, from those of some problems or of some of their chains.

    A problem that is in no part holds NaN, or else zero.
    """
    draws, whole = min(columns["energy"].shape[2] for _, columns in parts), Columns()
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
