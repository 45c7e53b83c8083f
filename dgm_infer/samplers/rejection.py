"""ABC rejection and importance sampling: independent prior draws, arranged as chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from dgm_infer.errors import ModelError, whole_number
from dgm_infer.mcmc.kernel import Info, Kernel, Report
from dgm_infer.randomness import normal, uniform
from dgm_infer.samplers.base import Defaults, RunSize, Sampler
from dgm_infer.smc.population import resample
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Start, Target, half_square
from dgm_infer.targets.problem import Capability

BUDGET, BUDGET_BYTES = 10**7, 2**34  # The default limits on simulations, and on their total bytes.
LARGEST_BATCH = 2**14  # Simulations in one call.
SPARE = 4  # Importance sampling keeps about this many candidates for each draw.
LEAST_WEIGHT_ESS = 10  # Importance sampling refuses a problem with fewer effective draws.


@dataclass(frozen=True, kw_only=True)
class FromPrior(Sampler):
    """Independent prior draws, kept by their likelihood."""

    budget: int | None = None

    is_markov_chain: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.budget is not None:
            whole_number("budget", self.budget, 1)

    @property
    def needs(self) -> Capability:
        return Capability.PRIOR

    def defaults(self, target: Target) -> Defaults:
        return Defaults((4, 4, 4, 4), 0, 1000)

    def size(
        self, target: Target, chains: int | None, draws: int | None, warmup: int | None
    ) -> RunSize:
        return super().size(target, chains, draws, 0)

    def groups(self, target: Target, indices: Sequence[int]) -> Sequence[Target]:
        return [target.only([index]) for index in indices]  # Each has a budget of its own.

    def build(self, target: Target) -> "StoredDrawsKernel":
        return StoredDrawsKernel(target)

    def start(self, kernel: Any, options: StartOptions, rng: torch.Generator) -> Start:
        if options.init is not None:
            raise ModelError(
                f"{type(self).__name__} draws from the prior and takes no initial state. "
                "Leave `init` out."
            )
        rejects = Capability.LIKELIHOOD_BOUND in self.needs
        budget = self._budget(kernel.target, options.share)
        return _kept_draws(kernel.target, budget, rejects, options, rng)

    def run_seconds(self, target: Target, problems: int, size: RunSize, step: float) -> list[float]:
        most = problems * self._budget(target, 1.0)
        least = min(problems * size.chains * size.draws, most)
        return [self.step_seconds(target, rows) for rows in (least, most)]

    def _budget(self, target: Target, share: float) -> int:
        """The most simulations for one problem, on a rank with this `share` of them."""
        usual = max(1000, min(BUDGET, BUDGET_BYTES // target.cost.bytes))
        return max(1, int(share * (self.budget or usual)))


@dataclass(frozen=True, kw_only=True)
class ABCRejection(FromPrior):
    """ABC rejection: draw from the prior, and keep each draw with a chance set by its likelihood.

    The draws are independent. It suits a wide tolerance, and needs no gradient or warm-up.

    Args:
        budget: The most simulations for each problem. The default is ten million, or fewer for a
            costly model. A run that spends it returns what it found, with a warning, or raises a
            `ModelError` if that is too little.
    """

    @property
    def needs(self) -> Capability:
        return Capability.PRIOR | Capability.LIKELIHOOD_BOUND


@dataclass(frozen=True, kw_only=True)
class ABCImportance(FromPrior):
    """Importance sampling from the prior, resampled so that the draws have equal weights.

    It simulates until the weights' effective sample size reaches the number of draws asked for.

    Args:
        budget: The most simulations for each problem. The default is ten million, or fewer for a
            costly model. A run that spends it returns what it found, with a warning, or raises a
            `ModelError` if that is too little.
    """


class StoredDraws(NamedTuple):
    """One problem's draws `(chain, draw, d)`, their energies, and how many are `handed_out`."""

    inputs: Tensor
    energy: Tensor
    acceptance_rate: float = 0.0
    shortfall: str = ""
    handed_out: int = 0


class StoredDrawsKernel(Kernel[StoredDraws]):
    """Hands out the draws that the start made. Repeats are neighbours, so that ESS counts them."""

    def init(self, position: Tensor) -> StoredDraws:
        return StoredDraws(position[:, None], position[:, :1])

    def started(self, start: Start) -> StoredDraws:
        return start.hints["stored"]

    def step(self, state: StoredDraws, rng: torch.Generator) -> tuple[StoredDraws, Info]:
        energy = state.energy[:, state.handed_out]
        rate = torch.full_like(energy, state.acceptance_rate)
        info = Info.without_steps(rate, rate > 0, energy, 0)
        return state._replace(handed_out=state.handed_out + 1), info

    def position(self, state: StoredDraws) -> Tensor:
        return state.inputs[:, state.handed_out - 1]

    def report(self, state: StoredDraws) -> Report:
        return Report(warning=state.shortfall, most_draws=state.inputs.shape[1])


class _Candidates(NamedTuple):
    """The prior draws `(n, d)` that were kept, out of all the `simulations`."""

    inputs: Tensor
    neg_log_likelihood: Tensor
    log_weight: Tensor  # On the CPU.
    ess: float
    simulations: int
    nearest_misses: Tensor  # Log distances, for a message.


def _kept_draws(
    target: Target, budget: int, rejects: bool, options: StartOptions, rng: torch.Generator
) -> Start:
    """A start whose hint is all the draws, or a refusal if the `budget` gave too few."""
    chains, wanted = options.chains, options.chains * options.draws
    found = _simulate(target, budget, rejects, options, rng)
    shortfall = ""
    if found.ess < wanted:
        shortfall = (
            f"Its budget of {found.simulations:,} simulations gave {found.ess:.0f} of the {wanted} "
            f"{'' if rejects else 'effective '}draws asked for. Raise `budget` or `noise`, or use "
            "`Blocks()`."
        )
        # In a batch, a shorter run would shorten every other problem's.
        least = (wanted if target.metadata.batch else chains) if rejects else LEAST_WEIGHT_ESS
        if found.ess < least:
            attempt = "The rest" if found.ess else "They"
            nearest = target.missed_tolerance(0, found.nearest_misses, attempt)
            return Start(found.inputs[:0], {0: f"{shortfall} {nearest}"})
    if rejects:
        rows = torch.arange(min(wanted, len(found.inputs) // chains * chains), device=rng.device)
    else:
        rows = resample(found.log_weight.softmax(0)[None], wanted, rng)
    inputs = found.inputs[rows].unflatten(0, (chains, -1))
    energy = half_square(inputs) + found.neg_log_likelihood[rows].view(chains, -1)
    stored = StoredDraws(inputs, energy, found.ess / found.simulations, shortfall)
    return Start(inputs[:, 0], {}, {"stored": stored})


@torch.no_grad()
def _simulate(
    target: Target, budget: int, rejects: bool, options: StartOptions, rng: torch.Generator
) -> _Candidates:
    """Draw from the prior until there are enough effective draws, or the `budget` is spent.

    A draw whose weight is under a threshold is kept with the ratio as its chance, and then has
    the threshold as its weight, which biases nothing. Rejection is a threshold of 1.
    """
    wanted = options.chains * options.draws
    dtype = target.placement.dtype
    size = target.input_dim
    evaluate = target.jit(lambda x, *data: target.given(*data).neg_log_likelihood(x))
    log_distance = target.jit(lambda x, *data: target.given(*data).log_distance(x))
    inputs = normal((0, size), dtype, rng)
    values = inputs[:, 0]
    log_weight = nearest = values.cpu().double()
    made, ess = 0, 0.0
    while made < budget and ess < wanted:
        new = normal((min(target.chunk, LARGEST_BATCH, budget - made), size), dtype, rng)
        found = evaluate(new, target.data).nan_to_num(math.inf, math.inf, math.inf)
        made += len(new)
        if target.metadata.batch or ess < max(options.chains, LEAST_WEIGHT_ESS):  # It may yet fail.
            missed = log_distance(new, target.data).where(found > 0, math.inf)
            nearest = torch.cat([nearest, missed.cpu().double()]).sort().values[:8]
        log_weight = torch.cat([log_weight, -found.cpu().double()])
        threshold = 0.0 if rejects else float(log_weight.logsumexp(0)) - math.log(SPARE * wanted)
        chance = uniform(log_weight.shape, dtype, rng).cpu().double()
        kept = (chance < (log_weight - threshold).exp()).nonzero()[:, 0]
        log_weight = log_weight[kept].clamp(min=threshold)
        kept = kept.to(new.device)
        inputs, values = torch.cat([inputs, new])[kept], torch.cat([values, found])[kept]
        ess = round(1 / float(log_weight.softmax(0).square().sum()), 3) if len(kept) else 0.0
        options.bar.set_postfix_str(f"{ess:.0f} from {made:,} simulations", refresh=False)
        options.bar.update()
    return _Candidates(inputs, values, log_weight, ess, made, nearest)
