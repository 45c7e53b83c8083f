"""The running chains of `SyntheticMCMC` and `HamiltonianABC`."""

import math
from itertools import takewhile

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.noisy_scale import NoisyScale
from dgm_infer.adaptation.update import Update, update_for
from dgm_infer.adaptation.windows import moment
from dgm_infer.batch import select, take
from dgm_infer.errors import ModelError
from dgm_infer.problems.black_box import Simulated
from dgm_infer.problems.energies import half_square
from dgm_infer.randomness import normal, uniform
from dgm_infer.run.anneal import anneal, thinned
from dgm_infer.run.black_box_plan import directions_for, iteration_cost
from dgm_infer.run.chains import Chains
from dgm_infer.samplers.gradient_free import PseudoMarginal, RandomWalk
from dgm_infer.samplers.likelihood_free import HamiltonianABC, LikelihoodFree
from dgm_infer.samplers.stochastic import (
    FRICTION,
    STEPS,
    Motion,
    evaluated,
    misfit_gradient,
    refreshed,
    stochastic_step,
)
from dgm_infer.samplers.target import State, Target
from dgm_infer.samplers.transition import Failure, Info

PARTICLES, MOVES, ATTEMPTS = 96, 2, 10
WINDOWS, SHORTEST_WINDOW = 8, 10


class _Walkers:
    """A `Mover` of parameters and seeds in turn."""

    problems = 1

    def __init__(self, box: Simulated, position: Tensor, chance: float) -> None:
        self.state, self._box, self._chance = evaluated(box, position), box, chance
        self._walk = update_for(RandomWalk(), torch.arange(box.input_dim, device="cpu"), 1)

    @property
    def particles(self) -> Tensor:
        return self.state.position

    def misfits(self) -> Tensor:
        return self.state.misfit

    def move(self, chosen: Tensor, beta: Tensor, running: Tensor, rng: torch.Generator) -> None:
        box, state = self._box, take(self.state, chosen)

        def heated(state: State) -> State:
            return state._replace(misfit=beta * state.misfit)

        self._walk.fit(state.position[None])
        for _ in range(MOVES):
            target = Target(lambda x, _: heated(evaluated(box, x)), ())
            state, rate = self._walk(target, heated(state), rng)
            self._walk.tune(rate)
            chosen = uniform(state.terms.shape[:2], torch.float64, rng) < self._chance
            state = refreshed(
                box, state._replace(misfit=box.misfit_of(state.terms)), chosen, rng, beta
            )[0]
        self.state = state


class SimulationChains(Chains):
    """`SyntheticMCMC`, and what `HamiltonianABC` shares with it."""

    saved: tuple[str, ...] = ("state", "_walks", "_calls")
    saved_in_warm_up = ("_history",)
    settings: LikelihoodFree
    posterior: Simulated

    @property
    def inputs(self) -> Tensor:
        return self.state.position[:, : self.posterior.input_dim]

    @property
    def draw(self) -> Tensor:
        return self.posterior.prior(self.inputs)

    @property
    def status(self) -> str:
        return f", {self.posterior.calls.made:,} simulations"

    @property
    def spent(self) -> str:
        box, budget = self.posterior, self.settings.budget or math.inf
        is_spent = (
            box.calls.made + self.plan.chains * iteration_cost(self.settings, box)
            > budget * box.share
        )
        return f"The `budget` of {budget:,} simulations is spent" * is_spent

    @property
    def counts(self) -> dict[str, int]:
        return {"made": self.posterior.calls.made, "failed": self.posterior.calls.failed}

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        box, chains = self.posterior, self.plan.chains
        self._calls = box.calls
        self._chance = self.settings.refresh or max(0.1, 1 / box.replicates)
        if init is None:
            population = self._annealed(bar)
            self.state = take(
                population,
                thinned(torch.arange(len(population.misfit), device="cpu"), 1, chains, self.rng),
            )
        else:
            population = self.state = self._reseeded(box.prior.inputs_for(init))
            for _ in range(ATTEMPTS):
                if (finite := self.state.misfit.isfinite()).all():
                    break
                self.state = select(finite, self.state, self._reseeded(self.inputs))
        if not self.state.misfit.isfinite().all():
            raise ModelError(
                box.nowhere.format(count=len(population.misfit))
                if init is None
                else "The simulator fails at `init`. Change it or leave it out."
            )
        self._history = [population.position[:, : box.input_dim]] * (init is None)
        self._failed = torch.zeros(chains, dtype=torch.bool, device="cpu")
        self._prepare()
        self._retune()

    def _annealed(self, bar: tqdm) -> State:
        box, chains = self.posterior, self.plan.chains
        allowed = box.share * (self.settings.budget or math.inf) / 4
        each = 2 * MOVES * box.replicates
        count = max(chains, int(min(PARTICLES, allowed / (10 * each))))
        position = normal((count, box.input_dim + box.replicates), torch.float64, self.rng)
        mover = _Walkers(box, position, self._chance)
        for _ in takewhile(
            lambda _: box.calls.made + count * each < allowed, anneal(mover, 1.0, self.rng)
        ):
            bar.update()
        return mover.state

    def _reseeded(self, inputs: Tensor) -> State:
        return evaluated(self.posterior, self._with_new_seeds(inputs))

    def _with_new_seeds(self, inputs: Tensor) -> Tensor:
        seeds = normal((len(inputs), self.posterior.replicates), inputs.dtype, self.rng)
        return torch.cat([inputs, seeds], dim=1)

    def _watched(self, position: Tensor, tables: object = None) -> State:
        state = evaluated(self.posterior, position)
        self._failed = self._failed | state.misfit.isnan()
        return state

    def _prepare(self) -> None:
        settings, block = self.settings, torch.arange(self.posterior.input_dim, device="cpu")
        self._keeps_seeds = settings.persistent and not getattr(settings, "marginal", False)
        kind = RandomWalk if self._keeps_seeds else PseudoMarginal
        self._walks: list[Update] = [update_for(kind(step_size=settings.step_size), block, 1)]

    def _move(self) -> Tensor:
        """Returns the rates of acceptance."""
        if getattr(self.settings, "marginal", False):
            fresh = self._watched(self._with_new_seeds(self.inputs))
            self.state = select(fresh.misfit.isfinite(), fresh, self.state)
        self.state, rate = self._walks[0](Target(self._watched, ()), self.state, self.rng)
        if self._keeps_seeds:
            self.state, chance = refreshed(self.posterior, self.state, self._chosen(), self.rng)
            self._failed = self._failed | chance.isnan()
        return rate

    def _chosen(self) -> Tensor:
        shape = self.plan.chains, self.posterior.replicates
        return uniform(shape, torch.float64, self.rng) < self._chance

    def advance(self, iteration: int) -> Info:
        before, self._failed = self.inputs, torch.zeros_like(self._failed)
        rate, moved = self._move(), (self.inputs != before).any(-1)
        info = Info.without_steps(rate, moved, half_square(self.inputs) + self.state.misfit, 1)
        return info._replace(failure=info.failure.masked_fill(self._failed, Failure.NON_FINITE))

    def tune(self, iteration: int) -> float:
        now = moment(iteration, self.plan.warmup, WINDOWS, SHORTEST_WINDOW)
        rate = self.advance(iteration).acceptance_rate
        self._history.append(self.inputs)
        self._observe(rate)
        if now.ends and now.later:
            self._retune()
            del self._history[: len(self._history) // 3]
        return float(rate.mean())

    def _observe(self, rate: Tensor) -> None:
        self._walks[0].tune(rate)

    def _retune(self) -> None:
        for walk in self._walks if self._history else ():
            walk.fit(torch.cat(self._history)[None])


class GradientChains(SimulationChains):
    """`HamiltonianABC`. Integers have no gradient, so they take Metropolis steps."""

    saved = (*SimulationChains.saved, "_scale", "_motion", "_gradient")
    settings: HamiltonianABC

    def _prepare(self) -> None:
        box, settings = self.posterior, self.settings
        whole = box.prior.is_whole.nonzero()[:, 0]
        self._walks = [update_for(RandomWalk(), whole, 1)] if len(whole) else []
        self._directions, self._step = directions_for(settings, box), STEPS[settings.dynamics]
        size = settings.step_size and settings.step_size / self._step
        is_noisy = self._directions is not None or not settings.persistent
        self._scale = NoisyScale(~box.prior.is_whole, size, settings.perturbation_size, is_noisy)
        momentum = normal(self.inputs.shape, torch.float64, self.rng)
        self._motion = Motion(momentum, torch.full_like(momentum[:, :1], FRICTION))
        self._scale.fit_widths(self._history, self._directions)
        self._gradient = self._gradient_at(self.state.position).nan_to_num(0.0, 0.0, 0.0)
        self._scale.begin(self._gradient)

    def _gradient_at(self, position: Tensor) -> Tensor:
        box, widths = self.posterior, self._scale.widths
        slope = misfit_gradient(box, position, widths, self._directions, self.rng)
        return (slope + position[:, : box.input_dim]) * (widths > 0)

    def _move(self) -> Tensor:
        box, scale, motion = self.posterior, self._scale, self._motion
        force = scale.whitened(self._gradient)
        move, onward = stochastic_step(
            self.settings.dynamics, motion, force, self._step, scale.noise, self.rng
        )
        inputs, seeds = self.inputs + scale.times(move), self.state.position[:, box.input_dim :]
        position = (
            torch.cat([inputs, seeds], 1)
            if self.settings.persistent
            else self._with_new_seeds(inputs)
        )
        position = self._jumped(position)
        gradient = self._gradient_at(position)
        # A failure costs this step: the chain stays where it was, and turns round.
        self._failed = self._failed | ~(fine := gradient.isfinite().all(-1))
        stay = self.state.position, self._gradient, motion._replace(momentum=-motion.momentum)
        position, self._gradient, self._motion = select(fine, (position, gradient, onward), stay)
        # No simulation is made at the point itself, so its energy is not known.
        self.state = self.state._replace(position=position, misfit=self.state.misfit * math.nan)
        return fine.double()

    def _jumped(self, position: Tensor) -> Tensor:
        """Metropolis updates of the seeds and the integers, for the chains that have one due."""
        box, chosen = self.posterior, self._chosen() & self.settings.persistent
        due = (chosen.any(1) | bool(self._walks)).nonzero()[:, 0]
        if not len(due):
            return position
        state, chance = refreshed(box, evaluated(box, position[due]), chosen[due], self.rng)
        self._failed = self._failed.index_copy(0, due, chance.isnan())
        for walk in self._walks:
            state, self._integer_rate = walk(Target(self._watched, ()), state, self.rng)
        return position.index_copy(0, due, state.position)

    def _observe(self, rate: Tensor) -> None:
        self._scale.observe(self._gradient)
        for walk in self._walks:
            walk.tune(self._integer_rate)

    def _retune(self) -> None:
        super()._retune()
        self._scale.fit_widths(self._history, self._directions)
        self._scale.fit()
