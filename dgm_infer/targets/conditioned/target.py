"""The target of a conditioned generator: its precision, probes, rewritten forms and memory."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator, copy_at_home
from dgm_infer.generators.copies.placement import tensors_of
from dgm_infer.generators.cost import working_memory
from dgm_infer.generators.predictive import Predictive
from dgm_infer.jit.state import REWRITES
from dgm_infer.probing.differentiation import PASS_BYTES, choose_derivatives
from dgm_infer.probing.gradient_free import gradient_free_inputs
from dgm_infer.probing.probe import (
    Probes,
    fails_to_factorise,
    gradient_fault,
    prior_probes,
    probe,
    resolves_float64,
)
from dgm_infer.probing.sparsity import may_have_structure
from dgm_infer.targets.base import LARGEST_DENSE_METRIC, MOST_AXES
from dgm_infer.targets.conditioned.criticism import criticise
from dgm_infer.targets.conditioned.description import describe, gradient_free_names
from dgm_infer.targets.conditioned.method import (
    TINY_NOISE,
    fastest_method,
    is_too_fine,
    relative_noise,
    solvable,
)
from dgm_infer.targets.conditioned.networks import Crops
from dgm_infer.targets.conditioned.posterior import Posterior
from dgm_infer.targets.fit import Fit
from dgm_infer.targets.problem import REFUSALS, Capability, TargetOptions

if TYPE_CHECKING:
    from dgm_infer.targets.conditioned.problem import Conditioned

PLAUSIBLE = 100.0  # No mass lies beyond this many times the size of the data and the noise.
LEAST_REWRITTEN, MOST_REWRITTEN = 2**13, 5000  # A network's `Cost.work`, and its operations.
LEAST_PRODUCTS = 2**23  # The flops from which a cheaper force may gain, and fusing does not.
REWRITE_DIFFERS = (
    "The model's rewritten graph agreed with it at prior draws, but does not at these posterior "
    "draws, so they may be wrong. Run again with `compile=False`."
)


class ConditionedTarget(Posterior):
    """A posterior with the choices that a run makes of it: method, precision and derivatives."""

    constraint_kind = "observations"

    @classmethod
    def of(cls, problem: Conditioned, options: TargetOptions) -> Self:
        """The target for the problems that can be solved, where the model lives."""
        problem = solvable(problem, options, in_blocks=False)
        if options.needs and Capability.PATH_BLOCKS in options.needs:
            raise ModelError(REFUSALS[Capability.PATH_BLOCKS])
        copied = copy_at_home(problem.generator, *problem.hints)
        return cls(problem, options.placement(copied.placement), options, copied)

    def with_enough_precision(self) -> Self:
        if self.options.dtype is None and (
            (self.likelihood is not None and self.likelihood.is_float64)
            or any(map(is_too_fine, self.observations))
            or fails_to_factorise(self)
        ):
            return self._in_float64() or self
        return self

    def in_widest_precision(self) -> Self:
        """This target in float64, unless the user chose a dtype or the model cannot be."""
        return (self.options.dtype is None and self._in_float64()) or self

    def _in_float64(self) -> Self | None:
        """This target in float64. `None` if it is so already, or the model cannot be."""
        if (widest := self.placement.widest()) != self.placement:
            with suppress(Exception):  # It may insist on float32, by any kind of error.
                if resolves_float64(wide := type(self)(self.problem, widest, self.options)):
                    return wide
        return None

    @cached_property
    def _prior_probes(self) -> Probes:
        return prior_probes(self)

    def overflow_bound(self) -> Tensor | None:
        if not self._prior_probes.overflows:
            return None
        values, weight = (table.cpu().double() for table in self.data[:2])
        if self.observations[0].noise is None:  # Any finite distance will do.
            return torch.full_like(values[:, 0], math.log(1e12))
        size = 1 + values.abs().amax(-1, keepdim=True)
        return (PLAUSIBLE * (1 + weight * size).norm(dim=-1)).log()

    def probed(self, finite_inputs: Tensor | None) -> Self:
        self._probe(finite_inputs)
        if self.options.needs is None:
            self.needs, self.reason = fastest_method(self)
        elif self.needs & Capability.DERIVATIVES and (fault := gradient_fault(self)):
            raise ModelError(fault)
        if self.needs & Capability.DERIVATIVES:
            self._note_gradient_free()
        if Capability.CONSTRAINT not in self.needs:
            self._rewrite()
            return self
        target = self
        # Gram matrices square the ratio of signal to noise, so tiny noise needs float64.
        may_be_tiny = self.problem.predictor.noise_name is not None or self.exact_count
        may_be_tiny = may_be_tiny or min(relative_noise(self)) < TINY_NOISE
        if self.options.dtype is None and may_be_tiny and (wide := self._in_float64()):
            with suppress(Exception):
                wide._probe(finite_inputs)
                wide.needs, wide.reason = self.needs, self.reason
                wide.gradient_free = self.gradient_free
                target = wide
        target.derivatives = choose_derivatives(target, structured=True)
        return target

    def _probe(self, finite_inputs: Tensor | None) -> None:
        self.probes = probe(self, self._prior_probes, finite_inputs)
        self.example_inputs = self.probes.inputs

    def _note_gradient_free(self) -> None:
        self.gradient_free = gradient_free_inputs(self)
        if self.gradient_free is not None and self.gradient_free.all():
            self.gradient_free = None
            if self.options.needs is None:
                self.needs, self.reason = Capability.PRIOR, "no input has a usable gradient"
        if self.gradient_free is not None and self.options.needs is None:
            names = gradient_free_names(self)
            self.reason += f"; Metropolis moves update {names}, with no gradient"

    @cached_property
    def decoder(self) -> Generator:
        return Predictive(self.generator) if self.problem.has_distributions else self.generator

    def _rewrite(self) -> None:
        """Rewrite a network for speed, unless it can fail: the rewrite would fail differently."""
        cost, jit_state = self.cost, self._jit_state
        if has_large_products := cost.flops >= LEAST_PRODUCTS:
            jit_state.may_fuse, self.why_not_fused = False, "the time goes to large products"
        may_fail = self.model.masks_derivatives or any(x.is_active for x in self.model.guards)
        is_worthwhile = cost.work >= LEAST_REWRITTEN and cost.operations <= MOST_REWRITTEN
        has_layers = cost.is_rewritable or has_large_products
        may_crop = has_layers and is_worthwhile and self._may_crop()
        if not may_crop or may_fail or jit_state.compiles is False:
            return
        problem = self.problem
        try:
            with warnings.catch_warnings(action="ignore"):
                crops = Crops(
                    self.model, problem.predictor, problem.observations, self.probes.inputs
                )
        except Exception as error:  # Recording fails in many ways; the model itself always works.
            jit_state.fall_back(REWRITES, error)
            return
        self.crops = crops
        self._tabulate(self.indices)
        for fault in crops.shared.faults:
            jit_state.fall_back(REWRITES, fault)

    def _may_crop(self) -> bool:
        """Whether the energy needs only the predictor's `mean` and `scale`."""
        return True

    def travel_at_kinks(self, inputs: Tensor, moved: Tensor) -> list[float]:
        return self.crops.serving(self.indices).travel_at_kinks(inputs, moved) if self.crops else []

    def approximated(self, widths: Sequence[float] = (), in_bfloat16: bool = False) -> Self | None:
        if self.crops is None or (in_bfloat16 and self.placement.dtype != torch.float32):
            return None
        predict = self.crops.serving(self.indices).approximated(widths, in_bfloat16)
        return None if predict is None else self.predicting_by(predict)

    def without_structure(self) -> Self:
        dense = copy.copy(self)
        dense.derivatives = choose_derivatives(self, structured=False)
        return dense

    @property
    def passes(self) -> int:
        if Capability.CONSTRAINT not in self.needs:
            return 1
        if self.derivatives is not None and (seeds := self.derivatives.seeds) is not None:
            return len(seeds)
        return min(self.input_dim, self.observed_count)

    def _jacobian_width(self) -> int:
        """The numbers that a geometry holds for each observation, or 0 if there may be none."""
        if Capability.CONSTRAINT not in self.needs:
            return 0
        if self.derivatives is None and may_have_structure(self):
            return 0
        structure = self.derivatives.structure if self.derivatives else None
        if structure is not None and structure.seeds is not None:
            return len(structure.seeds) + 2 * structure.rows.shape[1]
        inputs, observed = self.input_dim, self.observed_count
        return inputs if inputs < observed else inputs + 2 * (observed - self.exact_count)

    def memory(self, chains: int, draws: int, entries: int = 0) -> dict[str, int]:
        inputs, observed = self.input_dim, self.observed_count
        problems = len(self.indices)
        size = self.placement.dtype.itemsize
        width = self._jacobian_width()
        particles = self.particle_count(chains)
        weights = sum(tensor.nbytes for tensor in tensors_of(self.model.module))
        one = (PASS_BYTES if width else 2) * self.cost.bytes
        at_once = problems * max(particles, chains * min(width, observed))
        chunk = max(one, min(one * at_once, working_memory(self.placement.device)))
        metric = inputs * (inputs if inputs <= LARGEST_DENSE_METRIC else MOST_AXES)
        states = 16 * (particles * inputs + chains * entries) + 8 * metric + 8 * observed
        parts = {
            "draws": 2 * problems * chains * draws * (inputs + 8) * size,
            "states": problems * states * size,
            "the model": 4 * weights + 2 * chunk,  # The allocator holds on to freed chunks.
        }
        if width:
            # Alive at once: the start and the end of a step, of a trajectory, and the solver's.
            parts["Jacobians"] = problems * chains * observed * (8 * width + 128) * size
        return parts

    def criticise(self, draws: dict[int, Tensor]) -> tuple[dict[int, Fit], list[str]]:
        fits, messages = criticise(self, draws)
        if crops := self.crops:
            for crop, index in {crops.serving([index]): index for index in draws}.items():
                if not crop.agrees_with(self.predict, self.placement.put(draws[index][:8])):
                    messages.append(REWRITE_DIFFERS)
        return fits, messages

    def describe(self) -> dict[str, str]:
        return describe(self)
