"""The posterior under a likelihood of several parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from dgm_infer.generators.base import Variables, probe_inputs
from dgm_infer.generators.decoder import Decoder
from dgm_infer.jit.isolation import Isolation, exception_warnings, working_row
from dgm_infer.targets.conditioned.target import ConditionedTarget


class JointData(NamedTuple):
    """The tables of `Data`, and the terms' flattened pairs `(problem, 2 n)`."""

    values: Tensor
    weight: Tensor
    columns: Tensor
    near_zero: Tensor
    near_one: Tensor
    pairs: Tensor


class JointTarget(ConditionedTarget):
    """The terms' energy joins `Σ log noise`, so every sampler of Gaussian residuals takes it."""

    problem: Any  # A `Joint`.
    data: Any

    def __init__(self, problem: Any, *arguments: Any) -> None:
        self._has_terms = bool(problem.predictor.terms)
        self._has_own_pairs = self._has_terms and problem.count > 1
        super().__init__(problem, *arguments)
        self.caveat = problem.caveat
        example = self._with_pairs(
            probe_inputs(3, self.input_dim, self.placement), self.data[-1][:1]
        )
        self._predict_own = Isolation(
            self.model, working_row(example, self.model.example_output["mean"])
        )

    def _tabulate(self, indices: Sequence[int]) -> None:
        super()._tabulate(indices)
        if self._has_own_pairs:
            pairs = torch.stack([self.problem.pairs[k].flatten() for k in indices])
            self.data = JointData._make((*self.data, self.placement.put(pairs)))

    def _with_pairs(self, inputs: Tensor, pairs: Tensor) -> Tensor:
        if not self._has_own_pairs:
            return inputs
        own = pairs[:, None].expand(-1, len(inputs) // len(pairs), -1).flatten(0, 1)
        return torch.cat([inputs, own], dim=1)

    def _predicted(self, inputs: Tensor) -> Variables:
        if not self._has_own_pairs:
            return self._predict_known(inputs)
        return self._predict_own(self._with_pairs(inputs, self.data.pairs))

    def residual(self, inputs: Tensor, warped: bool = False) -> tuple[Tensor, Tensor]:
        predicted = self._predicted(inputs)
        residual, log_scale = self._residual_of(predicted, warped)
        return residual, log_scale + predicted["energy"] if self._has_terms else log_scale

    @property
    def has_walls(self) -> bool:
        return self._has_terms

    def violations(self, inputs: Tensor) -> Tensor:
        return self._predicted(inputs)["violations"]

    def with_enough_precision(self) -> Self:
        """Float64 for any small model, since a log density is a small difference of large terms."""
        is_network = self.cost.is_costly or isinstance(self.generator, Decoder)
        if self._has_terms and self.options.dtype is None and not is_network:
            return self._in_float64() or self
        return super().with_enough_precision()

    def _may_crop(self) -> bool:
        return not self._has_terms

    def warning_messages(self) -> list[str]:
        return super().warning_messages() + exception_warnings(self._predict_own.raised)
