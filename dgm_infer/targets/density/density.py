"""`Density`: a log density that the user writes down, with or without a constraint."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from dgm_infer.arrays import as_numbers
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Variables, as_shape, probe_inputs
from dgm_infer.generators.copies.conversion import Conversion
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import (
    CPU,
    Placement,
    placement_of,
    tensors_of,
    working_copy,
)
from dgm_infer.generators.cost import MAX_BYTES, as_size, measure
from dgm_infer.generators.decoder import as_module
from dgm_infer.generators.reshaped import Reshaped
from dgm_infer.jit.isolation import Isolation, exception_warnings
from dgm_infer.targets.base import Target, half_square
from dgm_infer.targets.density.constraint_function import (
    ConstraintFunction,
    constraint_function_for,
    project_anywhere,
    project_init,
)
from dgm_infer.targets.density.point_function import Function, PointFunction, has_gradient
from dgm_infer.targets.density.support import OntoSupport
from dgm_infer.targets.problem import Capability, Problem, TargetOptions, refusals_except

PROBES = 16  # Normal draws from which to seek the manifold.
MOST_NUMBERS = 2**24  # In one draw.


class Density(Problem):
    """An unnormalised density of one variable, `x`.

    Args:
        log_prob: A function from points `(..., *shape)` to log densities `(...)`, which may be
            -inf. If it returns booleans, the density is uniform where they are true.
        shape: The shape of one draw.
        constraint: A function from `(..., *shape)` to `(...)` or `(..., m)` that is zero on the
            manifold to sample. The density is then with respect to the manifold's surface measure,
            so it does not depend on how the constraint is written. `dgm_infer.constraints` has
            ready-made constraints.
        support: One of `torch.distributions.constraints`, such as `positive` or `simplex`. The
            chains move in unconstrained coordinates, and the Jacobian is added to `log_prob`.

    >>> Density(lambda x: x[..., 0], (3,), constraint=lambda x: x.square().sum(-1) - 1)
    <Density of shape (3,), with a constraint>
    """

    def __init__(
        self,
        log_prob: Function,
        shape: int | Sequence[int],
        *,
        constraint: Function | None = None,
        support: Constraint | None = None,
    ) -> None:
        for name, function in (("log_prob", log_prob), ("constraint", constraint or log_prob)):
            if not callable(function):
                raise ModelError(
                    f"`{name}` is a {type(function).__name__}. Pass a function of `x`."
                )
        self.log_prob = log_prob
        self.shape = as_shape("shape", shape)
        self.constraint, self.support = constraint, support
        if constraint is not None and support is not None:
            raise ModelError(
                "A `Density` takes a `constraint` or a `support`, not both. Keep the constraint, "
                "and return -inf from `log_prob` outside the support."
            )
        self._onto = None if support is None else OntoSupport(support, self.shape)

    def __repr__(self) -> str:
        return f"<Density of shape {self.shape}{', with a constraint' if self.constraint else ''}>"

    def refusals(self) -> dict[Capability, str]:
        refusals = refusals_except(Capability.CONSTRAINT | Capability.MASS | Capability.GUIDANCE)
        if self.constraint is not None:
            refusals[Capability.EVIDENCE] = (
                "Evidence needs a base whose integral is known, and a general manifold has none. "
                "Write the density in unconstrained coordinates."
            )
        no_prior = "{sampler} draws from a prior, and a `Density` has none. Use `HMC()`."
        return {Capability.PRIOR: no_prior} | refusals

    def target(self, options: TargetOptions) -> "DensityTarget":
        """The target. Its default is float64, unless it is costly and has no constraint."""
        if (size := math.prod(self.shape)) > MOST_NUMBERS:
            raise ModelError(
                f"`x` has {size:,} entries, past the limit of {MOST_NUMBERS:,} at which a short "
                f"run fills {as_size(MAX_BYTES)}. Use a smaller `shape`."
            )
        leaves_it = options.needs is not None and Capability.CONSTRAINT not in options.needs
        if self.constraint is not None and leaves_it:
            raise ModelError(f"{options.sampler} would leave the manifold. Use `ConstrainedHMC()`.")
        home = options.placement(_home_of(self, options.init))
        try:
            target = _placed(self, options, home if options.dtype else home.widest())
        except ModelError as error:
            narrow = home.widest().in_other_precision()
            if options.dtype or narrow is None or error.__cause__ is None:
                raise
            try:  # Its own exception may mean that a function insists on float32.
                target = _placed(self, options, narrow)
            except ModelError:
                raise error from error.__cause__
        if target.equations is None and target.cost.is_heavy:
            with suppress(ModelError):  # Or it may insist on float64.
                target = DensityTarget(
                    self.log_prob, self.shape, home.put(target.example), onto=self._onto
                )
        target.choose_method(options, self.constraint is not None)
        return target


class DensityTarget(Target):
    """The energy `-log_prob` on flat points, at the placement of the three points `example`.

    Attributes:
        equations: The constraint function, if the sampler moves on a manifold.
        onto: The map from the points to `x`, if that has a support.
    """

    constraint_kind = "equations"
    has_prior = False
    no_finite_energy = (
        "`log_prob` is NaN or infinite at all of {count} points that were tried. Check it, or give "
        "a point where it is finite as `init`."
    )

    def __init__(
        self,
        log_prob: Function,
        shape: tuple[int, ...],
        example: Tensor,
        equations: ConstraintFunction | None = None,
        onto: OntoSupport | None = None,
    ) -> None:
        super().__init__(onto or Reshaped(shape), Placement(example.device, example.dtype))
        self.shape, self.example, self.equations, self.onto = shape, example, equations, onto
        self._mapped = onto and Placed[Variables](
            as_module(onto.with_jacobian), self.placement, example
        )
        points = self._mapped.example_output["x"].reshape(3, -1) if self._mapped else example
        self.log_prob = PointFunction("log_prob", log_prob, shape, points, is_log_density=True)
        self._log_density = self.log_prob.isolation
        if onto is not None:
            # Far out, `x` rounds onto the edge of its support, and may be refused.
            self._log_density = Isolation(self._unconstrained_log_prob, example[:1])
        self.cost = measure(self._log_density, example)
        self.chunk = self.cost.chunk(example.device)
        self._geometry_entries = equations.entries if equations else 0
        self.size += self._geometry_entries

    def energy(self, inputs: Tensor) -> Tensor:
        # A chain that has diverged is rejected anyway, and a distribution would refuse its NaN.
        return -self._log_density(inputs.nan_to_num(0.0, 0.0, 0.0)).reshape(-1)

    def _unconstrained_log_prob(self, inputs: Tensor) -> Tensor:
        assert self._mapped is not None
        mapped = self._mapped(inputs)
        values = self.log_prob.call(mapped["x"].reshape(len(inputs), -1))
        return values.reshape(-1) + mapped["log_jacobian"]

    def inputs_at(self, init: Tensor) -> Tensor:
        return init if self.onto is None else _unconstrained(self.onto, init)

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        return self.energy(inputs) - half_square(inputs)

    def choose_method(self, options: TargetOptions, is_constrained: bool) -> None:
        """Set `needs` and `reason`, or refuse a sampler that needs a gradient which is missing."""
        if options.needs is not None and Capability.GRADIENT not in options.needs:
            return
        points = self.example
        if (points == points[0]).all():  # As with `init`. At one point any function looks constant.
            points = points + 1e-6 * probe_inputs(3, self.input_dim, self.placement)
        self.needs = Capability.CONSTRAINT if is_constrained else Capability.NONE
        if self._mapped is not None:
            points = self._mapped(points)["x"].reshape(3, -1)
        if has_gradient(self.log_prob, points):
            self.needs |= Capability.GRADIENT
            if is_constrained:
                self.reason = "the density has a gradient and a constraint"
        elif options.needs is None:
            self.reason = "`log_prob` has no gradient"
        else:
            other = "ConstrainedMetropolis" if is_constrained else "RandomWalk"
            raise ModelError(
                f"`log_prob` has no gradient, which {options.sampler} needs. Write it in torch "
                f"operations without `detach`, or use `{other}()`."
            )

    def memory(self, chains: int, draws: int, entries: int = 0) -> dict[str, int]:
        return super().memory(chains, draws, entries + self._geometry_entries)

    @property
    def guards(self) -> list[Guard]:
        return self.log_prob.placed.guards

    @torch.no_grad()
    def fingerprint(self) -> list[Tensor]:
        return [self.example, self.energy(self.example)]

    def warning_messages(self) -> list[str]:
        return exception_warnings(self._log_density.raised)


def _placed(density: Density, options: TargetOptions, placement: Placement) -> DensityTarget:
    """The target at `placement`, with the constraint function where the sampler needs one."""
    example = _example(density, options.init, placement)
    needs = options.needs or Capability.NONE
    if density.constraint is None and Capability.CONSTRAINT not in needs:
        return DensityTarget(density.log_prob, density.shape, example, onto=density._onto)
    if density.support is not None:
        raise ModelError(f"{options.sampler} takes no `support`. Use `HMC()`.")
    has_mass = Capability.MASS in needs
    equations = constraint_function_for(density.constraint, density.shape, example, has_mass)
    if options.init is None:
        example = project_anywhere(equations, probe_inputs(PROBES, example.shape[1], placement))[:3]
    else:
        example = project_init(equations, example)
    return DensityTarget(density.log_prob, density.shape, example, equations)


def _example(density: Density, init: Any, placement: Placement) -> Tensor:
    """Three flat points at which to try the functions."""
    size = density._onto.input_dim if density._onto else math.prod(density.shape)
    if init is None:
        return probe_inputs(3, size, placement)
    points = as_numbers("init", init)
    if density._onto is not None:
        points = _unconstrained(density._onto, points)
    if not points.numel() or points.numel() % size or not points.isfinite().all():
        raise ModelError(
            f"`init` has shape {tuple(points.shape)}, or is not finite. Pass one point of shape "
            f"{density.shape}, or one for each chain."
        )
    return placement.put(points.reshape(-1, size)[:3].repeat(3, 1)[:3])


def _unconstrained(onto: OntoSupport, init: Tensor) -> Tensor:
    """The inputs of the user's one point `(d,)`, or of each chain's."""
    if not init.numel() or init.numel() % math.prod(onto.shape):
        raise ModelError(
            f"`init` has shape {tuple(init.shape)}. Pass one point of shape {onto.shape}, or one "
            "for each chain."
        )
    points = init.reshape(-1, *onto.shape)
    with Conversion(Placement(CPU, torch.float64)):  # The bounds may be tensors on a device.
        return onto.inverse(points).squeeze(0)


def _home_of(density: Density, init: Any) -> Placement:
    """The device and dtype of the tensors that the density's functions and `init` hold."""
    tensors = [init] if isinstance(init, Tensor) else []
    for function in filter(None, (density.log_prob, density.constraint)):
        module = as_module(function)
        tensors += tensors_of(module)
        guess = placement_of(tensors)
        with suppress(Exception):  # `PointFunction` explains.
            example = probe_inputs(2, math.prod(density.shape), guess).view(2, *density.shape)
            if density._onto is not None:
                inputs = probe_inputs(2, density._onto.input_dim, guess)
                example = Placed[Variables](density._onto, guess, inputs).example_output["x"]
            tensors += Placed(working_copy(module, guess), guess, example).foreign
    return placement_of(tensors)
