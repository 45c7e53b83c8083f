"""Starting points in the posterior's typical set, with separate modes at their weights."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.errors import ModelError
from dgm_infer.problems.manifold import Manifold
from dgm_infer.problems.observation import as_numbers
from dgm_infer.problems.posterior import Posterior, half_square
from dgm_infer.problems.probe import prior_spread
from dgm_infer.randomness import normal
from dgm_infer.run.anneal import Stage, anneal, resample
from dgm_infer.run.settle import is_thin, refusal, settle

HOTTEST = 1e30  # The inverse temperature that stands for zero noise.
STALLED = 1e6  # A residual a thousand times the annealed noise will not reach zero.


def read_init(init: Any, chains: int, posterior: Posterior) -> Tensor:
    """The user's starting inputs as `(chains, d)`."""
    inputs, size = as_numbers("init", init), posterior.input_dim
    if inputs.numel() != size and (inputs.numel() != chains * size or len(inputs) != chains):
        raise ModelError(
            f"`init` has shape {tuple(inputs.shape)}. Pass the generator's standard-normal "
            f"inputs, as ({size},) or, for {chains} chains, ({chains}, {size})."
        )
    inputs = posterior.placement.put(inputs.reshape(-1, size)).expand(chains, size).contiguous()
    with torch.no_grad():
        if not posterior.energy(inputs).isfinite().all():
            raise ModelError("The model is NaN or infinite at `init`. Change it or leave it out.")
    return inputs


def start_in_input_space(
    posterior: Posterior, chains: int, rng: torch.Generator, bar: tqdm
) -> Stage:
    """Anneal from the prior to the posterior."""
    stages = anneal(_prior(posterior, chains, rng), half_square, posterior.misfit, 1.0, rng)
    stage = _follow(stages, bar, lambda stage: False)
    return stage._replace(particles=_choose(stage.particles, chains, rng))


def start_on_manifold(
    manifold: Manifold, probes: Tensor, chains: int, rng: torch.Generator, bar: tqdm
) -> Tensor:
    """Anneal until the noise is reached or the posterior hugs the manifold, then land on it."""
    posterior = manifold.posterior
    particles = _prior(posterior, chains, rng)
    exact = posterior.problem.exact_count
    if exact < manifold.constraints:
        may_stop = not exact and posterior.problem.noise is not None
        stages = anneal(particles, half_square, posterior.misfit, 1.0, rng)
        stage = _follow(stages, bar, lambda stage: may_stop and is_thin(manifold, stage.particles))
        particles = stage.particles
        if not exact and stage.beta == 1:
            return _choose(manifold.lift(particles), chains, rng)
    if exact:
        weight = posterior.exact / prior_spread(manifold.residual(probes)[0])

        def misfit(inputs: Tensor) -> Tensor:
            return half_square(manifold.residual(inputs)[0] * weight)

        def finished(stage: Stage) -> bool:
            with torch.no_grad():
                stalled = stage.beta * float(misfit(stage.particles).min()) > STALLED * exact
            return stalled or is_thin(manifold, stage.particles)

        base = half_square if exact == manifold.constraints else posterior.energy
        particles = _follow(anneal(particles, base, misfit, HOTTEST, rng), bar, finished).particles
    # Spares, for the few that do not land.
    position = manifold.lift(_choose(particles, min(2 * chains + 16, len(particles)), rng))
    if not exact:
        noise = position[:, manifold.input_dim :]
        noise.copy_(normal(noise.shape, noise.dtype, rng))
    position, landed = settle(manifold, position)
    if not landed.any():
        raise refusal(manifold, position, probes)
    return _choose(position[landed], chains, rng)


def _prior(posterior: Posterior, chains: int, rng: torch.Generator) -> Tensor:
    count = max(chains, min(max(2**23 // posterior.size, 256), 4096))
    return normal((count, posterior.input_dim), posterior.placement.dtype, rng)


def _follow(stages: Iterable[Stage], bar: tqdm, finished: Callable[[Stage], bool]) -> Stage:
    for stage in stages:
        bar.set_postfix_str(f"β={stage.beta:.2g}", refresh=False)
        bar.update()
        if finished(stage):
            break
    return stage


def _choose(particles: Tensor, count: int, rng: torch.Generator) -> Tensor:
    # Relatives sit side by side, so an even stride keeps the most lineages.
    equal = torch.ones(len(particles), dtype=torch.float64, device="cpu")
    return particles[resample(equal, count, rng)]
