"""The bulk ESS and R-hat of a run's variables, while it goes on."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.results.diagnostics import CONSTANT, suspects
from dgm_infer.results.pinned import pinned_entries
from dgm_infer.results.summary import as_real, diagnose, label_of
from dgm_infer.results.trace import Trace
from dgm_infer.results.variables import CHOSEN, spread_entries, variable_decoder
from dgm_infer.results.weights import Weights
from dgm_infer.samplers.base import Sampler
from dgm_infer.targets.base import Target

GOAL_R_HAT = 1.02
MARGIN = 1.01  # The result decodes its variables again, and rounding may change their ranks.
FAR_OFF = 1.3  # A shortfall at which no other entry would change how far the run goes next.
MOST_ENTRIES, MOST_OBSERVED_ENTRIES = 4096, 64  # Of a variable. More are sampled evenly.


class Worst(NamedTuple):
    """The entry of a problem's variables that is furthest from the goal, among those looked at.

    Attributes:
        shortfall: About how many times as many draws it needs. At most 1 if it meets the goal.
    """

    shortfall: float = 0.0
    problem: int = 0
    label: str = ""
    ess: float = math.inf
    r_hat: float = 1.0


class Monitor:
    """Decodes the draws of each `Trace` once, and diagnoses the first so many of them.

    Args:
        ranks: The processes that hold the problems' other chains. All must make the same calls.

    Attributes:
        decoded: The draws of each chain that it has taken in.
    """

    def __init__(
        self, target: Target, sampler: Sampler, traces: Sequence[Trace], ranks: ProcessGroup
    ) -> None:
        self._target = target
        self._sampler = sampler
        self._traces = traces
        self._ranks = ranks
        self._decode: Callable[[Tensor], dict[str, Tensor]] | None = None
        self._labels: list[str] = []
        self._is_observed: list[bool] = []
        self._widths: list[int] = []  # The watched entries of each variable.
        self._blocks: list[list[Tensor]] = [[] for _ in traces]  # Each (problem, chain, draw, k).
        self.decoded = 0
        self._last_to_fail = Worst()

    def extend(self, count: int) -> None:
        """Take in the first `count` draws of each chain."""
        if count <= self.decoded:
            return
        for trace, blocks in zip(self._traces, self._blocks, strict=True):
            new = {k: v[:, :, self.decoded : count] for k, v in trace.draw_columns().items()}
            weights = [new[name][..., None] for name in Weights._fields if name in new]
            own = torch.cat([self._entries(new), *weights], dim=-1)
            blocks.append(torch.cat(self._ranks.exchange(own), dim=1))
        self.decoded = count

    def first_to_fail(self, ess: float) -> Worst:
        """An entry that lacks `ess` or the R-hat, or if there is none the nearest to that.

        Rank-normalising every entry is slow. So it first checks the entry that failed last time,
        then those likeliest to fail, and all entries only if these pass.
        """
        problems = sorted(self._problems(), key=lambda each: each[0] != self._last_to_fail.problem)
        if problems and (last := self._last_to_fail).shortfall:
            column = torch.tensor([self._labels.index(last.label)], device="cpu")
            again = self._worst_among(last.problem, problems[0][1](), ess, column)
            if FAR_OFF < again.shortfall < math.inf:
                return again
        worst = Worst()
        for is_thorough in (False, True):
            for index, draws in problems:
                worst = max(worst, self._worst(index, draws(), ess, is_thorough))
                if worst.shortfall > 1:
                    self._last_to_fail = worst
                    return worst
        return worst

    def failures(self, ess: float) -> list[Worst]:
        """An entry for each problem that lacks `ess` or the R-hat."""
        found = []
        for index, draws in self._problems():
            attempts = (self._worst(index, draws(), ess, each) for each in (False, True))
            found += [next((each for each in attempts if each.shortfall > 1), Worst())]
        return [each for each in found if each.shortfall > 1]

    def glance(self) -> Worst:
        """The likeliest entry of the first problem to have mixed poorly."""
        first = (self._worst(index, draws(), 1.0, False) for index, draws in self._problems())
        return next(first, Worst())

    def _problems(self) -> Iterator[tuple[int, Callable[[], Tensor]]]:
        """Each problem's index, and a function that gives its draws `(chain, draw, k)`."""
        for trace, blocks in zip(self._traces, self._blocks, strict=True):
            for place, index in enumerate(trace.indices):

                def draws(place: int = place, blocks: list[Tensor] = blocks) -> Tensor:
                    joined = torch.cat([block[place] for block in blocks], dim=1)
                    values, weights = joined.tensor_split([len(self._labels)], dim=-1)
                    if not weights.numel():
                        return values
                    return Weights(*weights.unbind(-1)).resampled(values.contiguous())

                yield index, draws

    def _worst(self, index: int, draws: Tensor, goal: float, is_thorough: bool) -> Worst:
        low, high = draws.amin((0, 1)), draws.amax((0, 1))
        is_observed = torch.tensor(self._is_observed, device="cpu")
        varies = high - low > CONSTANT * (1 + high.abs()) * is_observed
        varies &= ~torch.cat(pinned_entries(self._sampler, draws.split(self._widths, dim=-1)))
        if not varies.any():  # No chain has moved, or nothing but a constant is kept.
            return Worst(math.inf, index, self._labels[0], 0.0, math.nan)
        columns = varies.nonzero()[:, 0]
        if not is_thorough:
            columns = columns[suspects(draws[..., columns])]
        return self._worst_among(index, draws, goal, columns)

    def _worst_among(self, index: int, draws: Tensor, goal: float, columns: Tensor) -> Worst:
        tables = [diagnose(draws[..., block], briefly=True) for block in columns.split(64)]
        ess, r_hat = (torch.cat([each[name] for each in tables]) for name in ("ess_bulk", "r_hat"))
        excess = (r_hat.square() - 1) / (GOAL_R_HAT**2 - 1)
        shortfall = MARGIN * torch.maximum(goal / ess, excess.nan_to_num(0.0, math.inf))
        k = int(shortfall.nan_to_num(math.inf, math.inf).argmax())
        numbers = shortfall[k].nan_to_num(math.inf, math.inf), ess[k], r_hat[k]
        worst, least, most = map(float, numbers)
        return Worst(worst, index, self._labels[int(columns[k])], least, most)

    def _entries(self, columns: dict[str, Tensor]) -> Tensor:
        """The entries that are watched, `(problem, chain, draw, k)`, from a trace's `columns`."""
        leading = columns["energy"].shape
        if "inputs" not in columns:
            kept = {k.removeprefix(CHOSEN): v for k, v in columns.items() if k.startswith(CHOSEN)}
            watched = self._watched({name: each.flatten(0, 2) for name, each in kept.items()})
            return watched.unflatten(0, leading)
        self._decode = self._decode or variable_decoder(self._target)
        chunks = columns["inputs"].flatten(0, 2).split(self._target.chunk)
        put = self._target.placement.put
        parts = [self._watched(self._decode(put(chunk))) for chunk in chunks]
        return torch.cat(parts).unflatten(0, leading)

    def _watched(self, variables: dict[str, Tensor]) -> Tensor:
        parts, labels, is_observed = [], [], []
        for name, values in as_real(variables).items():
            flat = values.reshape(len(values), -1)
            is_output = name.partition(".")[0] in self._target.metadata.outputs
            most = MOST_OBSERVED_ENTRIES if is_output else MOST_ENTRIES
            places = spread_entries(flat.shape[1], most)
            part = flat[:, places].cpu()
            parts.append(part if part.is_floating_point() else part.double())
            labels += [] if self._labels else [label_of(name, k, values.shape[1:]) for k in places]
            is_observed += [is_output] * len(places)
        self._labels, self._is_observed = self._labels or labels, is_observed
        self._widths = [part.shape[1] for part in parts]
        return torch.cat(parts, dim=1)
