"""The running chains of the tempered samplers, which give weighted draws."""

import math
from statistics import median_high
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.adaptation.trajectory import JumpProfile
from dgm_infer.batch import by_problem, chains_of, take
from dgm_infer.errors import ModelError
from dgm_infer.mcmc.transition import Info
from dgm_infer.randomness import uniform
from dgm_infer.run.hamiltonian import HamiltonianChains
from dgm_infer.run.importance import Particles, first_schedule, sweep
from dgm_infer.run.pilot import fit_bridge
from dgm_infer.samplers.heat import HeatedPoint, at_beta, at_logit, draw_beta, log_density_at_one
from dgm_infer.samplers.settings import HMC
from dgm_infer.samplers.tempering import Tempering
from dgm_infer.smc.annealing import resample

FEWEST_PARTICLES, MOST_STEPS = 32, 32
LARGEST_CHANGE = 5.0  # Of log ζ in one window, which may have seen only one end.
SUPPORT_ROUNDS = 64


class GibbsChains(HamiltonianChains):
    """`GibbsTempering`, and what the other two share with it.

    Attributes:
        log_zeta: Estimates of the log mean of `exp(-β misfit)` under the base, `(problem, k)`.
            They are for each temperature, or for 0 and 1 where it is continuous.
    """

    saved = (*HamiltonianChains.saved, "bridge", "log_zeta", "_betas")
    saved_in_warm_up = ("_profile", "_seen")
    slow_length = 3.0
    fewest_steps = 3  # Crossings between modes are too rare to show in the jumps that tune this.
    point: HeatedPoint

    @property
    def inputs(self) -> Tensor:
        return self.bridge.whitened.base.x(self.point.neg_log_likelihood.position)

    @property
    def watched(self) -> Tensor:
        return self.point.neg_log_likelihood.position

    @property
    def beta(self) -> Tensor:
        return self.point.position[:, -1]

    @property
    def notes(self) -> dict[str, Tensor]:
        log_densities = self._log_densities().flatten(0, 1)
        return {
            "beta": self.beta,
            "at_base": log_densities[:, 0],
            "at_target": log_densities[:, -1],
        }

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        tempering, chains, self.settings = self.plan.settings, self.plan.chains, HMC()
        assert isinstance(tempering, Tempering)
        bridge, refused = fit_bridge(self.plan, self.posterior, tempering.base, init, self.rng, bar)
        kept = self._drop(refused)
        if bridge is None:
            return
        count = max(chains, FEWEST_PARTICLES)
        schedule = first_schedule(bridge, count, self.rng, bar)
        mover = Particles(bridge, count, self.rng)
        run = sweep(mover, schedule.spaced(4 * schedule.first_count), self.rng, bar)
        if not run.log_means[:, -1].isfinite().all():
            raise ModelError("The posterior is zero wherever the base has mass. Leave `base` out.")
        neg_log_likelihood = take(
            mover.state, resample(run.log_weights.softmax(1), chains, self.rng)
        )
        if init is not None:
            y = bridge.whitened.base.y(init[chains_of(kept, chains)])
            neg_log_likelihood = bridge.heat.neg_log_likelihood(y, bridge.heat.tables)
            if not neg_log_likelihood.energy.isfinite().all():
                raise ModelError(
                    "The model is NaN or infinite at `init`. Change it or leave it out."
                )
        betas = run.schedule.spaced(getattr(tempering, "temperatures", 2))
        known = zip(betas, run.schedule.betas, run.log_means, strict=True)
        log_zeta = torch.stack([torch.from_numpy(np.interp(*row)) for row in known])
        self.bridge = bridge
        self._betas = betas.to(neg_log_likelihood.energy)
        self.log_zeta = log_zeta.to(neg_log_likelihood.energy)
        self.step_sizes = [StepSize(each, 1.5, 0.8) for each in bridge.step_sizes]
        self.steps, self._seen = bridge.steps, torch.full_like(self.log_zeta, -math.inf)
        self._place(neg_log_likelihood, torch.full_like(neg_log_likelihood.energy, 0.99))

    def _place(self, neg_log_likelihood: Any, beta: Tensor) -> None:
        self.point = at_beta(neg_log_likelihood, beta)
        self.dynamics = self.bridge.heat.fixed(by_problem(beta, len(self.indices)))

    def _delta(self) -> Tensor:
        return (
            by_problem(self.point.neg_log_likelihood.energy, len(self.indices))
            + self.log_zeta[:, -1:]
        )

    def _log_densities(self) -> Tensor:
        """Of each temperature of `log_zeta`, given the inputs: `(problem, chain, k)`."""
        return log_density_at_one(torch.stack([-self._delta(), self._delta()], dim=-1))

    def _reheat(self) -> None:
        delta = self._delta().flatten()
        self._place(
            self.point.neg_log_likelihood,
            draw_beta(delta, uniform(delta.shape, delta.dtype, self.rng)),
        )

    def advance(self, iteration: int, profile: JumpProfile | None = None) -> Info:
        info = super().advance(iteration, profile)
        self._reheat()
        return info

    def _observe(self) -> None:
        self._seen = self._seen.logaddexp(self._log_densities().logsumexp(1))

    def _retune(self, window: int) -> None:
        """Make the temperatures equally likely (Graham 2018, equation 5.36)."""
        change = (
            (self._seen - self._seen[:, :1]).nan_to_num().clamp(-LARGEST_CHANGE, LARGEST_CHANGE)
        )
        self.log_zeta, self._seen = self.log_zeta + change, torch.full_like(change, -math.inf)
        self.steps = [min(max(median_high(self.steps), self.fewest_steps), MOST_STEPS)] * len(
            self.steps
        )
        self._place(self.point.neg_log_likelihood, self.beta)

    def log_factor(self) -> tuple[Tensor, Tensor]:
        """For each problem, `log Z` less that of the ratio of the weights; and its variance.

        The chains never leave the posterior's support, so the base's share of that is counted.
        """
        inside, total = torch.zeros_like(self.log_zeta[:, 0], device="cpu"), 0
        for _ in range(SUPPORT_ROUNDS):
            neg_log_likelihoods = Particles(
                self.bridge, max(self.plan.chains, 256), self.rng
            ).neg_log_likelihoods()
            finite = by_problem(neg_log_likelihoods.isfinite().cpu().double(), len(self.indices))
            inside, total = finite.sum(1) + inside, total + finite.shape[1]
            if finite.all():
                break
        share = inside / total
        scale = self.bridge.whitened.log_constant + self.log_zeta[:, -1].cpu()
        return scale + share.log(), (1 - share) / share / total


class LadderChains(GibbsChains):
    """`SimulatedTempering`."""

    def _log_densities(self) -> Tensor:
        neg_log_likelihood = by_problem(self.point.neg_log_likelihood.energy, len(self.indices))
        return (
            -neg_log_likelihood[..., None] * self._betas[:, None] - self.log_zeta[:, None]
        ).log_softmax(-1)

    def _reheat(self) -> None:
        edges = self._log_densities().exp().cumsum(-1)[..., :-1]
        rungs = (edges < uniform((*edges.shape[:2], 1), edges.dtype, self.rng)).sum(-1)
        self._place(self.point.neg_log_likelihood, self._betas.gather(1, rungs).flatten())


class JointChains(GibbsChains):
    """`TemperedHMC`."""

    slow_length, fewest_steps = 6.0, 12

    @property
    def watched(self) -> Tensor:
        return self.point.position

    @property
    def beta(self) -> Tensor:
        return self.point.position[:, -1].sigmoid()

    def _place(self, neg_log_likelihood: Any, beta: Tensor) -> None:
        self.point = at_logit(neg_log_likelihood, beta.logit(1e-6), self.log_zeta[:, -1:])
        self.resumed()

    def resumed(self) -> None:
        self.dynamics = self.bridge.heat.joint(self.log_zeta[:, -1:])

    def _reheat(self) -> None:
        """The trajectory has moved β."""
