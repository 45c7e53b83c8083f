"""Solve for the noise where each value is a monotone function of one input of its own.

With `f(θ, u) = y` and the slope `s = ∂f/∂u`, the energy is `Σ u² / 2 + log |s|`. Its gradient
follows from the implicit function theorem, so none is taken through Newton's iterations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgm_infer.batch import take
from dgm_infer.geometry.jacobian import gradient_of
from dgm_infer.jit.fused import Fused
from dgm_infer.jit.state import part_name
from dgm_infer.jit.trace import as_one_operation

Function = Callable[[Tensor], Tensor]  # From inputs (chain, d) to values (chain, m).
FIRST_ITERATIONS, LATER_ITERATIONS, MOST_ROUNDS = 5, 2, 40  # Between two looks at the chains.
FIRST_GUESS = 0.1  # Not zero, at which a power has no slope.
# A Newton step of this relative size leaves an error near the square of it.
LAST_STEP = {torch.float64: 1e-7, torch.float32: 3e-4}
UNBOUNDED = 1e30
FLAT, FURTHEST = 40.0, 1e12  # Past the first, a flat function stays flat. No search passes both.
SOLVED, HOPELESS = 0.0, -1.0  # In place of the length of an entry's last step.
SCANNED, SCAN_POINTS = 8.0, 33  # The range of each input over which monotony is tested.
MOST_SLOPE_ERROR = 0.01  # Against finite differences. The density depends on the slope.


def own_inputs(function: Function, probes: Tensor) -> Tensor | None:
    """For each value, an input that moves it alone at all of `probes`, or `None` if some lack one.

    Weighting each value by its number multiplies the gradient in such an input by that number.
    """
    inputs = probes.clone().requires_grad_()
    values = function(inputs)
    numbers = torch.arange(1, values.shape[1] + 1, device=probes.device).to(values.dtype)
    weights = 2 + numbers.square().sin()
    plain, numbered, weighted = (
        gradient_of((values * w).sum(), inputs) for w in (1, numbers, weights)
    )
    is_usable = (plain != 0) & plain.isfinite()
    rows = (numbered / plain).where(is_usable, 0.0).sum(0) / is_usable.sum(0).clamp(min=1)
    rows = rows.nan_to_num(0.0).round().clamp(1, len(numbers)).long() - 1
    allowed = torch.finfo(values.dtype).eps ** 0.5
    agrees = (weighted - weights[rows] * plain).abs() <= allowed * plain.abs()
    columns = ((agrees | ~plain.isfinite()).all(0) & is_usable.any(0)).nonzero()[:, 0]
    last = dict(zip(rows[columns].tolist(), columns.tolist(), strict=True))
    if len(last) < len(numbers):
        return None
    return columns.new_tensor([last[row] for row in range(len(numbers))])


class Pointwise:
    """Solves `function(inputs) = wanted` for the inputs at `columns`, one for each value.

    The other inputs, in their order, are called free. `name` is as for `Target.jit`.
    """

    def __init__(self, function: Function, columns: Tensor, size: int, name: str | None) -> None:
        self._function, self._columns = function, columns
        self._order = torch.cat([other_than(columns, size), columns]).argsort()
        self._iterate = Fused(self._iteration, part_name(name, "newton"), carried=5, at_once=True)
        self._finish = Fused(self._energy, part_name(name, "energy"))

    def joined(self, free: Tensor, own: Tensor) -> Tensor:
        """All inputs, from the `free` ones and those at `columns`."""
        return torch.cat([free, own], dim=1).index_select(1, self._order)

    def energy(self, free: Tensor, wanted: Tensor) -> Tensor:
        """`(chain,)`, with a first derivative. It is not finite if some value is out of reach."""
        return _Energy.apply(self, free, wanted)

    def holds_at(self, probes: Tensor) -> bool:
        """Whether each value is monotone in its input and free of the others', at these inputs."""
        if not self._has_own_slopes(probes):
            return False
        grid = torch.linspace(-SCANNED, SCANNED, SCAN_POINTS, device=probes.device).to(probes)
        with torch.no_grad():
            scan = [self._function(probes.index_fill(1, self._columns, x)) for x in grid.tolist()]
        values = torch.stack(scan)
        rises, rounding = values.diff(dim=0), 16 * torch.finfo(values.dtype).eps * values[1:].abs()
        turns = (rises > rounding).any(0) & (rises < -rounding).any(0)
        return not (turns | (values.isnan().any(0) & ~values.isnan().all(0))).any()

    def _has_own_slopes(self, probes: Tensor) -> bool:
        """Whether each value moves with its own input alone, always, and as autograd says."""
        inputs = probes.clone().requires_grad_()
        values = self._function(inputs)
        weights = 2 + self._columns.to(values.dtype).square().sin()
        slopes, weighted = (
            gradient_of((values * each).sum(), inputs)[:, self._columns] for each in (1, weights)
        )
        precision = torch.finfo(values.dtype).eps
        is_coupled = (weighted - weights * slopes).abs() > precision**0.5 * slopes.abs()
        nudge = torch.zeros_like(probes).index_fill(1, self._columns, width := precision ** (1 / 3))
        with torch.no_grad():
            rises = (self._function(probes + nudge) - self._function(probes - nudge)) / 2
        allowed = MOST_SLOPE_ERROR * rises.abs() + 16 * precision * values.abs()
        is_wrong = ((rises - width * slopes).abs() > allowed).float().mean(0) > 0.25  # Not a kink.
        is_usable = slopes.isfinite().any(0) & ~is_wrong & ~(is_coupled | (slopes == 0)).any(0)
        return bool(is_usable.all())

    @torch.no_grad()
    def solution(self, free: Tensor, wanted: Tensor) -> Tensor:
        """The inputs at `columns`, `(chain, m)`, or NaN. Each depends on its own value alone."""
        bound = torch.full_like(wanted, UNBOUNDED)
        state: Any = torch.full_like(wanted, FIRST_GUESS), -bound, bound, bound, 0 * bound
        found, chains = torch.empty_like(wanted), torch.arange(len(free), device=free.device)
        fixed, count = (free, wanted), FIRST_ITERATIONS
        for _ in range(MOST_ROUNDS):
            with torch.enable_grad():
                state = self._iterate.repeated(count, *state, *fixed)
            own, _, _, last, _ = state
            found[chains] = own.where(last == SOLVED, torch.nan)
            if not len(going := (last > SOLVED).any(-1).nonzero()[:, 0]):
                break
            if self._iterate.is_fused or 4 * len(going) <= len(chains):
                state, fixed, chains = take((tuple(state), fixed, chains), going)
            count = LATER_ITERATIONS
        return found

    def _iteration(self, *given: Tensor) -> tuple[Tensor, ...]:
        """A step of Newton's method, or of bisection where that leaves the bracket or stalls."""
        own, low, high, last, direction, free, wanted = given
        moving = own.detach().requires_grad_()
        values = self._function(self.joined(free, moving))
        slope, gap = gradient_of(values.sum(), moving), values.detach() - wanted
        direction = direction.where(direction != 0, slope.sign())
        is_above = gap * direction > 0
        low, high = low.where(is_above, own), own.where(is_above, high)
        move, size = gap / slope, own.abs()
        is_matched = gap.abs() <= 4 * torch.finfo(own.dtype).eps * wanted.abs()
        is_near = (move.abs() <= LAST_STEP[own.dtype] * (1 + size)) & (slope - slope == 0)
        newton = own - move
        is_quick = (low <= newton) & (newton <= high) & (move.abs() <= 0.7 * last)
        aim = newton.where(is_quick | is_near, own.where(is_matched, (low + high) / 2))
        step = (aim - own).clamp(-2 - 2 * size, 2 + 2 * size)
        is_lost = (high - low > FURTHEST) & (size > FLAT) & ((size > FURTHEST) | (slope == 0))
        is_lost = is_lost | (gap != gap) | (step == 0)
        length = step.abs().masked_fill(is_lost, HOPELESS).masked_fill(is_near | is_matched, SOLVED)
        is_going = last > SOLVED
        return (own + step).where(is_going, own), low, high, length.where(is_going, last), direction

    def _energy(self, own: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The energy at a solution, and its gradients in the free inputs and the wanted values."""
        own, free = (each.detach().requires_grad_() for each in (own, free))
        values = self._function(self.joined(free, own))
        (slope,) = torch.autograd.grad(values.sum(), own, create_graph=True)
        energy = (own * own / 2 + slope.abs().log()).sum(-1)
        on_own, on_free = torch.autograd.grad(
            energy.sum(), (own, free), None, True, materialize_grads=True
        )
        on_wanted = on_own / slope.detach()
        return energy.detach(), on_free - gradient_of((on_wanted * values).sum(), free), on_wanted

    def evaluated(self, free: Tensor, wanted: Tensor) -> list[Tensor]:
        """The energy, and its gradients in `free` and in `wanted`."""
        own = self.solution(free, wanted)
        with torch.enable_grad():
            energy, *gradients = self._finish(own.nan_to_num(0.0), free)
        return [energy.where(own.isfinite().all(-1), torch.inf), *gradients]


def other_than(columns: Tensor, size: int) -> Tensor:
    """The indices below `size` that are not among `columns`."""
    return torch.ones(size, device=columns.device).index_fill(0, columns, 0.0).nonzero()[:, 0]


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Pointwise, free: Tensor, wanted: Tensor) -> Tensor:
        energy, *gradients = as_one_operation(lambda *x: owner.evaluated(*x), free, wanted)
        ctx.save_for_backward(*gradients)
        return energy

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(cotangent[:, None] * each for each in ctx.saved_tensors)
