"""The constrained samplers, as users name them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError, one_of, whole_number
from dgm_infer.geometry.structure import StructureBroken
from dgm_infer.manifolds.projection import NEWTON, QUASI_NEWTON, Projector
from dgm_infer.manifolds.system import ConstrainedSystem
from dgm_infer.mcmc.constrained.fused import ConstrainedSteps
from dgm_infer.mcmc.constrained.leapfrog import SPLITTINGS, ConstrainedLeapfrog, Unforced
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.samplers.base import Defaults
from dgm_infer.samplers.constrained.manifold import ManifoldAdapter, ManifoldKernel
from dgm_infer.samplers.constrained.path import PathAdapter, PathKernel
from dgm_infer.samplers.constrained.surface import SurfaceAdapter, SurfaceKernel
from dgm_infer.samplers.hmc import Hamiltonian
from dgm_infer.samplers.timing import timed
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.problem import Capability

# The kernel and adapter for each `constraint_kind`. A kernel has its own `defaults` and `start`.
METHODS: dict[str, tuple[Any, Any]] = {
    "observations": (ManifoldKernel, ManifoldAdapter),
    "equations": (SurfaceKernel, SurfaceAdapter),
    "path": (PathKernel, PathAdapter),
}
PROJECTION_ROUNDS = 20  # The usual iterations of the solver, for a step and its reversal.


@dataclass(frozen=True, kw_only=True)
class ConstrainedHMC(Hamiltonian):
    """Hamiltonian Monte Carlo on a manifold (Graham & Storkey 2017).

    The manifold is the set of inputs that reproduce the data, or the constraint of a `Density`.
    The observations may have any noise, including none.

    Args:
        step_size: The largest step. In each iteration, each chain draws a step size below it. By
            default it is tuned.
        steps: The most leapfrog steps in a trajectory. By default it is tuned, or for NUTS is 1023.
        trajectory: `"jittered"`, in which all chains take the same number of steps, between half
            and all of `steps`; or `"nuts"`, the No-U-Turn sampler, in which each chain goes on
            until it turns back.
        inner_steps: The projected position updates in each step, which evaluates the gradient only
            once. If every setting but `projection` has its default, warm-up raises this to 2 for
            a generator whose gradient is costly and has little effect.
        splitting: How the Hamiltonian is split. `"gaussian"` integrates a standard-normal prior
            exactly, and `"stormer-verlet"` is the usual leapfrog. `"auto"` takes
            `"stormer-verlet"` for a `Density`, and otherwise `"gaussian"`.
        projection: The solver that returns each step to the manifold: `"newton"`, or
            `"quasi-newton"`, which falls back on Newton's method. `"auto"` takes `"newton"` for a
            `Density` or an SDE's blocks, and otherwise the one that does less work in warm-up.
        block_length: For an `SDE`, how many intervals between observations make up each block of
            the path. The number of observation times, or more, leaves the path in one block. By
            default it is chosen in warm-up.
        mass: For a `Density`, the mass matrix: a number, a diagonal, a matrix over the flattened
            `x`, or a function of `x` that gives one of these. It changes the speed of mixing but
            not the distribution. By default a diagonal is tuned if the scales are uneven.
        guidance: For a `Density`, a cheaper or smoother log density whose gradient drives the
            proposals. `log_prob` alone decides which are accepted.
    """

    inner_steps: int = 1
    splitting: str = "auto"
    projection: str = "auto"
    block_length: int | None = None
    mass: Any = None
    guidance: Callable[[Tensor], Tensor] | None = None

    typical_steps: ClassVar[tuple[int, int]] = (1, 12)
    has_force: ClassVar[bool] = True
    target_rate: ClassVar[float] = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("inner_steps", self.inner_steps, 1)
        if self.block_length is not None:
            whole_number("block_length", self.block_length, 1)
        one_of("splitting", self.splitting, ("auto", *SPLITTINGS))
        if self.guidance is not None and not callable(self.guidance):
            raise ModelError("`guidance` is not a function. Pass one like `log_prob`.")
        one_of("projection", self.projection, ("auto", QUASI_NEWTON, NEWTON))

    @property
    def needs(self) -> Capability:
        needs = Capability.CONSTRAINT
        if self.guidance is not None:
            needs |= Capability.GUIDANCE
        elif self.has_force:
            needs |= Capability.GRADIENT
        if self.mass is not None:
            needs |= Capability.MASS
        if self.block_length is not None:
            needs |= Capability.PATH_BLOCKS
        return needs

    def defaults(self, target: Target) -> Defaults:
        return METHODS[target.constraint_kind][0].defaults(target)

    def build(self, target: Target) -> HamiltonianKernel:
        return METHODS[target.constraint_kind][0](self, target)

    def adapter(self, kernel: Any, ranks: ProcessGroup) -> HamiltonianAdapter:
        return METHODS[kernel.target.constraint_kind][1](kernel, ranks)

    def start(self, kernel: Any, options: StartOptions, rng: torch.Generator) -> Start:
        return kernel.start(options, rng).survivors(len(kernel.target.indices))

    def integrator(
        self, system: ConstrainedSystem, usual_splitting: str, projection: str
    ) -> ConstrainedLeapfrog:
        """The integrator on `system`, with `usual_splitting` where the user left that open."""
        name = self.splitting.replace("auto", usual_splitting)
        splitting = SPLITTINGS[name] if self.has_force else Unforced()
        return ConstrainedLeapfrog(system, splitting, Projector(projection), self.inner_steps)

    def state_entries(self, target: Target) -> int:
        return 4 * target.input_dim**2 if callable(self.mass) else 0

    def step_seconds(self, target: Any, rows: int) -> float:
        manifold = Manifold(target)
        chunk = manifold.derivatives.chunk
        point = timed(lambda x: manifold.point(manifold.lift(x)).gradient, target, rows, chunk)
        return point + PROJECTION_ROUNDS * super().step_seconds(target, rows) / 2

    def exercise(self, target: Any, inputs: Tensor) -> None:
        manifold = Manifold(target)
        position = manifold.lift(inputs[: manifold.derivatives.chunk])
        manifold.constraint(position)
        with suppress(StructureBroken):  # The run would start again with dense Jacobians.
            manifold.point(position)
        ConstrainedSteps(manifold).is_ready(manifold)


@dataclass(frozen=True, kw_only=True)
class ConstrainedLangevin(ConstrainedHMC):
    """Metropolis-adjusted Langevin on a manifold: `ConstrainedHMC` with one step per trajectory.

    It suits a posterior of few dimensions and similar scales, which one step can cross.

    Args:
        step_size: The largest step. In each iteration, each chain draws a step size below it. By
            default it is tuned.
        mass: For a `Density`, the mass matrix: a number, a diagonal, a matrix over the flattened
            `x`, or a function of `x` that gives one of these. It changes the speed of mixing but
            not the distribution. By default a diagonal is tuned if the scales are uneven.
        guidance: For a `Density`, a cheaper or smoother log density whose gradient drives the
            proposals. `log_prob` alone decides which are accepted.
    """

    steps: int | None = field(default=1, init=False, repr=False)
    trajectory: str = field(default="jittered", init=False, repr=False)
    inner_steps: int = field(default=1, init=False, repr=False)
    splitting: str = field(default="auto", init=False, repr=False)
    projection: str = field(default="auto", init=False, repr=False)
    block_length: int | None = field(default=None, init=False, repr=False)

    target_rate: ClassVar[float] = 0.65  # With one step, little is lost to a rejection.

    def defaults(self, target: Target) -> Defaults:
        if target.constraint_kind == "path":
            return super().defaults(target)
        return Defaults((256, 32, 8, 4), 200, 1000)


@dataclass(frozen=True, kw_only=True)
class ConstrainedMetropolis(ConstrainedLangevin):
    """Random-walk Metropolis on a manifold (Brubaker, Salzmann & Urtasun 2012).

    It needs no gradient of a `Density`'s `log_prob`, but the constraint must be differentiable.

    Args:
        step_size: The largest step. In each iteration, each chain draws a step size below it. By
            default it is tuned.
        mass: For a `Density`, the mass matrix: a number, a diagonal, a matrix over the flattened
            `x`, or a function of `x` that gives one of these. It changes the speed of mixing but
            not the distribution. By default it is the identity.
    """

    guidance: Callable[[Tensor], Tensor] | None = field(default=None, init=False, repr=False)

    has_force: ClassVar[bool] = False
    target_rate: ClassVar[float] = 0.3
