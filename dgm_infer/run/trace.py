"""The record of a run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.samplers.transition import Failure

CAUSES = {cause.name.lower(): cause for cause in Failure if cause}
PARCEL_DRAWS, PARCEL_BYTES = 64, 2**24


class Trace:
    """Draws and statistics. They leave the device in parcels, so that few draws wait for it."""

    def __init__(self, indices: list[int], draws: int) -> None:
        self.indices, self._draws, self._stored = indices, draws, 0
        self._columns: dict[str, Tensor] = {}
        self._waiting: list[dict[str, Tensor]] = []

    def __len__(self) -> int:
        return self._stored + len(self._waiting)

    def append(self, row: dict[str, Tensor]) -> None:
        """Record tensors `(chain, ...)`. An interrupt at any point leaves only whole draws."""
        self._waiting.append(row)
        if len(self._waiting) >= min(PARCEL_DRAWS, PARCEL_BYTES // row["inputs"].nbytes):
            self._flush()

    def _flush(self) -> None:
        for name in self._waiting[0] if self._waiting else ():
            parcel = torch.stack([row[name] for row in self._waiting], dim=1).cpu()
            if name not in self._columns:
                self._columns[name] = parcel.new_empty(len(parcel), self._draws, *parcel.shape[2:])
            self._columns[name][:, self._stored : len(self)] = parcel
        self._stored, self._waiting = len(self), []

    def columns(self, draws: int) -> dict[str, Tensor]:
        """The first draws, `(problem, chain, draw, ...)` on the CPU."""
        self._flush()
        stats = {k: by_problem(v[:, :draws], len(self.indices)) for k, v in self._columns.items()}
        failure = stats.pop("failure")
        return stats | {name: failure == cause for name, cause in CAUSES.items()}


def gather(traces: Sequence[Trace], problems: int) -> dict[str, Tensor]:
    """The columns of a whole batch. A problem that is in no trace holds NaN, or else zero."""
    draws, whole = min(map(len, traces)), dict[str, Tensor]()
    for trace in traces:
        for name, part in trace.columns(draws).items():
            if len(part) == problems:
                whole[name] = part.contiguous()
                continue
            if name not in whole:
                blank = torch.nan if part.is_floating_point() else 0
                whole[name] = part.new_full((problems, *part.shape[1:]), blank)
            whole[name][trace.indices] = part
    return whole
