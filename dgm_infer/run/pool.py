"""ABC rejection and importance sampling: one pool of prior draws, dealt out as chains."""

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.mcmc.transition import Info
from dgm_infer.randomness import normal, uniform
from dgm_infer.run.chains import Chains
from dgm_infer.samplers.gradient_free import ABCRejection, FromPrior
from dgm_infer.smc.abc import too_tight
from dgm_infer.smc.annealing import resample
from dgm_infer.targets.base import half_square
from dgm_infer.targets.conditioned.posterior import Posterior

BUDGET, BUDGET_BYTES = 10**7, 2**34
LARGEST_BATCH = 2**14
SPARE = 4  # Importance sampling keeps about this many candidates for each draw.
LEAST_WEIGHT_ESS = 10


def budget_for(settings: FromPrior, posterior: Posterior) -> int:
    """The most simulations that one problem may take."""
    usual = max(1000, min(BUDGET, BUDGET_BYTES // posterior.cost.bytes))
    return max(1, int(posterior.share * (settings.budget or usual)))


class PoolChains(Chains):
    """For one problem. Repeats of a resampled draw are neighbours, so that ESS counts them."""

    settings: FromPrior
    posterior: Posterior

    @property
    def inputs(self) -> Tensor:
        return self._dealt[:, self._next]

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        if init is not None:
            raise ModelError(f"{type(self.settings).__name__} has no start. Leave `init` out.")
        chains, posterior = self.plan.chains, self.posterior
        wanted, rejects = chains * self.draws, isinstance(self.settings, ABCRejection)
        inputs, neg_log_likelihood, weights, ess = self._simulate(wanted, rejects, bar)
        attempt = f"Its budget of {self._made:,} simulations"
        if ess < wanted:
            found = f"{ess:.0f} of the {wanted} {'' if rejects else 'effective '}draws asked for"
            shortfall = f"{attempt} gave {found}. Raise `budget` or `noise`, or use `Blocks()`."
            # In a batch, a shorter run would shorten every other problem's.
            least = (wanted if posterior.problem.batch else chains) if rejects else LEAST_WEIGHT_ESS
            if ess < least:
                nearest = too_tight(posterior, 0, self._nearest, "The rest" if ess else "They")
                self.refused, self.indices = {self.indices[0]: f"{shortfall} {nearest}"}, []
                return
            self.warnings = {self.indices[0]: shortfall}
        if rejects:
            self.draws = min(self.draws, len(inputs) // chains)
            rows = torch.arange(chains * self.draws, device=inputs.device)
        else:
            rows = resample(weights[None], wanted, self.rng)
        self._dealt, self._next = inputs[rows].unflatten(0, (chains, -1)), 0
        self._energy = half_square(self._dealt) + neg_log_likelihood[rows].view(chains, -1)
        self._rate = ess / self._made

    def _simulate(
        self, wanted: int, rejects: bool, bar: tqdm
    ) -> tuple[Tensor, Tensor, Tensor, float]:
        """Candidates, their misfits, their weights on the CPU, and the effective sample size.

        A draw whose weight is under a threshold is kept with the ratio as its chance, and then has
        the threshold as its weight, which biases nothing. Rejection is a threshold of 1.
        """
        posterior, budget = self.posterior, budget_for(self.settings, self.posterior)
        dtype, size = posterior.placement.dtype, posterior.input_dim
        evaluate = posterior.fast(lambda x, *data: posterior.given(*data).neg_log_likelihood(x))
        self._remoteness = posterior.fast(lambda x, *data: posterior.given(*data).log_distance(x))
        inputs, self._made, ess = normal((0, size), dtype, self.rng), 0, 0.0
        neg_log_likelihood, log_weight = inputs[:, 0], inputs[:, 0].cpu().double()
        self._nearest, batch = log_weight, min(posterior.chunk, LARGEST_BATCH)
        while self._made < budget and ess < wanted:
            new = normal((min(batch, budget - self._made), size), dtype, self.rng)
            with torch.no_grad():
                found = evaluate(new, posterior.data).nan_to_num(math.inf, math.inf, math.inf)
            self._made += len(new)
            self._note_nearest(new, found, ess)
            log_weight = torch.cat([log_weight, -found.cpu().double()])
            threshold = (
                0.0 if rejects else float(log_weight.logsumexp(0)) - math.log(SPARE * wanted)
            )
            chance = uniform(log_weight.shape, dtype, self.rng).cpu().double()
            kept = (chance < (log_weight - threshold).exp()).nonzero()[:, 0]
            log_weight, kept = log_weight[kept].clamp(min=threshold), kept.to(new.device)
            inputs, neg_log_likelihood = (
                torch.cat([inputs, new])[kept],
                torch.cat([neg_log_likelihood, found])[kept],
            )
            ess = round(1 / float(log_weight.softmax(0).square().sum()), 3) if len(kept) else 0.0
            bar.set_postfix_str(f"{ess:.0f} from {self._made:,} simulations", refresh=False)
            bar.update()
        return inputs, neg_log_likelihood, log_weight.softmax(0), ess

    @torch.no_grad()
    def _note_nearest(self, inputs: Tensor, neg_log_likelihood: Tensor, ess: float) -> None:
        """For the message, while the run may still need one."""
        if self.posterior.problem.batch or ess < max(self.plan.chains, LEAST_WEIGHT_ESS):
            missed = self._remoteness(inputs, self.posterior.data).where(
                neg_log_likelihood > 0, math.inf
            )
            self._nearest = torch.cat([self._nearest, missed.cpu().double()]).sort().values[:8]

    def advance(self, iteration: int) -> Info:
        self._next, energy = iteration, self._energy[:, iteration]
        rate = torch.full_like(energy, self._rate)
        return Info.without_steps(rate, rate > 0, energy, 0)
