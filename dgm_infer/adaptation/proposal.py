"""The tuning of gradient-free updates: their sizes, and the covariance of their proposals."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.adaptation.step_size import StepSize, update_all, values_of
from dgm_infer.batch import by_problem
from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.mcmc.gradient_free.sweep import Proposal, SweepKernel, SweepState, Update
from dgm_infer.targets.base import Start

LARGEST_DENSE = 128  # The most inputs in a block that gets a full covariance.
MEMORY = 0.1  # The share of the last covariance that is kept, in case the draws are degenerate.
MOST_KEPT = 2**22  # Entries of past positions that are kept to fit the covariance.


@dataclass(init=False)
class ProposalTuning:
    """The tuning of one `Update`, for each problem. The `covariance` is on the CPU."""

    step_sizes: list[StepSize]
    scale: Tensor
    covariance: Tensor | None

    def __init__(self, update: Update, problems: int) -> None:
        self._update = update
        sizes, self.scale = update.untuned(problems)
        self.step_sizes = [StepSize(size, update.largest, update.rate or 0.5) for size in sizes]
        self.covariance = None

    @property
    def proposal(self) -> Proposal:
        return Proposal(values_of(self.step_sizes), self.scale)

    def tune(self, rate: Tensor, ranks: ProcessGroup = ALONE) -> None:
        """Adjust the sizes to the rates of acceptance `(chain,)` that the last update gave."""
        if self._update.rate is not None:
            update_all(self.step_sizes, rate, [1] * len(self.step_sizes), ranks)

    def fit(self, positions: Tensor, ranks: ProcessGroup = ALONE) -> None:
        """Fit the covariance to the draws `(problem, n, d)`."""
        for size in self.step_sizes:
            size.restart()
        count = int(ranks.total(torch.tensor(positions.shape[1], device="cpu")))
        block = self._update.block
        if not self._update.follows_covariance or count < 2:
            return
        values = positions.index_select(2, block).cpu().double().nan_to_num()
        values = values - ranks.average(values.mean(1, keepdim=True))
        if len(block) > LARGEST_DENSE:
            found = ranks.total(values.square().sum(1)) / count
        else:
            found = ranks.total(values.mT @ values) / count
            trust = count / (count + len(block))
            found = trust * found + (1 - trust) * found.diagonal(dim1=1, dim2=2).diag_embed()
        if self.covariance is None:
            unit = 1e-3 * torch.ones_like(values[:, 0])
            self.covariance = found + (unit if found.ndim == 2 else unit.diag_embed())
        self.covariance = (1 - MEMORY) * found + MEMORY * self.covariance
        if found.ndim == 2:
            self.scale = self.covariance.sqrt().to(positions)
        else:
            variances, axes = torch.linalg.eigh(self.covariance)
            self.scale = (axes * variances.clamp(min=0).sqrt()[:, None]).mT.to(positions)


@dataclass
class SweepTuning:
    """The tuning of each update, and some `positions` `(problem, chain, d)` of this window."""

    updates: list[ProposalTuning]
    positions: list[Tensor] = field(default_factory=list)


class SweepAdapter(Adapter[SweepState, SweepTuning]):
    """Tunes the sizes at every iteration, and the covariances at the end of each window."""

    most_windows = 5
    kernel: SweepKernel

    def init(self, state: SweepState) -> SweepTuning:
        problems = len(self.kernel.target.indices)
        return SweepTuning([ProposalTuning(update, problems) for update in self.kernel.updates])

    def first_guess(
        self, tuning: SweepTuning, state: SweepState, start: Start, rng: torch.Generator
    ) -> SweepState:
        if "particles" not in start.hints:
            return state
        return self.fitted(tuning, state, self._by_problem(start.hints["particles"]), ALONE)

    def begin_window(self, tuning: SweepTuning, state: SweepState) -> SweepState:
        tuning.positions = []
        return state

    def step(
        self, tuning: SweepTuning, state: SweepState, window: Window, rng: torch.Generator
    ) -> tuple[SweepState, float]:
        state, rates = self.kernel.sweep(state, rng)
        for update, rate in zip(tuning.updates, rates, strict=True):
            update.tune(rate, self.ranks)
        position = state.chains.position
        if window.place % (1 + window.length * position.numel() // MOST_KEPT) == 0:
            tuning.positions.append(self._by_problem(position))
        return _with_proposals(state, tuning), float(torch.stack(rates).mean())

    def end_window(
        self, tuning: SweepTuning, state: SweepState, window: Window, rng: torch.Generator
    ) -> SweepState:
        for update in tuning.updates:
            for step_size in update.step_sizes:
                step_size.average()
        if not window.later:
            return _with_proposals(state, tuning)
        return self.fitted(tuning, state, torch.cat(tuning.positions, dim=1), self.ranks)

    def fitted(
        self, tuning: SweepTuning, state: SweepState, positions: Tensor, ranks: ProcessGroup
    ) -> SweepState:
        """`state`, with every proposal fitted to `positions` `(problem, n, d)`."""
        for update in tuning.updates:
            update.fit(positions, ranks)
        return _with_proposals(state, tuning)

    def _by_problem(self, values: Tensor) -> Tensor:
        return by_problem(values, len(self.kernel.target.indices))


def _with_proposals(state: SweepState, tuning: SweepTuning) -> SweepState:
    return state._replace(proposals=[update.proposal for update in tuning.updates])
