"""The target of a `Density`."""

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import probe_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.cost import measure
from dgm_infer.generators.reshaped import Reshaped
from dgm_infer.jit.isolation import exception_warnings
from dgm_infer.targets.base import Target, half_square
from dgm_infer.targets.density.constraint_function import ConstraintFunction
from dgm_infer.targets.density.point_function import Function, PointFunction, has_gradient
from dgm_infer.targets.problem import Capability, TargetOptions


class DensityTarget(Target):
    """The energy `-log_prob` on flat points, at the placement of the three points `example`.

    Attributes:
        equations: The constraint function, if the sampler moves on a manifold.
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
    ) -> None:
        super().__init__(Reshaped(shape), Placement(example.device, example.dtype))
        self.shape, self.example, self.equations = shape, example, equations
        self.log_prob = PointFunction("log_prob", log_prob, shape, example, is_log_density=True)
        self.cost = measure(self.log_prob, example)
        self.chunk = self.cost.chunk(example.device)
        self._geometry_entries = equations.entries if equations else 0
        self.size += self._geometry_entries

    def energy(self, inputs: Tensor) -> Tensor:
        # A chain that has diverged is rejected anyway, and a distribution would refuse its NaN.
        return -self.log_prob(inputs.nan_to_num(0.0, 0.0, 0.0)).reshape(-1)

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
        return exception_warnings(self.log_prob.isolation.raised)
