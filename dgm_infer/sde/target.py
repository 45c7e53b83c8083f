"""The targets of an SDE that is observed time by time."""

from contextlib import suppress
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator
from dgm_infer.sde.anchored import Anchored, paths_of
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.initial_paths import fitted_paths
from dgm_infer.sde.probe import probe_equation
from dgm_infer.targets.base import Start
from dgm_infer.targets.conditioned.choice import ON_MANIFOLD, solvable
from dgm_infer.targets.conditioned.condition import Conditioned
from dgm_infer.targets.conditioned.target import ConditionedTarget
from dgm_infer.targets.problem import Capability, TargetOptions


def sde_target(problem: Conditioned, options: TargetOptions) -> ConditionedTarget | None:
    """`None` unless `x` itself is observed, with Gaussian noise that the path does not set."""
    predictor = problem.predictor
    is_direct = predictor.output == "x" and predictor.operator is None and not any(predictor.sides)
    if not is_direct or predictor.noise_name in ("x", "path") or problem.likelihood != "gaussian":
        return None
    if options.needs is None or Capability.CONSTRAINT in options.needs:
        return BlockedTarget.of(problem, options)
    return WholePathTarget.of(problem, options)


class WholePathTarget(ConditionedTarget):
    """For a sampler in the input space, which starts on paths that are fitted to the data."""

    def initial_states(self, chains: int, rng: torch.Generator, bar: tqdm) -> Start:
        model = ConditionedSDE(self)
        path, _, refused = fitted_paths(model, model.series(self), chains, rng, bar)
        step_sizes = [0.01] * len(self.indices)
        return Start(model.joined(path.shared, path.shocks), refused, {"step_sizes": step_sizes})


class BlockedTarget(ConditionedTarget):
    """For constrained HMC in blocks. No whole path is probed, since one may overflow."""

    constraint_kind = "path"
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

    @cached_property
    def decoder(self) -> Generator:
        return Anchored(self.generator)

    def _jacobian_width(self) -> int:
        """Each step of the path holds a few matrices of the state's size."""
        paths = paths_of(self.generator)[0]
        size, shocks = paths.sizes.state, paths.sizes.shocks
        numbers = paths.count * paths.substeps * size * (shocks + (size + paths.shared) // 4 + 1)
        return numbers // self.observed_count + 1
