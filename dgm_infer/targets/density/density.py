"""`Density`: a log density that the user writes down, with or without a constraint."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables, as_shape, probe_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import Placement, placement_of, tensors_of, working_copy
from dgm_infer.generators.cost import measure
from dgm_infer.generators.decoder import as_module
from dgm_infer.jit.isolation import exception_warnings
from dgm_infer.targets.base import Metadata, Target, half_square
from dgm_infer.targets.density.point_function import Function, PointFunction


class Density:
    """An unnormalised density of one variable, `x`.

    Args:
        log_prob: From `(..., *shape)` to `(...)`. It may be -inf where the density is zero.
            Booleans give the uniform density on the region where they are true.
        shape: That of one draw.
        constraint: From `(..., *shape)` to `(...)` or `(..., m)`, zero on the manifold. The
            density is then with respect to the manifold's surface measure, so it does not depend
            on how the constraint is written. `dgm_infer.constraints` has ready ones.

    >>> Density(lambda x: x[..., 0], (3,), constraint=lambda x: x.square().sum(-1) - 1)
    <Density of shape (3,), with a constraint>
    """

    def __init__(
        self, log_prob: Function, shape: int | Sequence[int], *, constraint: Function | None = None
    ) -> None:
        for name, function in (("log_prob", log_prob), ("constraint", constraint or log_prob)):
            if not callable(function):
                raise ModelError(
                    f"`{name}` is a {type(function).__name__}. Pass a function of `x`."
                )
        self.log_prob, self.shape, self.constraint = log_prob, as_shape("shape", shape), constraint

    def __repr__(self) -> str:
        return f"<Density of shape {self.shape}{', with a constraint' * bool(self.constraint)}>"


def home_of(density: Density, hints: list[Tensor]) -> Placement:
    """Where its functions' tensors are."""
    tensors = list(hints)
    for function in filter(None, (density.log_prob, density.constraint)):
        module = as_module(function)
        tensors += tensors_of(module)
        guess = placement_of(tensors)
        with suppress(Exception):  # `PointFunction` explains.
            example = probe_inputs(2, math.prod(density.shape), guess).view(2, *density.shape)
            tensors += Placed(working_copy(module, guess), guess, example).foreign
    return placement_of(tensors)


def has_gradient(function: Function, example: Tensor) -> bool:
    """Whether autograd reaches its argument, or else it is constant, as a uniform density is."""
    points = example.clone().requires_grad_()
    try:
        if (values := function(points)).requires_grad:
            return torch.autograd.grad(values.sum(), points)[0] is not None
    except RuntimeError:
        return False
    finite = values[values.isfinite()]
    return bool((finite == finite[:1]).all())


class Reshaped(Generator):
    """Inputs as one variable."""

    def __init__(self, shape: tuple[int, ...], name: str = "x") -> None:
        super().__init__(math.prod(shape))
        self.shape, self.name = shape, name

    def forward(self, inputs: Tensor) -> Variables:
        return {self.name: inputs.reshape(inputs.shape[:-1] + self.shape)}

    def _blocks(self) -> dict[str, range]:
        return {self.name: range(self.input_dim)}


class DensityTarget(Target):
    """A density's energy, at the placement of three points `example` where it can be evaluated."""

    nowhere = (
        "`log_prob` is NaN or infinite at all of {count} points that were tried. Check it, or give "
        "a point where it is finite as `init`."
    )

    def __init__(self, density: Density, example: Tensor) -> None:
        self.density, self.example = density, example
        self.placement = Placement(example.device, example.dtype)
        self.generator, self.metadata = Reshaped(density.shape), Metadata("x", (), {}, {})
        self.indices, self.data, self.size = [0], (example.new_zeros(1, 1),), 8 * self.input_dim
        self.log_prob = PointFunction(
            "log_prob", density.log_prob, density.shape, example, is_log_density=True
        )
        self.cost = measure(self.log_prob, example)
        self.chunk = self.cost.chunk(example.device)

    @torch.no_grad()
    def behaviour(self) -> list[Tensor]:
        return [self.example, self.energy(self.example)]

    @property
    def guards(self) -> list[Guard]:
        return self.log_prob.placed.guards

    def doubts(self) -> list[str]:
        return exception_warnings(self.log_prob.isolation.raised)

    def energy(self, inputs: Tensor) -> Tensor:
        # A chain that has diverged is rejected anyway, and a distribution would refuse its NaN.
        return -self.log_prob(inputs.nan_to_num(0.0, 0.0, 0.0)).reshape(-1)

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        return self.energy(inputs) - half_square(inputs)
