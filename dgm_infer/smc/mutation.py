"""The mutation kernels of SMC, tuned on the particles alone."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.adaptation.adapter import Adapter, Window
from dgm_infer.adaptation.low_rank import fit_low_rank
from dgm_infer.adaptation.metric import fit_scale
from dgm_infer.adaptation.proposal import SweepAdapter, SweepTuning
from dgm_infer.adaptation.step_size import StepSize, update_all, values_of
from dgm_infer.batch import by_problem, stacked, take
from dgm_infer.distributed.group import ALONE
from dgm_infer.mcmc.gradient_free.sweep import (
    BatchedLikelihood,
    ChainState,
    SweepKernel,
    SweepState,
    Update,
)
from dgm_infer.mcmc.hamiltonian import EuclideanKernel, HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Trajectory
from dgm_infer.mcmc.leapfrog import InputPoint
from dgm_infer.smc.population import Population
from dgm_infer.targets.base import Tables, Target
from dgm_infer.targets.transformed import TemperedTarget

MOVES, STEPS = 3, 6  # Trajectories in a stage, and leapfrog steps in each.
CROSSING = 1.8  # The length of a trajectory that decorrelates, in widths of the population.
REMEMBERED = 256  # The points to which a low-rank metric is fitted.
SWEEPS = 4  # Of gradient-free updates in a stage.


class Unevaluated(NamedTuple):
    """A point before the first stage, which evaluates it at that stage's temperature."""

    position: Tensor


class StepSizeAdapter(Adapter[HamiltonianState, list[StepSize]]):
    """Tunes only the step size of a Hamiltonian mutation, afresh in each stage."""

    def __init__(self, kernel: HamiltonianKernel, largest: float, rate: float) -> None:
        super().__init__(kernel)
        self._largest, self._rate = largest, rate

    def init(self, state: HamiltonianState) -> list[StepSize]:
        return [StepSize(each, self._largest, self._rate) for each in state.step_sizes]

    def begin_window(self, tuning: list[StepSize], state: HamiltonianState) -> HamiltonianState:
        for step_size in tuning:
            step_size.restart()
        return state

    def step(
        self, tuning: list[StepSize], state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> tuple[HamiltonianState, float]:
        state, info = self.kernel.step(state, rng)
        rate = update_all(tuning, info.acceptance_rate, state.steps)
        return state._replace(step_sizes=values_of(tuning)), rate


class _PopulationMetricAdapter(StepSizeAdapter):
    """Tunes the step size, and fits the metric to the particles before each trajectory."""

    def step(
        self, tuning: list[StepSize], state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> tuple[HamiltonianState, float]:
        positions, _, gradients = (by_problem(field, len(tuning)) for field in state.point)
        scale = fit_scale(positions, gradients, state.parameters["scale"])
        return super().step(tuning, state.with_parameters(scale=scale), window, rng)


class _LowRankAdapter(StepSizeAdapter):
    """Tunes the step size, and fits a low-rank metric as each stage begins.

    Few particles show few directions, so those of the last stages count too.
    """

    def init(self, state: HamiltonianState) -> list[StepSize]:
        self._history: list[InputPoint] = []
        return super().init(state)

    def step(
        self, tuning: list[StepSize], state: HamiltonianState, window: Window, rng: torch.Generator
    ) -> tuple[HamiltonianState, float]:
        problems, rows = len(tuning), len(state.point.position)
        alike = [each for each in self._history if len(each.position) == rows]
        self._history = [*alike, state.point][-math.ceil(REMEMBERED * problems / rows) :]
        if not window.place:
            positions, _, gradients = (
                stacked(x, problems) for x in zip(*self._history, strict=True)
            )
            metric = fit_low_rank(positions, gradients, state.parameters["scale"])
            state = state.with_parameters(**metric)
        return super().step(tuning, state, window, rng)


class _ThriftyKernel(EuclideanKernel):
    """Takes only the steps that cross the population, which are few once it is near a Gaussian."""

    def steps(self, state: HamiltonianState) -> list[int]:
        pairs = zip(state.steps, state.step_sizes, strict=True)
        return [min(most, math.ceil(CROSSING / size)) for most, size in pairs]


def hamiltonian_population(target: TemperedTarget, particles: Tensor) -> Population:
    """Particles that take a few short trajectories a stage, under a metric fitted to them all."""
    is_costly = target.cost.is_costly
    kernel = (_ThriftyKernel if is_costly else EuclideanKernel)(
        target, Trajectory("fixed", steps=STEPS)
    )
    state = kernel.state_at(Unevaluated(particles), 0.5, scale=kernel.leapfrog.scale)
    kind = _LowRankAdapter if kernel.is_low_rank else _PopulationMetricAdapter
    adapter = kind(kernel, largest=2.0, rate=0.75)
    return Population(adapter, state, MOVES - 1 if is_costly else MOVES)


def weighted(base: Tensor, neg_log_likelihood: Tensor, beta: Tensor) -> Tensor:
    """The energy in which β is the weight of the likelihood."""
    return base + beta * neg_log_likelihood


def bounded(base: Tensor, log_distance: Tensor, beta: Tensor) -> Tensor:
    """The energy of ABC-SMC, in which β is the most that the log distance may be."""
    return base.where(log_distance <= beta, torch.inf)


class TemperedSweepKernel(SweepKernel):
    """Keeps the terms of each chain's energy, so that a change of β needs no evaluation.

    Args:
        terms: From `(positions, tables)`: the positions, which it may complete, and their terms.
        combine: The energy, from the two parts that `split` gives, and β.
        split: From the terms, the part of the energy that β leaves alone, and the other part.
    """

    def __init__(
        self,
        target: Target,
        terms: Callable[[Tensor, Tables], tuple[Tensor, Tensor]],
        updates: Sequence[Update],
        combine: Callable[[Tensor, Tensor, Tensor], Tensor] = weighted,
        split: Callable[[Tensor], Sequence[Tensor]] = lambda terms: terms.unbind(-1),
    ) -> None:
        def evaluate(position: Tensor, tables: Tables) -> ChainState:
            return self._at_beta(*terms(position, tables[1:]), tables[0])

        tempered = TemperedTarget(target)
        super().__init__(tempered, BatchedLikelihood(evaluate, tempered.data), updates)
        self._combine, self._split = combine, split

    def _at_beta(self, position: Tensor, terms: Tensor, beta: Tensor) -> ChainState:
        base, tempered = (by_problem(each, len(beta)) for each in self._split(terms))
        return ChainState(position, self._combine(base, tempered, beta).flatten(), terms)

    def resampled(self, state: SweepState, chosen: Tensor, running: Tensor) -> SweepState:
        position, _, terms = take(state.chains, chosen)
        return state._replace(chains=self._at_beta(position, terms, self.target.data[0]))

    def population(self, particles: Tensor, sweeps: int = SWEEPS) -> Population:
        """Particles that take `sweeps` a stage, with proposals fitted to them all."""
        adapter = _PopulationSweepAdapter(self)
        state = self.init(particles)
        return Population(adapter, state, sweeps, lambda x: self._split(x.chains.terms)[1])


class _PopulationSweepAdapter(SweepAdapter):
    """Fits the proposals to the particles as each stage begins."""

    def begin_window(self, tuning: SweepTuning, state: SweepState) -> SweepState:
        tuning.positions = []
        return self.fitted(tuning, state, self._by_problem(state.chains.position), ALONE)

    def end_window(
        self, tuning: SweepTuning, state: SweepState, window: Window, rng: torch.Generator
    ) -> SweepState:
        return state
