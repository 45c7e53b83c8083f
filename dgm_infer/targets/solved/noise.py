"""Two ways to find a model's noise from its data and its other inputs, which are called free."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from dgm_infer.generators.cost import Cost
from dgm_infer.generators.unrolled import Unrolled
from dgm_infer.geometry.jacobian import gradient_of
from dgm_infer.geometry.structure import positions_in
from dgm_infer.jit.algebra.inversion import invert
from dgm_infer.jit.algebra.running import Differentiable, runnable
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.targets.base import half_square
from dgm_infer.targets.solved.pointwise import Pointwise, other_than, own_inputs

NEWTON_PASSES = 8  # What solving by Newton's method costs, in evaluations of the model.
PROGRAM_BYTES = 2  # The `Cost.work` of one step of a program.
CALLS = 40  # The `Cost.operations` of either way, with its priors.
MOST_GROWTH = 1e3  # Of the last noise with an earlier one that is free.


class NoiseSolver(Protocol):
    """Its methods take the free inputs `(chain, k)`, and each chain's `data` `(chain, m)`.

    Attributes:
        free: The indices of the free inputs.
        cost: That of one energy.
        method: How it solves, for a message.
    """

    free: Tensor
    cost: Cost
    method: str

    def energy(self, free: Tensor, data: Tensor) -> Tensor:
        """The negative log density of the data, up to a constant."""

    def draw(self, free: Tensor, data: Tensor) -> Tensor:
        """All inputs, and then whatever else a draw keeps. Noise that has no solution is NaN."""

    def holds_at(self, inputs: Tensor) -> bool:
        """Whether the solution is the only one, as far as shows at these `inputs` `(n, d)`."""


class ByNewton:
    """For a `function` from inputs to values that each have one input of their own."""

    method = "by Newton's method, one observation at a time"

    def __init__(
        self, function: Callable[[Tensor], Tensor], probes: Tensor, cost: Cost, name: str | None
    ) -> None:
        if (columns := own_inputs(function, probes)) is None:
            raise Unsupported("some observed values have no noise of their own")
        self.free = other_than(columns, probes.shape[1])
        if len(self.free) >= len(columns):
            raise Unsupported("another input of each value may serve where its own does not")
        self.cost = Cost(NEWTON_PASSES * cost.bytes, NEWTON_PASSES * cost.flops, CALLS)
        self._pointwise = Pointwise(function, columns, probes.shape[1], name)
        self.energy, self.holds_at = self._pointwise.energy, self._pointwise.holds_at

    def draw(self, free: Tensor, data: Tensor) -> Tensor:
        return self._pointwise.joined(free, self._pointwise.solution(free, data))


class ByAlgebra:
    """For a `model` whose program can be inverted, given its outputs at `rows`.

    That gives the noise's values. Unless they are standard normal, Newton's method then finds the
    inputs that their priors map to them.
    """

    method = "by inverting the model's steps"

    def __init__(self, model: Unrolled, rows: list[int], probes: Tensor, name: str | None) -> None:
        inputs, size = model.inputs, probes.shape[1]
        data = [inputs[0].program.input() for _ in rows]
        equations = [(model.outputs[row], value) for row, value in zip(rows, data, strict=True)]
        inverse = invert(equations, *([inputs[k] for k in x] for x in (model.noise, model.spare)))
        places = {each: k for k, each in enumerate(inputs)}
        solved = [places[each] for each in inverse.solved]
        behind = model.spare | model.noise

        def indices(numbers: list[int]) -> Tensor:
            return torch.tensor(numbers, dtype=torch.int64, device=probes.device)

        self._values = model.values
        self._solved, self._columns = indices(solved), indices([behind[k] for k in solved])
        self._given, self.free = (
            other_than(self._solved, len(inputs)),
            other_than(self._columns, size),
        )
        self._places = positions_in(self.free, size)
        self._order = torch.cat([self.free, self._columns]).argsort()
        self._skipped = self._places[indices([model.noise[k] for k in model.noise.keys() - solved])]
        given, noise = [inputs[k] for k in self._given.tolist()], list(inverse.solved.values())
        self._noise = Differentiable([given, data], [noise, [inverse.log_det]], probes)
        self._whole = runnable([given, data], [[*noise, *map(inverse.given, model.kept)]], probes)
        work = PROGRAM_BYTES * self._noise.size
        self._priors = None
        if not model.normal.issuperset(solved):
            self._priors = Pointwise(self._noise_values, self._columns, size, name)
            work += NEWTON_PASSES * 16 * probes[0].nbytes
        self.cost = Cost(work, 0, CALLS)

    def _noise_values(self, inputs: Tensor) -> Tensor:
        return self._values(inputs).index_select(1, self._solved)

    def _given_values(self, free: Tensor) -> Tensor:
        inputs = pad(free, (0, 1)).index_select(1, self._places)
        return self._values(inputs).index_select(1, self._given)

    def energy(self, free: Tensor, data: Tensor) -> Tensor:
        noise, log_det = self._noise(self._given_values(free), data)
        own = half_square(noise) if self._priors is None else self._priors.energy(free, noise)
        return own + log_det[:, 0]

    def draw(self, free: Tensor, data: Tensor) -> Tensor:
        (found,) = self._whole(self._given_values(free), data)
        noise, kept = found.tensor_split([len(self._columns)], dim=1)
        if self._priors is not None:
            noise = self._priors.solution(free, noise)
        return torch.cat([torch.cat([free, noise], dim=1).index_select(1, self._order), kept], 1)

    def holds_at(self, inputs: Tensor) -> bool:
        with torch.no_grad():  # No prior of a free input may depend on the noise.
            found = self._values(inputs).index_select(1, self._given)
            alone = self._given_values(inputs.index_select(1, self.free))
        if not torch.allclose(found, alone, equal_nan=True):
            return False
        return self._priors is None or self._priors.holds_at(inputs)

    def is_stable(self, probes: Tensor, data: Tensor) -> bool:
        """Whether the noise forgets any noise that stays free, as that of a missing value does.

        Where it does not, as in a moving average that is not invertible, the posterior of the free
        inputs has parts too thin to be found.
        """
        if not len(self._skipped):
            return True
        free = probes.index_select(1, self.free).requires_grad_()
        last = self._noise(self._given_values(free), data)[0][:, -1]
        return not (gradient_of(last.sum(), free)[:, self._skipped].abs() > MOST_GROWTH).any()
