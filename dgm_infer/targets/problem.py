"""What a user asks to sample, what a sampler may need of it, and what a result keeps of it."""

from collections.abc import Mapping
from enum import Flag, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.devices import has_float64
from dgm_infer.errors import ModelError
from dgm_infer.generators.copies.placement import CPU, Placement
from dgm_infer.targets.observation import Observation

if TYPE_CHECKING:
    from dgm_infer.targets.base import Target


class Capability(Flag):
    """What a sampler can need, and a target can offer, beyond the value of the energy."""

    NONE = 0
    GRADIENT = auto()
    CONSTRAINT = auto()  # A manifold to move on.
    DERIVATIVES = GRADIENT | CONSTRAINT  # A mask, to test for either of the two.
    PRIOR = auto()  # Inputs whose prior is standard normal.
    LIKELIHOOD_BOUND = auto()  # A likelihood that is at most 1.
    EVIDENCE = auto()  # A normalising constant that tempering can estimate.
    SIMULATIONS = auto()  # Statistics that are simulated from parameters and a seed.
    MASS = auto()  # A manifold whose mass matrix the user may set.
    GUIDANCE = auto()  # A manifold whose force the user may set.
    PATH_BLOCKS = auto()  # A path that can be cut into blocks.


_FOR_A_DENSITY = "`mass` and `guidance` are for a `Density`. Leave them out."
REFUSALS = {
    Capability.SIMULATIONS: "{sampler} is an approximate sampler for a `BlackBox`. This problem "
    "has exact ones: leave `sampler` out.",
    Capability.MASS: _FOR_A_DENSITY,
    Capability.GUIDANCE: _FOR_A_DENSITY,
    Capability.CONSTRAINT: "{sampler} needs a constraint, and this problem has none. Use `HMC()`.",
    Capability.PATH_BLOCKS: "`block_length` is for an SDE whose `x` is observed without an "
    "`operator`. Leave it out.",
    Capability.LIKELIHOOD_BOUND: "Rejection needs a bound on the likelihood, which a function, a "
    "distribution or an inferred noise does not give. Use `ABCImportance()`.",
}


class TargetOptions(NamedTuple):
    """The arguments of a run that shape its target. `None` leaves a choice to the problem.

    Attributes:
        needs, sampler: What the sampler that the user named needs, and its name for messages.
    """

    needs: Capability | None = None
    sampler: str = ""
    device: torch.device | str | None = None
    dtype: torch.dtype | None = None
    init: Any = None
    compile: bool | None = None

    def placement(self, home: Placement = Placement(CPU, torch.float64)) -> Placement:  # noqa: B008
        """The device and dtype that the user chose, and otherwise those of `home`, if it can."""
        if self.dtype not in (None, torch.float32, torch.float64):
            raise ModelError(f"`dtype` is {self.dtype!r}. Pass torch.float32 or torch.float64.")
        device = home.device
        if self.device is not None:
            try:
                device = torch.empty(0, device=self.device).device
                torch.Generator(device)
            except (RuntimeError, AssertionError, TypeError) as error:
                raise ModelError(
                    f"Cannot use `device={self.device!r}` ({error}). Leave it out to follow the "
                    "model."
                ) from error
        if has_float64(device):
            return Placement(device, self.dtype or home.dtype)
        if self.dtype == torch.float64:
            raise ModelError(
                f'The device {device} has no float64. Leave `dtype` out, or pass `device="cpu"`.'
            )
        return Placement(device, torch.float32)


class Problem:
    """What `sample`, `evidence` and `check` take: a statement of a distribution to sample."""

    def target(self, options: TargetOptions) -> "Target":
        """The distribution, on a device and in a precision. It should evaluate few points."""
        raise NotImplementedError

    def reduced_target(self, options: TargetOptions) -> "Target | None":
        """The same distribution on fewer inputs, checked and ready, if there is such a form."""
        return None

    def refusals(self) -> Mapping[Capability, str]:
        """What this problem cannot offer, with the message for a `{sampler}` that needs it."""
        return REFUSALS


def refusals_except(offered: Capability) -> dict[Capability, str]:
    """The usual refusals, for a problem that also has the capabilities `offered`."""
    return {need: message for need, message in REFUSALS.items() if need not in offered}


class Metadata(NamedTuple):
    """What a result keeps of its problems, without the model. Fields are the file's keys."""

    output: str  # The variable that `completed` gives.
    outputs: tuple[str, ...]  # Variables that are observed or go with the observed one.
    known: dict[int, Observation]  # By index in the batch.
    refused: dict[int, str]  # The rest of the batch, with the reasons.
    is_measured: bool = True  # Whether `known` is of something other than `output` itself.
    logits: bool = False
    batch: bool = False
    problems: int = 1
    times: tuple[Tensor, Tensor] | None = None  # Of an SDE's path, and of its observations.
    is_complex: bool = False  # Whether `known` holds real and imaginary parts.
    parts: Mapping[str, Any] = {}  # If `observed` was a dict, each output's own metadata.

    @property
    def each_part(self) -> list["Metadata"]:
        """The metadata of each observed output."""
        return list(self.parts.values()) or [self]

    def of_problem(self, index: int) -> "Metadata":
        """The metadata of one problem of the batch, as if it were alone."""
        parts = {name: each.of_problem(index) for name, each in self.parts.items()}
        known = {0: self.known[index]}
        return self._replace(known=known, refused={}, batch=False, problems=1, parts=parts)

    def as_tree(self) -> dict[str, Any]:
        """As nested dicts, for a file."""
        known = {index: each._asdict() for index, each in self.known.items()}
        parts = {name: each.as_tree() for name, each in self.parts.items()}
        return self._asdict() | {"known": known, "parts": parts}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Metadata":
        """The metadata that `as_tree` gave, in this release or an earlier one."""
        known = {index: Observation(**each) for index, each in tree["known"].items()}
        parts = {name: cls.from_tree(each) for name, each in tree.get("parts", {}).items()}
        return cls(**tree)._replace(known=known, parts=parts, outputs=tuple(tree["outputs"]))

    def data_of(self, index: int, blank: float) -> Tensor:
        """One problem's data in the shape that it was given, with `blank` where it is unknown."""
        data = self.known[index].filled(blank)
        return torch.view_as_complex(data) if self.is_complex else data


def require_a_survivor(refused: dict[int, str], problems: int, batch: bool) -> None:
    """If every one of the `problems` was refused, raise the first reason."""
    if len(refused) == problems:
        first = min(refused)
        prefix = f"No problem of the batch can be sampled. Problem {first}: " if batch else ""
        raise ModelError(prefix + refused[first])
