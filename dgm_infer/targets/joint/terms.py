"""The terms of a likelihood that are not Gaussian. Each reads its data from a row of numbers."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.nn.functional import softplus

from dgm_infer.generators.base import Variables
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.decoder import as_module
from dgm_infer.generators.readings import Data
from dgm_infer.targets.conditioned.likelihood import as_log_density
from dgm_infer.targets.conditioned.predictor import Predictor
from dgm_infer.targets.observation import Observation


class Term(nn.Module):
    """From the variables to log densities `(chain, n)`.

    Its data are pairs `(*shape, 2)`, which have a leading axis of chains if those differ in them.
    The first of a pair is the value, and the second is by default 1 if that is known and else 0.
    """

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.shape = shape

    def pairs(self, observation: Observation) -> Tensor:
        """The data of one problem, `(*shape, 2)`."""
        known = torch.zeros_like(observation.data.flatten()).index_fill(0, observation.rows, 1.0)
        return torch.stack([observation.filled(0.0).flatten(), known], dim=-1)

    def for_reading(self, pairs: Tensor) -> Data:
        """What the model's distributions need of `pairs`."""
        return {}

    def forward(self, variables: Variables, inputs: Tensor, pairs: Tensor) -> Tensor:
        raise NotImplementedError


class DistributionTerm(Term):
    """An `output` that is a distribution. The model gives its log densities in its place."""

    def __init__(self, output: str, shape: torch.Size) -> None:
        super().__init__(shape)
        self.output = output

    def for_reading(self, pairs: Tensor) -> Data:
        return {self.output: pairs}

    def forward(self, variables: Variables, inputs: Tensor, pairs: Tensor) -> Tensor:
        return variables[self.output].reshape(len(inputs), -1).to(inputs.dtype)


class EntrywiseTerm(Term):
    """A `function` of predictions and values that gives the log density of each known entry."""

    def __init__(self, measure: Predictor, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__(measure.rows.shape)
        self.measure, self._function = measure, function

    def pairs(self, observation: Observation) -> Tensor:
        return super().pairs(observation)[self.measure.rows]

    def forward(self, variables: Variables, inputs: Tensor, pairs: Tensor) -> Tensor:
        values, known = pairs.unbind(-1)
        mean = self.measure.from_variables(variables, inputs)["mean"]
        return self._function(mean, values).where(known > 0, 0.0)


def bernoulli(logits: Tensor, values: Tensor) -> Tensor:
    return values * logits - softplus(logits)


class FunctionTerm(Term):
    """The user's `likelihood`. The second of each pair is the noise, if that `is_fixed`.

    Where only other problems know an entry, its noise is infinite. That is refused beforehand,
    unless the function has a true attribute `takes_gaps`.
    """

    def __init__(self, measure: Predictor, function: Callable[..., Tensor], is_fixed: bool) -> None:
        super().__init__(measure.rows.shape)
        self.measure, self._is_fixed = measure, is_fixed
        self.function, self.guard = as_module(function), Guard()

    def pairs(self, observation: Observation) -> Tensor:
        values, noise = observation.values, observation.noise
        own = torch.stack([values, torch.ones_like(values) if noise is None else noise], dim=-1)
        gaps = own.new_tensor([0.0, torch.inf]).repeat(len(self.measure.rows), 1)
        return gaps.index_copy(0, torch.searchsorted(self.measure.rows, observation.rows), own)

    def forward(self, variables: Variables, inputs: Tensor, pairs: Tensor) -> Tensor:
        predicted = self.measure.from_variables(variables, inputs)
        values, noise = pairs.unbind(-1)
        given = [predicted["mean"], values]
        if self._is_fixed or "scale" in predicted:
            given.append(predicted.get("scale", noise))
        axes = tuple(0 if each.ndim == 2 else None for each in given)
        return vmap(partial(self.guard.run, self._one_draw), axes)(*given).to(inputs.dtype)

    def _one_draw(self, *given: Tensor) -> Tensor:
        values = self.function(*(each.clone() for each in given))  # It may write to them.
        return as_log_density("likelihood", values, given[0]).reshape(-1)
