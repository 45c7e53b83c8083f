"""`Kernel`: a Markov transition on a batch of chains, and the record of each step."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from dgm_infer.targets.base import Start, Target

State = TypeVar("State")


class Failure(IntEnum):
    """Why a proposal was abandoned. A chain keeps the first cause on its trajectory."""

    NONE = 0
    NON_FINITE = 1
    DIVERGING = 2
    PROJECTION_FAILED = 3
    NOT_REVERSIBLE = 4


def flag(failure: Tensor, happened: Tensor, cause: Failure) -> Tensor:
    """Record `cause` for the chains where it `happened` and nothing had failed before."""
    return failure.masked_fill(happened & (failure == 0), cause)


class Info(NamedTuple):
    """What happened to each chain in one transition. All are `(chain,)`."""

    acceptance_rate: Tensor
    accepted: Tensor
    energy: Tensor
    step_size: Tensor
    n_steps: Tensor
    failure: Tensor

    @classmethod
    def without_steps(cls, rate: Tensor, accepted: Tensor, energy: Tensor, updates: int) -> "Info":
        """The record of a transition that made some `updates` and followed no trajectory."""
        none = torch.zeros_like(rate, dtype=torch.int8)
        count = torch.full_like(rate, updates, dtype=torch.int64)
        return cls(rate, accepted, energy, torch.full_like(rate, torch.nan), count, none)


class Report(NamedTuple):
    """A kernel's remarks and warnings for the user."""

    remark: str = ""  # Clauses to add to the result's `reason`.
    warning: str = ""  # About the first problem of the kernel's target.
    most_draws: int | None = None  # The limit on each chain's draws, if there is one.
    start: str = "starting points exist"  # What `check` prints about the initial states.
    # For each problem, the errors of the weights by which its modes were given chains.
    weight_errors: Sequence[list[float]] = ()


class Kernel(Generic[State]):
    """A transition that leaves `target` invariant. A subclass must define `init` and `step`.

    The kernel itself never changes. All that does, tuned parameters included, is in its state: a
    named tuple or dataclass of tensors, numbers, strings, lists, dicts and further such records.
    A checkpoint stores the state under the names of its fields.
    """

    def __init__(self, target: Target) -> None:
        self.target = target

    def init(self, position: Tensor) -> State:
        """The state of chains at `position` `(problem × chain, n)`, with untuned parameters."""
        raise NotImplementedError

    def step(self, state: State, rng: torch.Generator) -> tuple[State, Info]:
        """Move every chain once."""
        raise NotImplementedError

    def started(self, start: Start) -> State:
        """The first state of a run, which may take up the start's hints."""
        return self.init(start.position)

    def resampled(self, state: State, chosen: Tensor, running: Tensor) -> State:
        """For SMC: the chains `chosen`, now that the target's temperature has changed.

        Only the problems that are `running`, a mask on the CPU, need to be moved from here.
        """
        return self.init(self.position(state)[chosen])

    def position(self, state: Any) -> Tensor:
        """Where the chains are, in the form that `init` takes."""
        return state.position

    def draw(self, state: State) -> Tensor:
        """What a run keeps of each chain, in the form that the target's `decoder` takes."""
        return self.target.kept(self.position(state)[:, : self.target.input_dim])

    def statistics(self, state: State) -> dict[str, Tensor]:
        """More statistics `(chain,)` to keep with each draw, beside those of `Info`."""
        return {}

    def status(self, state: State) -> str:
        """The tuned parameters, for the progress bar."""
        return ""

    def exhausted(self, state: State) -> str:
        """Why no further step can be afforded, if that is so."""
        return ""

    def report(self, state: State) -> Report:
        """The remarks and warnings about these chains."""
        return Report()
