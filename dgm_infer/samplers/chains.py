"""A kernel, its adapter and their present states: the running chains of one group of problems."""

from typing import Any

import torch

from dgm_infer.distributed.group import ALONE, ProcessGroup
from dgm_infer.mcmc.kernel import Info, Kernel
from dgm_infer.samplers.base import Sampler
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target


class Chains:
    """The only part of a run that changes. `tuning` is the adapter's state."""

    def __init__(self, sampler: Sampler, kernel: Kernel[Any], state: Any, ranks: ProcessGroup):
        self.kernel, self.state = kernel, state
        self.adapter = sampler.adapter(kernel, ranks)
        self.tuning = self.adapter.init(state)
        self.indices = kernel.target.indices

    def warm_up(self, iteration: int, iterations: int, rng: torch.Generator) -> float:
        """Take warm-up step `iteration` out of `iterations`. Returns the mean acceptance."""
        window = self.adapter.window(iteration, iterations)
        self.state, rate = self.adapter.advance(self.tuning, self.state, window, rng)
        return rate

    def step(self, rng: torch.Generator) -> Info:
        """Move every chain once, with no tuning."""
        self.state, info = self.kernel.step(self.state, rng)
        return info


def start_chains(
    sampler: Sampler,
    target: Target,
    options: StartOptions,
    rng: torch.Generator,
    ranks: ProcessGroup = ALONE,
) -> tuple[Chains | None, dict[int, str]]:
    """The chains of the problems that have a start, and by index why the others have none."""
    kernel = sampler.build(target)
    start = sampler.start(kernel, options, rng)
    target.confirm(start)
    refused = {target.indices[k]: reason for k, reason in start.refused.items()}
    if len(refused) == len(target.indices):
        return None, refused
    if refused:
        kernel = sampler.build(target.only([k for k in target.indices if k not in refused]))
    chains = Chains(sampler, kernel, kernel.started(start), ranks)
    chains.state = chains.adapter.first_guess(chains.tuning, chains.state, start, rng)
    return chains, refused
