"""The constraint of a `Density`, its Jacobian, and the initial projection onto its manifold."""

from typing import Any

import torch
from torch import Tensor

from dgm_infer.constraints import Orthonormal
from dgm_infer.errors import ModelError
from dgm_infer.geometry.base import Geometry
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.jacobian import DifferentiationMode
from dgm_infer.geometry.orthonormal import Layout, OrthonormalGeometry
from dgm_infer.manifolds.projection import is_regular, project_by_gauss_newton
from dgm_infer.targets.density.point_function import Function, PointFunction

MOST_ENTRIES, MOST_EQUATIONS = 2**25, 4096  # Limits on one chain's Jacobian.
FEW_ENTRIES = 1024  # Up to this size, a dense Jacobian serves `Orthonormal` too.
SCALES = (1.0, 10.0, 0.1, 1000.0)  # Multiples of normal draws from which to seek the manifold.


class ConstraintFunction:
    """`Equations` on flat points like `example`, with dense Jacobians `(chain, m, n)`.

    Attributes:
        entries: The numbers in one chain's geometry.
    """

    is_dense = True

    def __init__(
        self, constraint: Function | None, shape: tuple[int, ...], example: Tensor
    ) -> None:
        constraint = constraint or (lambda x: x.reshape(len(x), -1)[:, :0])
        self._function = PointFunction("constraint", constraint, shape, example)
        with torch.no_grad():
            self.count = self.constraint(example).shape[1]
        size = example.shape[1]
        if self.count >= size:
            raise ModelError(
                f"The constraint has {self.count} equations in {size} unknowns, which leaves "
                "nothing to sample. Remove those that repeat others; `constraints.Orthonormal` "
                "does so for `XᵀX = I`."
            )
        self.entries = self._entries(size)
        if self.entries > MOST_ENTRIES or self.count > MOST_EQUATIONS:
            raise ModelError(
                f"The constraint has {self.count:,} equations in {size:,} unknowns, past the limit "
                f"of {MOST_EQUATIONS:,} equations or {MOST_ENTRIES:,} entries in its Jacobian. Use "
                "fewer, or `constraints.Orthonormal` without a `mass`, which needs no Jacobian."
            )
        with torch.no_grad():
            rounding = 1000 * torch.finfo(example.dtype).eps * self._prepare(example)
        self._tolerance = rounding.clamp(min=1e-9)

    def _entries(self, size: int) -> int:
        return self.count * size

    def _prepare(self, example: Tensor) -> Tensor:
        """Choose how to differentiate. Returns the size of each equation's terms."""
        self._mode = DifferentiationMode(forward=False, batched=False, passes=self.count)
        try:
            values, block = self.linearise(example)
        except RuntimeError as error:
            raise ModelError(
                f"The constraint cannot be differentiated ({error}). Write it in torch operations."
            ) from error
        self._check(example, block)
        try:
            self._mode = self._mode._replace(batched=True)
            torch.testing.assert_close(self.linearise(example)[1], block, equal_nan=True)
        except Exception:  # Transforms fail in many ways, and plain autograd is always right.
            self._mode = self._mode._replace(batched=False)
        terms = values.abs() + (block * example[:, None]).abs().sum(-1)
        return terms.nan_to_num(0.0, 0.0).amax(0)

    def _check(self, example: Tensor, block: Tensor) -> None:
        """Refuse a wrong Jacobian, which would give wrong draws. A wrong force is only slow."""
        count = torch.arange(example.shape[1], device=example.device)
        direction = (1 + count.to(example.dtype)).sin()
        slopes = block @ direction
        errors = []
        for width in (1e-2, 1e-3, 1e-4, 1e-6):
            rise = self.constraint(example + width * direction)
            secants = (rise - self.constraint(example - width * direction)) / (2 * width)
            errors.append((secants - slopes).abs() / (secants.abs() + block.norm(dim=-1)))
        if (torch.stack(errors).amin(0) > 0.02).all(0).any():
            raise ModelError(
                "The constraint's gradient disagrees with finite differences. Look for `detach`, "
                "rounding or a custom `backward`."
            )

    def constraint(self, position: Tensor) -> Tensor:
        return self._function(position)[..., None].flatten(1)

    def holds(self, constraint: Tensor) -> Tensor:
        return (constraint.abs() <= self._tolerance).all(-1)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if not self.count:
            return position[:, :0], position[:, None][:, :0]
        return self._mode.jacobian(lambda x: (self.constraint(x), x), position)[:2]

    def factorise(self, block: Any) -> Geometry:
        return DenseGeometry.of(block)

    def has_full_rank(self, position: Tensor) -> Tensor:
        """Whether the Jacobian has full rank at each position."""
        if not self.is_dense or not self.count:
            return torch.ones_like(position[:, 0], dtype=torch.bool)
        return is_regular(lambda x: self.linearise(x)[1], position)


class OrthonormalConstraint(ConstraintFunction):
    """`Orthonormal` for one tall matrix, in memory that is linear in its size."""

    is_dense = False

    def __init__(self, constraint: Orthonormal, shape: tuple[int, ...], example: Tensor) -> None:
        self._layout = Layout(shape[1], constraint._edges(*shape))
        super().__init__(constraint, shape, example)

    def _entries(self, size: int) -> int:
        return size + 4 * self.count**2 // len(self._layout.edges)

    def _prepare(self, example: Tensor) -> Tensor:
        return example.new_ones(self.count)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self.constraint(position), position

    def factorise(self, block: Any) -> Geometry:
        return OrthonormalGeometry(block, self._layout)


def constraint_function_for(
    constraint: Function | None, shape: tuple[int, ...], example: Tensor, has_mass: bool
) -> ConstraintFunction:
    """`OrthonormalConstraint` where that applies, else the dense form, which a mass needs."""
    if isinstance(constraint, Orthonormal) and len(shape) == 2 and not has_mass:
        # Its Jacobian is built in, and a subclass's own `forward` would not share that.
        is_plain = getattr(constraint.forward, "__func__", None) is Orthonormal.forward
        is_tall = bool(constraint.blocks) or shape[0] >= shape[1]
        if is_plain and is_tall and shape[0] * shape[1] ** 3 > FEW_ENTRIES:
            return OrthonormalConstraint(constraint, shape, example)
    return ConstraintFunction(constraint, shape, example)


def project_anywhere(equations: ConstraintFunction, normals: Tensor) -> Tensor:
    """As many points as `normals`, projected from the first of their `SCALES` that works."""
    nearest = []
    for scale in SCALES:
        points, converged = _project(equations, scale * normals)
        if len(found := points[converged]):
            return found[torch.arange(len(normals), device=found.device) % len(found)]
        nearest.append(points)
    raise _not_found(equations, torch.cat(nearest), "If there is one, pass it as `init`.")


def project_init(equations: ConstraintFunction, init: Tensor) -> Tensor:
    """The points of the manifold that are nearest to the user's `init`."""
    points, converged = _project(equations, init)
    if not converged.all():
        raise _not_found(equations, points[~converged], "Change `init`, or leave it out.")
    return points


@torch.no_grad()
def _project(equations: ConstraintFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    points, converged = project_by_gauss_newton(equations, points)
    return points, converged & equations.has_full_rank(points)


@torch.no_grad()
def _not_found(equations: ConstraintFunction, points: Tensor, remedy: str) -> ModelError:
    gap = float(equations.constraint(points).abs().amax(-1).nan_to_num(torch.inf).min())
    message = f"No regular point of the manifold was found: the nearest is off by {gap:.3g}."
    if not equations.has_full_rank(points).any():
        message += (
            " There the Jacobian is rank-deficient: equations may repeat or contradict one "
            "another, or be squared."
        )
    return ModelError(f"{message} {remedy}")
