"""A conditioned generator as energies on its inputs (Graham & Storkey 2017, equation 8)."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dgm_infer.batch import by_problem
from dgm_infer.generators.base import Variables, probe_inputs
from dgm_infer.generators.copies.guard import Guard
from dgm_infer.generators.copies.placed import Placed
from dgm_infer.generators.copies.placement import Placement
from dgm_infer.generators.cost import measure
from dgm_infer.generators.unrolled import Unrolled
from dgm_infer.jit.isolation import Isolation, exception_warnings, working_row
from dgm_infer.jit.state import RECORDINGS, current_jit_state
from dgm_infer.priors.tables.quantile_table import identifying_tensors
from dgm_infer.targets.base import Target, half_square
from dgm_infer.targets.conditioned.data import Data, tabulate, warped_difference
from dgm_infer.targets.conditioned.likelihood import UserLikelihood
from dgm_infer.targets.conditioned.networks import Crops, Predict
from dgm_infer.targets.problem import Capability, TargetOptions

if TYPE_CHECKING:
    from dgm_infer.probing.differentiation import Derivatives
    from dgm_infer.probing.probe import Probes
    from dgm_infer.targets.conditioned.problem import Conditioned

OVERFLOW = 1000.0  # A log distance past this stands for an overflow.
DISTANCES_SHOWN = 3
FEWEST_ROUNDINGS = 4  # The noise must be this many times the data's rounding error.


class Posterior(Target):
    """The energies of a conditioned generator, for each problem of a batch.

    Args:
        copied: A working copy of the generator to take over, in place of making another.

    Attributes:
        model: The working copy of the problem's `Predictor`.
        predict: Calls `model`, and gives NaN for a chain on which it raises.
        crops: The model's rewritten forms, once probing has made any. The energies use them.
        likelihood: The working copy of the problem's likelihood, if that is a function.
        exact_count: How many values each observes without noise. Problems that differ in this are
            sampled apart.
        probes, derivatives: What probing found. The second is only for a constrained sampler.
        constrained_draws: The default draws of each chain, where the posterior is on a manifold.
    """

    data: Data
    probes: Probes
    derivatives: Derivatives | None = None
    crops: Crops | None = None
    constrained_draws = 200

    def __init__(
        self,
        problem: Conditioned,
        placement: Placement,
        options: TargetOptions | None = None,
        copied: Placed[Variables] | None = None,
    ) -> None:
        super().__init__(problem.generator, placement)
        self.problem = problem
        self.options = options or TargetOptions()
        self._jit_state = current_jit_state()
        self._prunes = self.options.compile is not False
        self.model = problem.predictor.placed(placement, self._prunes, copied)
        self.metadata = problem.metadata
        self.is_ball = problem.likelihood == "ball"
        self.size = self.input_dim * problem.predictor.output_size
        example = probe_inputs(3, self.input_dim, placement)
        self.cost = measure(self.model, example)
        self.predict = Isolation(
            self.model, working_row(example, self.model.example_output["mean"])
        )
        self._tabulate(list(problem.observations))
        if self.options.needs is not None:
            self.needs = self.options.needs
        elif self.exact_count:
            self.needs |= Capability.CONSTRAINT
        if Capability.CONSTRAINT not in self.needs and self.cost.chunk(placement.device) < 2:
            self._recompute_activations(example)
        self.model.repair_in_place(example[:2])
        self.model.cover_custom_backward(example[:2])
        self.chunk = self.cost.chunk(placement.device)
        self.likelihood: UserLikelihood | None = None
        if callable(problem.likelihood):
            first = self.first_problem()
            sides = problem.predictor.sides
            mean = first._known(self.model.example_output["mean"])[0]
            self.likelihood = UserLikelihood(problem.likelihood, sides, mean, first.data.values[0])

    def _recompute_activations(self, example: Tensor) -> None:
        """For a model in like segments, hold only the states between them and one's activations."""
        if len(segments := self.model.segments(example)) < 2:
            return
        each = min(measure(*segments[0]).bytes, self.cost.bytes // len(segments))
        states = sum(state[0].nbytes for _, state in segments)
        self.cost = self.cost._replace(bytes=self.cost.bytes - (len(segments) - 1) * each + states)
        self.model.recompute_segments()
        if self._jit_state.compiles is not False:  # A recording would merge the two passes again.
            self._jit_state.compiles = False
            self._jit_state.fall_back(RECORDINGS, "it recomputes activations to save memory")

    def _tabulate(self, indices: Sequence[int]) -> None:
        rows = self.problem.predictor.rows
        self.indices = list(indices)
        self.observations = [self.problem.observations[k] for k in indices]
        self.data = tabulate(self.observations, rows, self.placement)
        self._predict_known: Predict = self.crops.serving(indices) if self.crops else self.predict
        self.exact_count = max(each.exact_count for each in self.observations)
        self.observed_count = self.data.values.shape[1]
        self._gathers = 0 < self.exact_count < self.observed_count or any(
            len(each.rows) < len(rows) for each in self.observations
        )

    def only(self, indices: Sequence[int]) -> Self:
        part = copy.copy(self)
        part._tabulate(indices)
        return part

    def predicting_by(self, predict: Predict) -> Self:
        """These problems, with `predict` as the model in their energies."""
        twin = copy.copy(self)
        twin._predict_known = predict
        return twin

    def groups(self, indices: Sequence[int]) -> list[Self]:
        layouts: dict[object, list[int]] = {}
        for index in indices:
            each = self.problem.observations[index]
            unpadded = len(each.rows) if self.likelihood else 0  # A function cannot skip padding.
            crop = self.crops and self.crops.serving([index])
            layouts.setdefault((each.exact_count, unpadded, crop), []).append(index)
        return [self.only(group) for group in layouts.values()]

    @property
    def log_constant(self) -> Tensor:
        weight = self.data.weight.cpu().double()
        unit = math.log(2 * math.pi) / 2
        terms = (weight.log() - unit).where(weight > 0, 0.0).sum(-1)
        return terms * (self.problem.likelihood == "gaussian") - self.input_dim * unit

    @torch.no_grad()
    def fingerprint(self) -> list[Tensor]:
        # Near the prior's centre too, where a model is least likely to overflow.
        inputs = probe_inputs(2, self.input_dim, self.placement)
        inputs[0] /= 8
        sums = [
            (each.abs() if each.is_complex() else each).double().abs().sum()
            for each in map(Tensor.cpu, identifying_tensors(self.generator))
        ]
        own = self.first_problem().predicting_by(self.predict).neg_log_likelihood(inputs)
        # Checkpoints know the model by its pruned form, whether or not the run uses that.
        model = self.predict if self._prunes else self.problem.predictor.placed(self.placement)
        return [*model(inputs).values(), own, *sums]

    def unrolled(self, example: Tensor) -> Unrolled | None:
        """The predictor's `mean` as a program, if it has that form. `example` is `(1, d)`."""
        predictor: Any = self.model.module
        return predictor.generator._unrolled(
            lambda *given: predictor.from_variables(*given)["mean"], example
        )

    @property
    def working_copies(self) -> list[Placed[Any]]:
        """The model, and the likelihood if that is a function."""
        return [self.model, self.likelihood.placed] if self.likelihood else [self.model]

    @property
    def guards(self) -> list[Guard]:
        return [guard for each in self.working_copies for guard in each.guards]

    def warning_messages(self) -> list[str]:
        found = exception_warnings(self.predict.raised, min(self._jit_state.raised, default=None))
        if self.likelihood is not None:
            found += exception_warnings(self.likelihood.raised)
        if self.likelihood is not None and self.likelihood.looks_like_a_test:
            found.append(
                "`likelihood` gave only whole numbers from 0 up, which were read as log densities. "
                "If they stand for false and true, return the booleans themselves."
            )
        rounding = FEWEST_ROUNDINGS * torch.finfo(self.placement.dtype).eps
        if any(
            ((each.noise > 0) & (each.noise < rounding * each.values.abs())).any()
            for each in self.observations
            if each.noise is not None
        ):
            found.append(
                f"The noise is too small beside the data for {self.placement.dtype} to resolve. "
                "Let the model run in float64, or subtract an offset from the data and the output."
            )
        return found

    def residual(self, inputs: Tensor, warped: bool = False) -> tuple[Tensor, Tensor]:
        """`(prediction - data) / noise`, `(chain, m)`, and `Σ log noise` where that varies.

        An exact observation keeps the data's units, or if `warped` those of `warped_difference`.
        """
        return self._residual_of(self._predict_known(inputs), warped)

    def _residual_of(self, predicted: Variables, warped: bool) -> tuple[Tensor, Tensor]:
        mean = self._known(predicted["mean"])
        values, weight, _, low, high = (table[:, None] for table in self.data[:5])
        residual = weight * (
            warped_difference(mean, values, low, high) if warped else mean - values
        )
        if "scale" not in predicted:
            return residual.flatten(0, 1), mean.new_zeros(len(predicted["mean"]))
        scale = self._known(predicted["scale"])
        return (residual / scale).flatten(0, 1), (weight * scale.log()).sum(-1).flatten()

    def neg_log_likelihood(self, inputs: Tensor) -> Tensor:
        """The negative log likelihood of the noisy observations."""
        likelihood = self.problem.likelihood
        if likelihood == "gaussian":
            residual, log_scale = self.residual(inputs)
            return log_scale + half_square(residual[:, self.exact_count :])
        if likelihood == "ball":
            distance = self.residual(inputs)[0].norm(dim=-1)
            return torch.zeros_like(distance).where(distance <= 1, torch.inf)
        mean, values = self._known(self._predict_known(inputs)["mean"]), self.data.values
        if self.likelihood is not None:  # Such problems share a batch only if none needs padding.
            return -self.likelihood(inputs, mean, values)
        terms = softplus(mean) - values[:, None] * mean
        return (self.data.weight[:, None] * terms).sum(-1).flatten()

    @property
    def has_walls(self) -> bool:
        return self.likelihood is not None

    def violations(self, inputs: Tensor) -> Tensor:
        assert self.likelihood is not None
        mean = self._known(self.predict(inputs)["mean"])
        return self.likelihood.violations(mean, self.data.values)

    def log_distance(self, inputs: Tensor) -> Tensor:
        """The logarithm of the distance from the data, in units of a fixed noise.

        Where the model overflows it is past `OVERFLOW`, by the outputs' mean log size.
        """
        predicted = self.predict(inputs)
        values, weight = (table[:, None] for table in self.data[:2])
        gaps = weight * (self._known(predicted["mean"]) - values)
        distance = gaps.flatten(0, 1).norm(dim=-1)
        sizes = predicted["output"].reshape(len(inputs), -1).abs().log1p()
        overflowed = OVERFLOW + sizes.nan_to_num(OVERFLOW, OVERFLOW).mean(-1)
        return distance.log().clamp(min=-OVERFLOW).where(distance.isfinite(), overflowed)

    def missed_tolerance(self, place: int, log_distances: Tensor, attempt: str) -> str:
        nearest = log_distances[log_distances < OVERFLOW].unique()[:DISTANCES_SHOWN].exp().tolist()
        if not nearest:
            return f"{attempt} gave only NaN or infinite output. Narrow the priors, or use a chain."
        if (noise := self.observations[place].noise) is None:
            return super().missed_tolerance(place, log_distances, attempt)
        if (noise == noise[0]).all():
            unit, tolerance, units = float(noise[0]), f" {float(noise[0]):.4g}", ""
        else:
            unit, tolerance, units = 1.0, "", " times the noise"
        distances = ", ".join(f"{unit * each:.4g}" for each in nearest)
        return (
            f"{attempt} did not reach the tolerance{tolerance}: the nearest distances were "
            f"{distances}{units}. Raise `noise`, or condition on fewer summaries."
        )

    def _known(self, predicted: Tensor) -> Tensor:
        """Each problem's own entries, `(problem, chain, m)`."""
        columns = self.data.columns
        blocks = by_problem(predicted, len(columns))
        if not self._gathers:
            return blocks
        return blocks.gather(2, columns[:, None].expand(-1, blocks.shape[1], -1))
