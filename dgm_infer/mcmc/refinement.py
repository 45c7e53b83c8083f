"""`Refinement`: the interface by which HMC gains moves for funnels or for separate modes."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info, Report
from dgm_infer.targets.base import Start

if TYPE_CHECKING:
    from dgm_infer.mcmc.hamiltonian import HamiltonianKernel

NamedTables = Mapping[str, Tensor]  # A refinement's fitted tensors, each with a row per problem.


class Refinement:
    """Moves for a shape of posterior that one step size and metric do not suit, such as a funnel.

    Its tables are the state's parameter `name`. Once the start or warm-up has filled them, its
    `step` takes the place of the kernel's, and the kernel's other refinements are left out.

    Attributes:
        longest: The limit on a tuned trajectory's length, in units of the metric.
        supersedes: Whether warm-up may fit it even while another refinement is in use. It then
            replaces that one if the kernel lists it first.
    """

    name: str
    longest = math.inf
    supersedes = False

    def step(
        self,
        kernel: "HamiltonianKernel",
        state: HamiltonianState,
        rng: torch.Generator,
        recorder: Recorder | None,
    ) -> tuple[HamiltonianState, Info]:
        """Move every chain once."""
        raise NotImplementedError

    def started(self, kernel: "HamiltonianKernel", state: HamiltonianState, start: Start) -> Any:
        """Its first tables, from the hints of the `start`."""
        return {}

    def agreed(
        self, kernel: "HamiltonianKernel", state: HamiltonianState, ranks: ProcessGroup
    ) -> HamiltonianState:
        """`state` as warm-up begins, changed so that either all ranks have tables or none has."""
        return state

    def before_iteration(self, state: HamiltonianState, gathered: dict[str, list[Tensor]]) -> None:
        """Add to what warm-up has `gathered` anything more that `after_window` needs."""

    def after_iteration(self, state: HamiltonianState, info: Info, window: int) -> Any:
        """Its tables after one of its own steps in the warm-up `window` of this number."""
        return state.parameters[self.name]

    def after_window(
        self,
        kernel: "HamiltonianKernel",
        state: HamiltonianState,
        gathered: dict[str, list[Tensor]],
        ranks: ProcessGroup,
    ) -> Any:
        """Its tables, perhaps its first, from what a window of warm-up has `gathered`."""
        return state.parameters[self.name]

    def for_the_metric(
        self, state: HamiltonianState, positions: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The positions and gradients `(problem, n, d)` to fit the metric to, given the draws'."""
        return positions, gradients

    def report(self, tables: NamedTables) -> Report:
        """What the user should know of these moves."""
        return Report()
