"""The targets of an SDE that is observed time by time."""

from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, Variables
from dgm_infer.generators.noise import WithNoise
from dgm_infer.generators.unrolled import Unrolled
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.initial_paths import fitted_paths
from dgm_infer.sde.checks import probe_equation
from dgm_infer.sde.paths import paths_of
from dgm_infer.sde.unrolled import unrolled_path
from dgm_infer.targets.base import Start
from dgm_infer.targets.conditioned.method import ON_MANIFOLD, solvable
from dgm_infer.targets.conditioned.problem import Conditioned
from dgm_infer.targets.conditioned.target import ConditionedTarget
from dgm_infer.targets.problem import Capability, TargetOptions


def sde_target(problem: Conditioned, options: TargetOptions) -> ConditionedTarget | None:
    """An SDE's target, or `None` unless `x` is observed with Gaussian noise that no path sets.

    It is also `None` for discrete parameters.
    """
    predictor = problem.predictor
    is_direct = predictor.output == "x" and predictor.operator is None and not any(predictor.sides)
    if not is_direct or predictor.noise_name in ("x", "path") or problem.likelihood != "gaussian":
        return None
    if paths_of(problem.generator)[0].equation.priors.has_discrete:  # Blocks cannot jump.
        return None
    if options.needs is None or Capability.CONSTRAINT in options.needs:
        return BlockedTarget.of(problem, options)
    return WholePathTarget.of(problem, options)


class WholePathTarget(ConditionedTarget):
    """An SDE's posterior for unconstrained samplers, which start on paths fitted to the data."""

    def initial_states(self, chains: int, rng: torch.Generator, bar: tqdm) -> Start:
        model = ConditionedSDE(self)
        path, _, refused = fitted_paths(model, chains, rng, bar)
        step_sizes = [0.01] * len(self.indices)
        return Start(model.joined(path.shared, path.shocks), refused, {"step_sizes": step_sizes})


class BlockedTarget(ConditionedTarget):
    """The posterior for constrained HMC in blocks. No whole path is probed: it may overflow."""

    constraint_kind = "path"
    constrained_draws = 300
    reason = "an SDE's path can be sampled in blocks, at any noise"
    why_not_fused = "an SDE's blocks have loops of their own"

    @classmethod
    def of(cls, problem: Conditioned, options: TargetOptions) -> Self:
        problem = solvable(problem, options, in_blocks=True)
        placement = options.placement(problem.home())
        options = options._replace(needs=ON_MANIFOLD)
        if options.dtype is None:
            with suppress(ModelError):  # The model may insist on float32.
                return cls(problem, placement.widest(), options)
        return cls(problem, placement, options)

    def with_enough_precision(self) -> Self:
        return self

    def overflow_bound(self) -> None:
        return None

    def probed(self, finite_inputs: Tensor | None) -> Self:
        probe_equation(self)
        return self

    def unrolled(self, example: Tensor) -> Unrolled:
        predictor: Any = self.model.module
        path = unrolled_path(paths_of(predictor.generator)[0], example)
        return path._replace(outputs=[path.outputs[row] for row in predictor.rows.tolist()])

    @cached_property
    def decoder(self) -> Generator:
        return Anchored(self.generator)

    def _jacobian_width(self) -> int:
        """Each step of the path holds a few matrices of the state's size."""
        paths = paths_of(self.generator)[0]
        size, shocks = paths.sizes.state, paths.sizes.shocks
        numbers = paths.count * paths.substeps * size * (shocks + (size + paths.shared) // 4 + 1)
        return numbers // self.observed_count + 1


class Anchored(Generator):
    """An SDE's variables from its inputs `(draw, d)`, followed by its state at each observation.

    Unstable dynamics magnify rounding, so the shocks alone may not give back a long path.
    """

    def __init__(self, generator: Generator) -> None:
        paths = paths_of(generator)[0]
        super().__init__(generator.input_dim + paths.count * paths.sizes.state)
        self.generator = generator

    def forward(self, inputs: Tensor) -> Variables:
        paths, noise_size = paths_of(self.generator)
        edges = [self.generator.input_dim - noise_size, self.generator.input_dim]
        own, noise, anchors = torch.tensor_split(inputs, edges, dim=1)
        variables = paths(own, anchors.unflatten(1, (paths.count, -1)))
        if isinstance(self.generator, WithNoise):
            variables["noise"] = self.generator.level(noise)
        return variables
