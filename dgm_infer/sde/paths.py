"""Integrate an equation: its parameters, path and observations from standard-normal inputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.copies.placement import Freezable
from dgm_infer.generators.noise import WithNoise
from dgm_infer.generators.readings import Data, current_reading
from dgm_infer.jit.torch_internals import may_be_in_transform
from dgm_infer.sde.equation import Equation, Sizes
from dgm_infer.sde.solver_loops import SolverLoops, Step

STEPS_WORTH_COMPILING = 64


class Paths(Freezable):
    """An equation on a grid of times.

    Attributes:
        edges: `t0`, then the times of the observations.
        count: How many intervals lie between the edges. Each has `substeps` steps.
        shared: How many inputs are for the parameters and the first state. The shocks follow.
    """

    def __init__(self, equation: Equation, sizes: Sizes, edges: np.ndarray, substeps: int) -> None:
        super().__init__()
        self.equation, self.sizes = equation, sizes
        self.edges, self.substeps = edges, substeps
        self.count = len(edges) - 1
        self.shared = equation.priors.size + sizes.initial
        self._loops: SolverLoops | None = None

    def freeze(self, running: Callable[[Step], Step]) -> None:
        self._loops = self._new_loops(running(self.equation.step), "model")

    def _new_loops(self, step: Step, name: str | None = None) -> SolverLoops:
        return SolverLoops(step, self.count * self.substeps >= STEPS_WORTH_COMPILING, name=name)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loops": None}

    def root_values(self) -> list[float]:
        """The square root of the time step in each interval."""
        return np.sqrt(np.diff(self.edges) / self.substeps).tolist()

    def roots(self, like: Tensor) -> Tensor:
        """`root_values` as a tensor `(interval,)`, with the dtype and device of `like`."""
        return torch.tensor(self.root_values(), dtype=like.dtype, device=like.device)

    def forward(self, inputs: Tensor, anchors: Tensor | None = None) -> Variables:
        """The variables for `inputs` `(draw, d)`.

        With `anchors` `(draw, interval, state)`, each interval starts from the anchor of the one
        before it, and not from where that one ended.
        """
        equation = self.equation
        draws = len(inputs)
        shared, shocks = inputs.tensor_split([self.shared], dim=1)
        theta, starts = vmap(equation.theta_and_state)(shared)
        starts = starts[:, None]
        if anchors is not None:
            starts = torch.cat([starts, anchors[:, :-1]], dim=1)
        segments = starts.shape[1]
        roots = self.roots(inputs).repeat_interleave(self.substeps).view(1, segments, -1)
        if self.sizes.shocks:
            shocks = shocks.reshape(draws, segments, -1, self.sizes.shocks)
        else:  # The solver loops take no empty tensor.
            shocks = inputs.new_zeros(()).expand(draws, *roots.shape[1:], 1)
        last, states = self._integrate(
            starts,
            theta[:, None].expand(-1, segments, -1),
            roots.expand(draws, -1, -1),
            shocks,
        )
        states, last = states.flatten(1, 2), last[:, -1:]
        path = torch.cat([states, last], dim=1)  # A recording of the energy drops this.
        seen = self._observed(
            theta, torch.cat([states[:, self.substeps :: self.substeps], last], 1)
        )
        return equation.priors.named(theta) | {"path": path, "x": seen}

    def _observed(self, theta: Tensor, states: Tensor) -> Tensor:
        """What `observe` gives for `states` `(draw, time, state)`."""
        reading = current_reading()
        randomness = "different" if reading.is_random else "error"

        def mapped(function: Callable[..., Tensor], *rows: Any, **_: Any) -> Tensor:
            return vmap(function, randomness=randomness)(*rows)

        def one_draw(data: Data, theta: Tensor, states: Tensor) -> Tensor:
            return mapped(lambda x, y: self.equation.field("observe", theta, x, y), states, data)

        return reading.over_draws(mapped, one_draw, theta, states)

    def _integrate(self, state: Tensor, theta: Tensor, roots: Tensor, shocks: Tensor) -> Any:
        """Integrate with `SolverLoops.integrate`, or with a plain loop of the same shapes.

        The solver loops have only first derivatives and fix the model's weights, so the plain loop
        is used under `torch.func`, and where the weights may be being trained.
        """
        step = vmap(vmap(self.equation.step))
        states = []
        if not may_be_in_transform():
            if self._loops is not None:
                return self._loops.integrate(state, theta, roots, shocks)
            if not step(state, theta, shocks[:, :, 0], roots[..., 0]).requires_grad:
                return self._new_loops(self.equation.step).integrate(state, theta, roots, shocks)
        for root, shock in zip(roots.unbind(2), shocks.unbind(2), strict=True):
            states.append(state)
            state = step(state, theta, shock, root)
        return state, torch.stack(states, dim=2)


def paths_of(generator: Generator) -> tuple[Paths, int]:
    """The discretised equation of an SDE that may have an inferred noise, and that noise's size."""
    sde = generator.generator if isinstance(generator, WithNoise) else generator
    assert isinstance(sde._paths, Paths)
    return sde._paths, generator.input_dim - sde.input_dim
