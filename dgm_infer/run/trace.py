"""The record of a run."""

import torch
from torch import Tensor

from dgm_infer.samplers.transition import Failure, Info

CAUSES = {cause.name.lower(): cause for cause in Failure if cause}


class Trace:
    """Draws, kept on the device until the end so that recording one never waits for it."""

    def __init__(self, like: Tensor, draws: int) -> None:
        self._inputs = like.new_empty(len(like), draws, like.shape[1])
        self._rows: list[tuple[Info, int]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, inputs: Tensor, info: Info, steps: int) -> None:
        """Record one draw. An interrupt at any point leaves only whole draws."""
        self._inputs[:, len(self)] = inputs
        self._rows.append((info, steps))

    def inputs(self) -> Tensor:
        """`(chain, draw, d)` on the CPU."""
        return self._inputs[:, : len(self)].cpu().contiguous()

    def stats(self) -> dict[str, Tensor]:
        """`(chain, draw)` on the CPU, with one flag for each cause of failure."""
        infos, steps = zip(*self._rows, strict=True)
        columns = zip(Info._fields, zip(*infos, strict=True), strict=True)
        stats = {name: torch.stack(column, dim=1).cpu() for name, column in columns}
        failure = stats.pop("failure")
        stats["n_steps"] = torch.tensor(steps, device="cpu").repeat(len(failure), 1)
        return stats | {name: failure == cause for name, cause in CAUSES.items()}
