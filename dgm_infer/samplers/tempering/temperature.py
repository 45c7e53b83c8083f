"""Three ways for a chain's inverse temperature β to move (Graham 2018, chapter 5)."""

from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog
from dgm_infer.randomness import uniform
from dgm_infer.samplers.tempering.bridge import (
    Bridge,
    TemperedPoint,
    at_beta,
    at_logit,
    draw_beta,
    log_density_at_one,
)


class ContinuousTemperature:
    """β is still during a trajectory, and is then drawn given the inputs (algorithm 14).

    Attributes:
        slow_length: The length towards which trajectories are stretched if some input mixes slowly.
        fewest_steps: The lower limit on a tuned trajectory's steps. Tuning alone would choose too
            few, because crossings between modes are too rare to show in the mean jump.
    """

    slow_length, fewest_steps = 3.0, 3

    def point(self, likelihood: InputPoint, beta: Tensor, parameters: Any) -> TemperedPoint:
        """The chains with this `likelihood`, at `beta` `(chain,)`."""
        return at_beta(likelihood, beta)

    def beta(self, point: TemperedPoint) -> Tensor:
        return point.position[:, -1]

    def moving_coordinates(self, point: TemperedPoint) -> Tensor:
        """The part of the position that a trajectory moves."""
        return point.likelihood.position

    def integrator(self, bridge: Bridge, state: HamiltonianState) -> Leapfrog:
        return bridge.at_fixed_beta(by_problem(self.beta(state.point), len(state.steps)))

    def log_densities(self, state: HamiltonianState) -> Tensor:
        """The log density of each of `betas`, given the inputs: `(problem, chain, k)`."""
        delta = _delta(state)
        return log_density_at_one(torch.stack([-delta, delta], dim=-1))

    def redrawn(self, state: HamiltonianState, rng: torch.Generator) -> TemperedPoint:
        """The point after the update of β that follows a trajectory."""
        delta = _delta(state).flatten()
        beta = draw_beta(delta, uniform(delta.shape, delta.dtype, rng))
        return at_beta(state.point.likelihood, beta)


class DiscreteTemperature(ContinuousTemperature):
    """β is drawn from among `betas`: simulated tempering."""

    def log_densities(self, state: HamiltonianState) -> Tensor:
        betas, log_zeta = state.parameters["betas"], state.parameters["log_zeta"]
        energy = by_problem(state.point.likelihood.energy, len(betas))
        return (-energy[..., None] * betas[:, None] - log_zeta[:, None]).log_softmax(-1)

    def redrawn(self, state: HamiltonianState, rng: torch.Generator) -> TemperedPoint:
        edges = self.log_densities(state).exp().cumsum(-1)[..., :-1]
        chosen = (edges < uniform((*edges.shape[:2], 1), edges.dtype, rng)).sum(-1)
        beta = state.parameters["betas"].gather(1, chosen).flatten()
        return at_beta(state.point.likelihood, beta)


class JointTemperature(ContinuousTemperature):
    """The logit of β is one more coordinate of the trajectory (algorithm 15)."""

    slow_length, fewest_steps = 6.0, 12

    def point(self, likelihood: InputPoint, beta: Tensor, parameters: Any) -> TemperedPoint:
        return at_logit(likelihood, beta.logit(1e-6), parameters["log_zeta"][:, -1:])

    def beta(self, point: TemperedPoint) -> Tensor:
        return point.position[:, -1].sigmoid()

    def moving_coordinates(self, point: TemperedPoint) -> Tensor:
        return point.position

    def integrator(self, bridge: Bridge, state: HamiltonianState) -> Leapfrog:
        return bridge.with_moving_beta(state.parameters["log_zeta"][:, -1:])

    def redrawn(self, state: HamiltonianState, rng: torch.Generator) -> TemperedPoint:
        return state.point


def _delta(state: HamiltonianState) -> Tensor:
    """The thesis's Δ, `(problem, chain)`: the rate of the exponential density of β."""
    log_zeta = state.parameters["log_zeta"]
    return by_problem(state.point.likelihood.energy, len(log_zeta)) + log_zeta[:, -1:]
