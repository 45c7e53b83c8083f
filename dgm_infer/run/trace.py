"""The record of a run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.samplers.transition import Failure, Info

CAUSES = {cause.name.lower(): cause for cause in Failure if cause}


class Trace:
    """Draws, kept on the device until the end so that recording one never waits for it."""

    def __init__(self, indices: list[int], like: Tensor, draws: int) -> None:
        self.indices = indices
        self._inputs = like.new_empty(len(like), draws, like.shape[1])
        self._rows: list[Info] = []

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, inputs: Tensor, info: Info) -> None:
        """Record one draw. An interrupt at any point leaves only whole draws."""
        self._inputs[:, len(self)] = inputs
        self._rows.append(info)

    def columns(self, draws: int) -> dict[str, Tensor]:
        """The first draws' inputs and statistics, `(problem, chain, draw, ...)` on the CPU."""
        fields = zip(Info._fields, zip(*self._rows[:draws], strict=True), strict=True)
        flat = {name: torch.stack(column, dim=1) for name, column in fields}
        flat["inputs"] = self._inputs[:, :draws]
        stats = {name: by_problem(value.cpu(), len(self.indices)) for name, value in flat.items()}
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
