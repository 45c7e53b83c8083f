"""Markov chains on the inputs and a temperature (Graham 2018, chapter 5). Draws are weighted."""

import math
from statistics import median_high
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgm_infer.adaptation.hamiltonian import HamiltonianAdapter, HamiltonianTuning
from dgm_infer.batch import by_problem, take
from dgm_infer.distributed.group import ProcessGroup
from dgm_infer.errors import ModelError
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder, Trajectory
from dgm_infer.mcmc.kernel import Info
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.samplers.tempering.ais import first_schedule, importance_sample
from dgm_infer.samplers.tempering.bridge import Bridge, likelihood_evaluator
from dgm_infer.samplers.tempering.pilot import fit_bridge
from dgm_infer.samplers.tempering.temperature import ContinuousTemperature
from dgm_infer.smc.population import resample
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Target
from dgm_infer.targets.transformed import GaussianBase

FEWEST_PARTICLES = 32  # In the annealing that first estimates log ζ.
MOST_STEPS = 32  # In a tuned trajectory.
FIRST_BETA = 0.99  # The chains start beside the posterior.
LARGEST_CHANGE = 5.0  # Of log ζ in one window, which may have seen only one end.
SUPPORT_ROUNDS = 64  # The most batches of base draws that measure the posterior's support.


class TemperingKernel(HamiltonianKernel):
    """HMC along a `Bridge`, followed by the update of β that `temperature` makes.

    The parameters are the bridge's `base` and `curvature`; some inverse temperatures `betas`,
    `(problem, k)`, from 0 to 1; and at each of those `log_zeta`, an estimate of the log mean of
    `exp(-β neg_log_likelihood)` under the base.
    """

    def __init__(self, target: Target, temperature: ContinuousTemperature) -> None:
        super().__init__(target, Trajectory())
        self.temperature = temperature
        self.evaluate = likelihood_evaluator(target, target.qualified("tempering"))

    def bridge(self, state: HamiltonianState) -> Bridge:
        base, curvature = state.parameters["base"], state.parameters["curvature"]
        return Bridge(self.target, self.evaluate, base, curvature, state.step_sizes)

    def start(self, base: Any, count: int, options: StartOptions, rng: torch.Generator) -> Start:
        """Fit a bridge from the user's `base`, and estimate `log_zeta` at `count` temperatures."""
        bridge, refused = fit_bridge(self.target, self.evaluate, base, options, rng)
        if bridge is None:
            return Start(self.target.data[0][:0], refused)
        particles = max(options.chains, FEWEST_PARTICLES)
        schedule = first_schedule(bridge, particles, rng, options.bar)
        betas = schedule.spaced(4 * schedule.first_count)
        run = importance_sample(bridge, bridge.base_draws(particles, rng), betas, rng, options.bar)
        if not run.log_means[:, -1].isfinite().all():
            raise ModelError("The posterior is zero wherever the base has mass. Leave `base` out.")
        likelihood = take(run.ends, resample(run.log_weights.softmax(1), options.chains, rng))
        if options.init is not None:
            init = Start(options.init, refused).survivors(len(self.target.indices)).position
            likelihood = bridge.likelihood(bridge.base.y(init))
            if not likelihood.energy.isfinite().all():
                message = "The model is NaN or infinite at `init`. Change it or leave it out."
                raise ModelError(message)
        betas = run.schedule.spaced(count)
        known = zip(betas, run.schedule.betas, run.log_means, strict=True)
        log_zeta = torch.stack([torch.from_numpy(np.interp(*row)) for row in known])
        state = self._first_state(bridge, likelihood, betas, log_zeta)
        return Start(self.position(state), refused, {"state": state})

    def started(self, start: Start) -> HamiltonianState:
        return start.hints["state"]

    def init(self, position: Tensor) -> HamiltonianState:
        ones = position.new_ones(len(self.target.indices), position.shape[1])
        base = GaussianBase(torch.zeros_like(ones), ones)
        bridge = Bridge(self.target, self.evaluate, base, ones, [0.1] * len(ones))
        betas = ones.new_tensor([[0.0, 1.0]]).expand(len(ones), 2)
        return self._first_state(bridge, bridge.likelihood(position), betas, 0 * betas)

    def _first_state(
        self, bridge: Bridge, likelihood: Any, betas: Tensor, log_zeta: Tensor
    ) -> HamiltonianState:
        like = likelihood.energy
        parameters = {"base": bridge.base, "curvature": bridge.curvature}
        parameters |= {"betas": betas.to(like), "log_zeta": log_zeta.to(like)}
        point = self.temperature.point(likelihood, torch.full_like(like, FIRST_BETA), parameters)
        return HamiltonianState(point, bridge.step_sizes, bridge.steps, parameters)

    def integrator(self, state: HamiltonianState) -> Leapfrog:
        return self.temperature.integrator(self.bridge(state), state)

    def step(
        self, state: HamiltonianState, rng: torch.Generator, recorder: Recorder | None = None
    ) -> tuple[HamiltonianState, Info]:
        state, info = super().step(state, rng, recorder)
        return state._replace(point=self.temperature.redrawn(state, rng)), info

    def tuned_coordinates(self, point: Any) -> Tensor:
        return self.temperature.moving_coordinates(point)

    def position(self, state: HamiltonianState) -> Tensor:
        return state.parameters["base"].x(state.point.likelihood.position)

    def statistics(self, state: HamiltonianState) -> dict[str, Tensor]:
        log_densities = self.temperature.log_densities(state).flatten(0, 1)
        beta = self.temperature.beta(state.point)
        return {"beta": beta, "at_base": log_densities[:, 0], "at_target": log_densities[:, -1]}

    def log_factor(
        self, state: HamiltonianState, chains: int, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """For each problem, `log Z` less that of the ratio of the weights; and its variance.

        The chains never leave the posterior's support, so the base's share of that is counted.
        """
        bridge = self.bridge(state)
        log_zeta = state.parameters["log_zeta"]
        inside, total = torch.zeros_like(log_zeta[:, 0], device="cpu"), 0
        for _ in range(SUPPORT_ROUNDS):
            energy = bridge.likelihood(bridge.base_draws(max(chains, 256), rng)).energy
            finite = by_problem(energy.isfinite().cpu().double(), len(log_zeta))
            inside = finite.sum(1) + inside
            total += finite.shape[1]
            if finite.all():
                break
        share = inside / total
        scale = bridge.log_constant + log_zeta[:, -1].cpu()
        return scale + share.log(), (1 - share) / share / total


class TemperingAdapter(HamiltonianAdapter):
    """Tunes the steps, and makes the temperatures equally likely (Graham 2018, equation 5.36).

    It gathers the logarithm of each temperature's `visits`, Rao–Blackwellised.
    """

    kernel: TemperingKernel

    def __init__(self, kernel: TemperingKernel, ranks: ProcessGroup) -> None:
        super().__init__(kernel, ranks)
        self.slow_length = kernel.temperature.slow_length

    def gather(self, gathered: dict[str, list[Tensor]], state: HamiltonianState) -> None:
        visits = self.kernel.temperature.log_densities(state).logsumexp(1)
        (before,) = gathered.get("visits") or [torch.full_like(visits, -math.inf)]
        gathered["visits"] = [before.logaddexp(visits)]

    def retune(
        self, tuning: HamiltonianTuning, state: HamiltonianState, window: int, rng: torch.Generator
    ) -> HamiltonianState:
        (visits,) = tuning.gathered.pop("visits")
        change = (visits - visits[:, :1]).nan_to_num().clamp(-LARGEST_CHANGE, LARGEST_CHANGE)
        state = state.with_parameters(log_zeta=state.parameters["log_zeta"] + change)
        steps = min(max(median_high(state.steps), self.kernel.temperature.fewest_steps), MOST_STEPS)
        beta = self.kernel.temperature.beta(state.point)
        point = self.kernel.temperature.point(state.point.likelihood, beta, state.parameters)
        return state._replace(point=point, steps=[steps] * len(state.steps))
