"""`Target`: all that the plan, the loop and the samplers know of any kind of problem."""

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import by_problem, in_chunks
from dgm_infer.generators.base import Generator, probe_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.geometry.jacobian import force_of
from dgm_infer.jit.fused import Fused
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.problem import Capability
from dgm_infer.targets.workload import Workload

Tables = tuple[Tensor, ...]  # What an energy needs to know of each problem, in a row for each.
LARGEST_DENSE_METRIC = 512  # With more inputs than this, the metric is diagonal plus low-rank.
MOST_AXES = 256  # Of the low-rank metric that more inputs get.


class Start(NamedTuple):
    """The chains' initial states.

    Attributes:
        position: `(problem × chain, n)`.
        refused: Why some problems, by their place in the target, have no valid position.
        hints: What else the search learnt, for a kernel or an adapter to begin from.
    """

    position: Tensor
    refused: dict[int, str]
    hints: Mapping[str, Any] = MappingProxyType({})

    def survivors(self, problems: int) -> "Start":
        """This start less the refused problems' rows, also in hints that are tensors or lists."""
        kept = [k for k in range(problems) if k not in self.refused]

        def rows(value: Any) -> Any:
            if isinstance(value, list):
                return [value[k] for k in kept]
            if isinstance(value, Tensor) and self.refused:
                return by_problem(value, problems)[kept].flatten(0, 1)
            return value

        hints = {name: rows(value) for name, value in self.hints.items()}
        return Start(rows(self.position), self.refused, hints)


class SharedGradient(NamedTuple):
    """Functions from `(positions, *tables)` to a value and its gradient.

    Attributes:
        likelihood: For the negative log likelihood of the problem itself. `energy` calls it.
    """

    energy: Callable[..., tuple[Tensor, Tensor]]
    likelihood: Fused[tuple[Tensor, Tensor]]


class Target(Workload):
    """The distributions of one or more problems, on one device and in one precision.

    A subclass must define `neg_log_likelihood`. Methods take inputs `(chain, d)` and give energies
    `(chain,)`, which are negative log densities up to a constant. The chains are in equal blocks,
    one for each problem. `Workload` has the generator, the placement and the cost.

    Attributes:
        data: Tensors `(problem, ...)`, called tables, of all that differs between problems.
        needs, reason: What the run's sampler needs. If the user named none, they describe the
            fastest exact sampler, and say why it is that.
        caveat: What to add to the reason, whichever the sampler.
        constraint_kind: If it offers a constraint: `"observations"`, `"equations"` or `"path"`.
        has_prior: Whether the standard normal in the energy is a prior, or only a convention.
        is_ball: Whether the likelihood is uniform within a distance of the data, and zero beyond.
        draws_are_inputs: Whether the draws that a run keeps can be given to `criticise`.
        example_inputs: Prior draws at which the model is finite, once `probed` has found some.
        gradient_free: Which inputs `(d,)` matter and yet have no gradient, if `probed` found any.
        usual_run: The chains and draws that `HMC` takes by default, if not its own.
        steps_to_keep: What it costs to keep a draw, in gradients, if that is more than a copy.
        suits_a_learnt_force: Whether the gradient is gentle enough for a fit to stand in for it.
        no_finite_energy: The message for a start whose `count` particles all have zero density.
        why_not_fused: What `check` says if no step was fused, and none failed to be.
    """

    needs, reason = Capability.GRADIENT, "the density has a gradient and no constraint"
    caveat = ""
    constraint_kind = ""
    has_prior = True
    is_ball = False
    draws_are_inputs = True
    example_inputs: Tensor | None = None
    gradient_free: Tensor | None = None
    usual_run: tuple[int, int] | None = None
    steps_to_keep = 0.0
    suits_a_learnt_force = True
    no_finite_energy = (
        "The likelihood is zero or NaN at all of {count} prior draws. Check the units of "
        "`observed`, narrow the priors, or give starting points with `init`."
    )
    why_not_fused = "a large model needs 32 chains for that"
    _shared: "tuple[Target, Fused[tuple[Tensor, Tensor]]] | None" = None

    def __init__(self, generator: Generator, placement: Placement) -> None:
        super().__init__(generator, placement)
        self.data: Any = (torch.zeros(1, 1, device=placement.device, dtype=placement.dtype),)

    def take_sizes_from(self, other: "Target") -> None:
        """Take on the problems and the cost of `other`, of which this target is a transform."""
        for name in ("metadata", "indices", "size", "cost", "chunk", "no_finite_energy"):
            setattr(self, name, getattr(other, name))

    # The density.

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        """The energy, less that of standard-normal inputs. Tempering puts its weight on this."""
        raise NotImplementedError

    def energy(self, inputs: Tensor) -> Tensor:
        """The standard-normal prior's energy plus the negative log likelihood."""
        return half_square(inputs) + self.neg_log_likelihood(inputs)

    @property
    def log_constant(self) -> Tensor:
        """Each problem's log density minus `-energy`: `(problem,)`, in float64 on the CPU."""
        return torch.zeros(len(self.data[0]), dtype=torch.float64, device="cpu")

    def log_distance(self, inputs: Tensor) -> Tensor:
        """The logarithm of the distance from the data, which ABC-SMC lowers."""
        return self.neg_log_likelihood(inputs)

    @property
    def has_walls(self) -> bool:
        """Whether the likelihood may be zero in most of the prior, as for an inequality."""
        return False

    def violations(self, inputs: Tensor) -> Tensor:
        """If it `has_walls`: how many terms of the likelihood are zero. It may be NaN."""
        raise NotImplementedError

    def given(self, *tables: Tensor) -> Self:
        """This target with other rows in `data`, as a function that is compiled must take them."""
        twin = copy.copy(self)
        twin.data = getattr(self.data, "_make", tuple)(tables)
        return twin

    def energy_given(self, inputs: Tensor, *tables: Tensor) -> Tensor:
        """The energy, with `tables` in place of `data`."""
        return self.given(*tables).energy(inputs)

    def evaluate(self, function: Callable[[Self, Tensor], Tensor], inputs: Tensor) -> Tensor:
        """`function(self, inputs)` without gradients, within the working memory."""
        with torch.no_grad():
            chunked = in_chunks(lambda x, data: function(self.given(*data), x), self.chunk)
            return chunked(inputs, self.data)

    def shared_gradient(self) -> SharedGradient | None:
        """For a long model: one compiled gradient, which serves annealing and the chains alike."""
        if not self.cost.is_long:
            return None
        if self._shared is None or self._shared[0] is not self:  # It may be from before a copy.

            def likelihood(position: Tensor, *tables: Tensor) -> tuple[Tensor, Tensor]:
                inputs = position.detach().requires_grad_()
                value = self.given(*tables).neg_log_likelihood(inputs)
                return value.detach(), force_of(value.sum(), inputs)

            fused = Fused(likelihood, self.qualified("likelihood gradient"), at_once=True)
            self._shared = self, fused
        fused = self._shared[1]

        def energy(position: Tensor, *tables: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = fused(position, *tables)
            return half_square(position) + value, position + gradient

        return SharedGradient(energy, fused)

    def travel_at_kinks(self, inputs: Tensor, moved: Tensor) -> list[float]:
        """For each ReLU that can be smoothed, its arguments' change from `inputs` to `moved`."""
        return []

    def approximated(self, widths: Sequence[float] = (), in_bfloat16: bool = False) -> Self | None:
        """A target whose gradient may serve as a force for this one, if there is any.

        Its ReLUs are smoothed over `widths`, and most of its arithmetic may be `in_bfloat16`.
        """
        return None

    # Batches.

    def only(self, indices: Sequence[int]) -> Self:
        """The problems at `indices` of the batch."""
        return self

    def first_problem(self) -> Self:
        """The first of these problems alone, on which the model is probed and timed."""
        return self.only(self.indices[:1])

    def at_places(self, places: list[int]) -> Self:
        """The problems in rows `places` of `data`, in tables of the same width."""
        part = self.given(*(table[places] for table in self.data))
        part.indices = [self.indices[k] for k in places]
        return part

    def groups(self, indices: Sequence[int]) -> list[Self]:
        """The problems at `indices`, in as few targets as can each be evaluated in one batch."""
        return [self]

    # Planning, in the order in which a plan asks.

    def with_enough_precision(self) -> Self:
        """This target, or a float64 version if float32 could not resolve it."""
        return self

    def overflow_bound(self) -> Tensor | None:
        """If most prior draws overflow: each problem's `log_distance` within which none do."""
        return None

    def probed(self, finite_inputs: Tensor | None) -> Self:
        """This target, once it is checked and ready. `finite_inputs` replace overflowing draws."""
        return self

    def without_structure(self) -> Self:
        """This target with dense Jacobians, for a run that found their sparsity to be false."""
        return self

    # Starting.

    def inputs_at(self, init: Tensor) -> Tensor:
        """The user's `init` as inputs, on the CPU."""
        return init

    def initial_states(self, chains: int, rng: torch.Generator, bar: tqdm) -> Start | None:
        """Inputs for a sampler with gradients to start at, or `None` to anneal from the prior."""
        return None

    def confirm(self, start: Start) -> None:
        """Raise `StructureBroken` if what probing found does not hold at the initial states."""

    def missed_tolerance(self, place: int, log_distances: Tensor, attempt: str) -> str:
        """The message for a problem whose data `attempt` missed, by these `log_distances`."""
        return f"{attempt} found no draw with enough likelihood. Use a Markov chain sampler."

    # Reporting.

    def kept(self, position: Tensor) -> Tensor:
        """The draw that a run keeps of the inputs `position`, as the `decoder` takes it."""
        return position

    @property
    def kept_inputs(self) -> int:
        """How many of a kept draw's first entries are the `inputs` of the result."""
        return self.input_dim

    @property
    def decoder(self) -> Generator:
        """The map from a draw that a run keeps to the result's variables."""
        return self.generator

    @property
    def guards(self) -> list[Guard]:
        """The guards that turn a failed check in a user's function into NaN."""
        return []

    @property
    def simulations(self) -> dict[str, int]:
        """How many simulations were `"made"` and how many `"failed"`, if they are counted."""
        return {}

    @torch.no_grad()
    def fingerprint(self) -> list[Tensor]:
        """Values at fixed points, by which a checkpoint tells this model from another."""
        return [self.energy(probe_inputs(3, self.input_dim, self.placement))]

    def describe(self) -> dict[str, str]:
        """Lines for `check` to print, by their headings."""
        return {}

    def criticise(self, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
        """Each problem's fit, and any warnings, from some posterior `draws` `(n, d)` on the CPU."""
        return {}, []

    def warning_messages(self) -> list[str]:
        """What a user should hear of how the model has behaved so far."""
        return []


def half_square(vectors: Tensor) -> Tensor:
    """`|v|² / 2` along the last axis."""
    return (vectors * vectors).sum(-1) / 2
