"""The map from unconstrained numbers onto the support of a `Density`, with its Jacobian."""

import math

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import constraints
from torch.nn.functional import pad

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables
from dgm_infer.priors.varying import below_diagonal


class _Triangular(dist.Transform):
    """From the diagonal's logarithms and the entries below it to `L`, or to `L Lᵀ` if `squares`.

    The density is with respect to the entries of the lower triangle, as Wishart's is.
    """

    domain, bijective = constraints.real_vector, True

    def __init__(self, squares: bool) -> None:
        super().__init__()
        self._squares = squares
        self.codomain = constraints.positive_definite if squares else constraints.lower_cholesky

    def __call__(self, x: Tensor) -> Tensor:
        size = _side(x)
        root = below_diagonal(x[..., size:], size) + x[..., :size].exp().diag_embed()
        return root @ root.mT if self._squares else root

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y) if self._squares else y
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([root.diagonal(dim1=-2, dim2=-1).log(), root[..., rows, columns]], dim=-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = _side(x)
        if not self._squares:
            return x[..., :size].sum(-1)
        powers = size + 1 - torch.arange(size, device=x.device, dtype=x.dtype)
        return (powers * x[..., :size] + math.log(2)).sum(-1)

    def inverse_shape(self, shape: torch.Size) -> tuple[int, ...]:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("its last two axes are not square")
        return *shape[:-2], shape[-1] * (shape[-1] + 1) // 2


class _Softmax(dist.Transform):
    """Onto the simplex. Torch's own map is clamped, which gives far points an infinite mass."""

    domain, codomain, bijective = constraints.real_vector, constraints.simplex, True

    def __call__(self, x: Tensor) -> Tensor:
        return pad(x, (0, 1)).softmax(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return (y[..., :-1] / y[..., -1:]).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return pad(x, (0, 1)).log_softmax(-1).sum(-1)

    def inverse_shape(self, shape: torch.Size) -> tuple[int, ...]:
        return *shape[:-1], shape[-1] - 1 if shape else 0


def _side(entries: Tensor) -> int:
    return math.isqrt(2 * entries.shape[-1])


class OntoSupport(Generator):
    """The variable `x` of this `shape` within `support`, from unconstrained inputs."""

    def __init__(self, support: constraints.Constraint, shape: tuple[int, ...]) -> None:
        if not isinstance(support, constraints.Constraint):
            raise ModelError(
                f"`support` is {support!r}. Pass one of `torch.distributions.constraints`, such as "
                "`positive`, `interval(0.0, 2.0)` or `simplex`, or a distribution's `support`."
            )
        try:
            support = _from_the_right(support, shape)
            transform = _bijection(support)
            free = tuple(transform.inverse_shape(torch.Size(shape)))
            bounds = [x.shape for x in vars(support).values() if isinstance(x, Tensor)]
            if torch.broadcast_shapes(shape, *bounds) != shape or not math.prod(free):
                raise ValueError("its bounds have another shape, or nothing is left to vary")
        except ModelError:
            raise
        except (ValueError, RuntimeError) as error:
            raise ModelError(
                f"`shape` is {shape}, which does not suit the support {support}: {error}. Give the "
                "shape of one whole draw."
            ) from error
        super().__init__(math.prod(free))
        self._support, self.shape, self._free = support, shape, free

    def forward(self, inputs: Tensor) -> Variables:
        return {"x": self.with_jacobian(inputs)["x"]}

    def with_jacobian(self, inputs: Tensor) -> Variables:
        """`x`, and the `log_jacobian` `(...)` of the map to it."""
        leading, transform = inputs.shape[:-1], _bijection(self._support)
        free = inputs.reshape(leading + self._free)
        x = transform(free)
        log_jacobians = transform.log_abs_det_jacobian(free, x)
        return {"x": x, "log_jacobian": log_jacobians.reshape(*leading, -1).sum(-1)}

    def inverse(self, points: Tensor) -> Tensor:
        """The inputs `(n, d)` of the user's `points` `(n, *shape)`."""
        if self._support.check(points).all():
            inputs = _bijection(self._support).inv(points).reshape(len(points), -1)
            if inputs.isfinite().all():
                return inputs
        raise ModelError(f"`init` is not strictly inside {self._support}. Pass a point that is.")

    def _blocks(self) -> dict[str, range]:
        return {"x": range(self.input_dim)}


def _from_the_right(
    support: constraints.Constraint, shape: tuple[int, ...]
) -> constraints.Constraint:
    """`support`, with the axis of a `cat` or `stack` counted so that draws may have a batch."""
    if isinstance(support, constraints.independent):
        return _from_the_right(support.base_constraint, shape)
    if not isinstance(support, constraints.cat | constraints.stack):
        return support
    parts, axis = support.cseq, support.dim
    lengths = getattr(support, "lengths", [1] * len(parts))
    if not -len(shape) <= axis < len(shape) or shape[axis] != sum(lengths):
        raise ValueError(f"its parts have {sum(lengths)} entries along axis {axis}")
    if any(each.event_dim for each in parts):
        raise ModelError(
            "The parts of a `cat` or `stack` support must constrain single numbers. To join a "
            "simplex or a matrix with other variables, give each a prior in a `Simulator`."
        )
    axis = axis % len(shape) - len(shape)
    parts = [
        _from_the_right(part, (*shape[:axis], length, *shape[axis:][1:]))
        for part, length in zip(parts, lengths, strict=True)
    ]
    return constraints.cat(parts, axis, lengths)


def _bijection(support: constraints.Constraint) -> dist.Transform:
    if isinstance(support, constraints.independent):
        return _bijection(support.base_constraint)
    if isinstance(support, type(constraints.simplex)):
        return _Softmax()
    matrices = (
        constraints.lower_cholesky,
        constraints.positive_definite,
        constraints.positive_semidefinite,
    )
    if isinstance(support, tuple(map(type, matrices))):
        return _Triangular(squares=not isinstance(support, type(constraints.lower_cholesky)))
    try:
        return dist.biject_to(support)
    except NotImplementedError as error:
        raise ModelError(
            f"There is no smooth map onto the support {support}. For whole numbers, use a "
            "`Simulator` with a discrete prior. Otherwise return -inf outside the support."
        ) from error
