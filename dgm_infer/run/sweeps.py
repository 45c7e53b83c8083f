"""The running chains of the samplers that update blocks of inputs in turn."""

from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.adaptation.update import Update, update_for
from dgm_infer.adaptation.windows import moment
from dgm_infer.batch import by_problem, chains_of, take
from dgm_infer.errors import ModelError
from dgm_infer.generators.base import Generator
from dgm_infer.mcmc.leapfrog import Leapfrog
from dgm_infer.mcmc.likelihood import BatchedLikelihood, ChainState
from dgm_infer.mcmc.transition import Info, transition
from dgm_infer.run.chains import Chains
from dgm_infer.samplers.gradient_free import Blocks, EllipticalSlice, PseudoMarginal, Sweeping
from dgm_infer.samplers.settings import HMC
from dgm_infer.smc.abc import parameters_and_noise
from dgm_infer.smc.start import start_at, start_without_gradients
from dgm_infer.targets.base import half_square

WINDOWS = 5
MAX_HISTORY = 2**22  # Numbers kept for the covariance.
HMC_STEPS = 10


def partition(
    settings: Sweeping, generator: Generator, device: torch.device
) -> list[tuple[Sweeping | HMC, Tensor]]:
    """Each sampler with the indices of its inputs."""
    known = list(generator._blocks())

    def indices(names: list[str] | None) -> tuple[Tensor, Tensor]:
        if unknown := [name for name in names or () if name not in known]:
            raise ModelError(
                f"The model has no input {unknown[0]!r}. Choose from {', '.join(map(repr, known))}."
            )
        return parameters_and_noise(generator, device, names)

    if isinstance(settings, PseudoMarginal):
        return [(settings, indices(list(settings.parameters or ()))[0])]
    if not isinstance(settings, Blocks):
        return [(settings, indices(known)[0])]
    if not settings.samplers:
        return [(EllipticalSlice(), block) for block in indices(None) if len(block)]
    named = {name for names, _ in settings.samplers if names is not ... for name in names}
    rest = [name for name in known if name not in named]
    listed = [(each, rest if names is ... else list(names)) for names, each in settings.samplers]
    parts = [(each, indices(names)[0]) for each, names in listed if names]
    if rest and all(names is not ... for names, _ in settings.samplers):
        raise ModelError(
            f"No sampler would move {', '.join(map(repr, rest))}. Name every input in `Blocks`, or "
            "give the rest a sampler under the key `...`."
        )
    return list(parts)


class SweepChains(Chains):
    """One draw is one update of every block."""

    saved, saved_in_warm_up = ("state", "updates"), ("_history",)
    settings: Sweeping

    @property
    def inputs(self) -> Tensor:
        return self.state.position

    def start(self, init: Tensor | None, bar: tqdm) -> None:
        posterior, plan = self.posterior, self.plan
        parts = partition(self.settings, posterior.generator, posterior.placement.device)
        if init is None:
            start, population = start_without_gradients(
                posterior, plan.probes, plan.chains, self.rng, bar
            )
        else:
            start, population = start_at(posterior, init), init
        count = len(population) // len(self.indices)
        kept, position = self._survivors(start)
        if not self.indices:
            return

        def evaluate(inputs: Tensor, *data: Tensor) -> ChainState:
            with torch.no_grad():
                return ChainState(
                    inputs, posterior.given(*data).neg_log_likelihood(inputs), inputs[:, :0]
                )

        data = take(posterior.data, kept)
        self.target = BatchedLikelihood(posterior.fast(evaluate), data, posterior.cost.free_rows)
        self.state, self._history = self.target(position), list[Tensor]()
        self.updates = [self._update(settings, block) for settings, block in parts]
        if init is None:
            for update in self.updates:
                update.fit(by_problem(population[chains_of(kept, count)], len(kept)))

    def _update(self, settings: Sweeping | HMC, block: Tensor) -> Update:
        problems, posterior = len(self.indices), self.posterior
        if not isinstance(settings, HMC):
            return update_for(settings, block, problems)

        # No scale outside the block, so that the other inputs stay where they are.
        scale = self.inputs.new_zeros(problems, posterior.input_dim).index_fill(1, block, 1.0)
        dynamics = Leapfrog.of(posterior.energy_given, self.target.tables, scale, posterior.chunk)
        kernel = partial(_hamiltonian, dynamics, settings.steps or HMC_STEPS)
        rate = 0.8 if settings.step_size is None else None
        return Update(kernel, block, problems, settings.step_size or 0.1, rate=rate, largest=0.5)

    def _sweep(self) -> list[Tensor]:
        rates = []
        for update in self.updates:
            self.state, rate = update(self.target, self.state, self.rng)
            rates.append(rate)
        return rates

    def advance(self, iteration: int) -> Info:
        before = self.inputs
        rate = torch.stack(self._sweep()).mean(0)
        moved = (self.inputs != before).any(-1)
        energy = half_square(self.inputs) + self.state.neg_log_likelihood
        return Info.without_steps(rate, moved, energy, len(self.updates))

    def tune(self, iteration: int) -> float:
        now, rates = moment(iteration, self.plan.warmup, WINDOWS, 1), self._sweep()
        for update, rate in zip(self.updates, rates, strict=True):
            update.tune(rate)
        if not now.place:
            self._history = []
        if now.place % (1 + now.length * self.inputs.numel() // MAX_HISTORY) == 0:
            self._history.append(by_problem(self.inputs, len(self.indices)))
        for update in self.updates if now.ends else ():
            for size in update.sizes:
                size.settle()
            if now.later:
                update.fit(torch.cat(self._history, dim=1))
        return float(torch.stack(rates).mean())


def _hamiltonian(
    dynamics: Leapfrog,
    steps: int,
    target: BatchedLikelihood,
    state: ChainState,
    block: Tensor,
    size: Tensor,
    scale: Tensor,
    rng: torch.Generator,
) -> tuple[ChainState, Tensor]:
    problems = len(dynamics.scale)
    sized = dynamics._replace(scale=dynamics.scale * by_problem(size, problems)[:, 0])
    start = sized.point(state.position)
    point, info = transition(sized, start, [1.0] * problems, [steps] * problems, rng)
    return target(point.position), info.acceptance_rate
