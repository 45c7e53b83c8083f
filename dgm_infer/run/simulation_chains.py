"""The running chains of `SyntheticMCMC`, on which those of `HamiltonianABC` build."""

import torch
from numpy.random import SeedSequence
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.remedies import Remedies
from dgm_infer.adaptation.update import Update, update_for
from dgm_infer.adaptation.windows import moment
from dgm_infer.batch import select
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.mcmc.transition import Failure, Info
from dgm_infer.randomness import make_rng, normal, uniform
from dgm_infer.run.black_box_checks import Checks
from dgm_infer.run.black_box_plan import iteration_cost
from dgm_infer.run.black_box_start import initial_states
from dgm_infer.run.chains import Chains
from dgm_infer.samplers.gradient_free import PseudoMarginal, RandomWalk
from dgm_infer.samplers.likelihood_free import LikelihoodFree
from dgm_infer.samplers.stochastic import (
    evaluated,
    refreshed,
    with_new_seeds,
)
from dgm_infer.targets.base import half_square
from dgm_infer.targets.black_box.black_box import BlackBoxTarget

WINDOWS, SHORTEST_WINDOW = 8, 10
CHECK_EVERY = 25  # Iterations.


class SimulationChains(Chains):
    """`SyntheticMCMC`, and what `HamiltonianABC` shares with it."""

    saved: tuple[str, ...] = ("state", "_walks", "_calls", "_remedies", "_checks")
    saved_in_warm_up = ("_history",)
    settings: LikelihoodFree
    posterior: BlackBoxTarget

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
        if self._affords(self._cost(self._remedies.are_needed)):
            return ""
        return f"The `budget` of {self.settings.budget:,} simulations is spent"

    @property
    def counts(self) -> dict[str, int]:
        return {"made": self.posterior.calls.made, "failed": self.posterior.calls.failed}

    @property
    def _holds_seeds(self) -> bool:
        return not self._is_marginal

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        box, chains = self.posterior, self.plan.chains
        self._calls = box.calls
        self._is_marginal = getattr(self.settings, "marginal", False)
        self._chance = self.settings.refresh or max(0.1, 1 / box.replicates)
        self.state, self._history = initial_states(
            box, chains, init, self._chance, self.settings.budget, self.rng, bar
        )
        self._remedies, self._checks = Remedies(box, self._history), Checks(box, chains)
        self._failed = torch.zeros(chains, dtype=torch.bool, device="cpu")
        self._warm_up_left = 0
        self._prepare()
        self._retune()

    def resumed(self) -> None:
        self._report()

    def _cost(self, is_remedied: bool) -> int:
        """The most simulations that one chain takes in one iteration."""
        extra = self._remedies.cost if is_remedied else 0
        return iteration_cost(self.settings, self.posterior) + extra

    def _affords(self, cost: int) -> bool:
        """Whether each chain can take `cost` more simulations. Warm-up leaves half the budget."""
        if self.settings.budget is None:
            return True
        allowed = self.posterior.share * self.settings.budget
        if self._warm_up_left:
            allowed, cost = allowed / 2, cost + (self._warm_up_left - 1) * self._cost(False)
        return self._calls.made + self.plan.chains * cost <= allowed

    def _watched(self, position: Tensor, tables: object = None) -> ChainState:
        state = evaluated(self.posterior, position)
        self._failed = self._failed | state.neg_log_likelihood.isnan()
        return state

    def _prepare(self) -> None:
        settings, block = self.settings, torch.arange(self.posterior.input_dim, device="cpu")
        self._keeps_seeds = settings.persistent and not self._is_marginal
        kind = RandomWalk if self._keeps_seeds else PseudoMarginal
        self._walks: list[Update] = [update_for(kind(step_size=settings.step_size), block, 1)]

    def _move(self, is_remedied: bool) -> Tensor:
        """Returns the rates of acceptance."""
        if self._is_marginal:
            fresh = self._watched(with_new_seeds(self.posterior, self.inputs, self.rng))
            self.state = select(fresh.neg_log_likelihood.isfinite(), fresh, self.state)
        self.state, rate = self._walks[0](
            BatchedLikelihood(self._watched, ()), self.state, self.rng
        )
        if self._keeps_seeds:
            self.state, failed = self._refreshed(self.state, self._chosen())
            self._failed = self._failed | failed
        elif not self._is_marginal:
            self._remedies.seeds.add(torch.ones_like(rate), rate, with_parameters=True)
        if is_remedied:
            self.state = self._remedies.move(self.state, self.rng)
        return rate

    def _chosen(self) -> Tensor:
        shape = self.plan.chains, self.posterior.replicates
        return uniform(shape, torch.float64, self.rng) < self._chance

    def _refreshed(self, state: ChainState, chosen: Tensor) -> tuple[ChainState, Tensor]:
        """Also returns where the new seeds failed."""
        shares = (self.posterior.shares_of(state.terms) * chosen).sum(1)
        state, chance = refreshed(self.posterior, state, chosen, self.rng)
        self._remedies.seeds.add(shares, chance.nan_to_num(0.0))
        return state, chance.isnan()

    def _iterate(self) -> Info:
        before, self._failed = self.inputs, torch.zeros_like(self._failed)
        made, failed = self._calls.made, self._calls.failed
        rate = self._move(self._remedies.are_needed and self._affords(self._cost(True)))
        self._remedies.count(self._calls.made - made, self._calls.failed - failed)
        moved = (self.inputs != before).any(-1)
        info = Info.without_steps(
            rate, moved, half_square(self.inputs) + self.state.neg_log_likelihood, 1
        )
        return info._replace(failure=info.failure.masked_fill(self._failed, Failure.NON_FINITE))

    def advance(self, iteration: int) -> Info:
        info = self._iterate()
        self._checks.record(self.inputs)
        if iteration % CHECK_EVERY == 0 and self._affords(2 * self._cost(False)):
            # A generator of its own, so that checking leaves the draws as they are.
            seed = SeedSequence([self.rng.initial_seed(), iteration]).generate_state(1)[0]
            self._check(make_rng(int(seed), self.rng.device))
        self._report()
        return info

    def _check(self, rng: torch.Generator) -> None:
        """Simulate twice at each chain's place, with the same seeds and with others."""
        box = self.posterior
        box.require_repeatable(self.inputs, normal((self.plan.chains, 1), torch.float64, rng))
        if self._is_marginal:
            pair = [
                evaluated(box, with_new_seeds(box, self.inputs, rng)).neg_log_likelihood
                for _ in range(2)
            ]
            self._checks.record_misfits(*pair)

    def _report(self) -> None:
        messages = self._checks.warnings(self._remedies, self._holds_seeds)
        self.warnings = {0: " ".join(messages)} if messages else {}

    def tune(self, iteration: int) -> float:
        self._warm_up_left = self.plan.warmup - iteration
        now = moment(iteration, self.plan.warmup, WINDOWS, SHORTEST_WINDOW)
        rate = self._iterate().acceptance_rate
        self._history.append(self.inputs)
        self._observe(rate)
        if now.ends:
            may_fit = bool(now.later) and self._affords(self._remedies.fitting_cost)
            self._remedies.review(self.state.position, self._history, may_fit, self.rng)
        if now.ends and now.later:
            self._retune()
            del self._history[: len(self._history) // 3]
        self._warm_up_left -= 1
        return float(rate.mean())

    def _observe(self, rate: Tensor) -> None:
        self._walks[0].tune(rate)

    def _retune(self) -> None:
        for walk in self._walks if self._history else ():
            walk.fit(torch.cat(self._history)[None])
