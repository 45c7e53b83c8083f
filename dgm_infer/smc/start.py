"""Starting points in each posterior's typical set, with separate modes at their weights."""

from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.arrays import as_numbers
from dgm_infer.batch import by_problem, for_each_chain, select
from dgm_infer.errors import ModelError
from dgm_infer.manifolds.initial_projection import is_thin, refusal, settle
from dgm_infer.probing.probe import Probes, prior_spread
from dgm_infer.randomness import normal
from dgm_infer.run.eliminate import solve_and_anneal
from dgm_infer.smc.abc import from_prior, metropolis_mover, particle_count, too_tight, within
from dgm_infer.smc.annealing import Stage, anneal, follow, resample, thinned
from dgm_infer.smc.mutation import HamiltonianMover, Path
from dgm_infer.targets.base import Target, half_square
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.conditioned.posterior import Posterior

HOTTEST = 1e30  # The inverse temperature that stands for zero noise.
PARTING_MOVES = 40
STALLED = 1e6  # A residual a thousand times the annealed noise will not reach zero.


class Start(NamedTuple):
    """Positions for every problem, and why some, by their place in the posterior, have none."""

    position: Tensor
    refused: dict[int, str]


def read_init(init: Any, chains: int, posterior: Target) -> Tensor:
    """The user's starting inputs, as `(problem, chains, d)` for the whole batch."""
    inputs, size = as_numbers("init", init), posterior.input_dim
    count, batch = posterior.metadata.problems, posterior.metadata.batch
    leading = [(chains,), *([(count, chains), (count, 1)] if batch else [])]
    for axes in [(), *leading]:
        if inputs.shape[: len(axes)] == axes and inputs.shape[len(axes) :].numel() == size:
            inputs = inputs.reshape(*axes, size).expand(count, chains, size)
            return posterior.placement.put(inputs.contiguous())
    what = (
        "the generator's standard-normal inputs" if isinstance(posterior, Posterior) else "points"
    )
    raise ModelError(
        f"`init` has shape {tuple(inputs.shape)}. Pass {what}, as ({size},) or, for {chains} "
        f"chains, {(*leading[batch], size)}."
    )


def _is_ball(posterior: Target) -> TypeGuard[Posterior]:
    return isinstance(posterior, Posterior) and posterior.problem.likelihood == "ball"


def start_at(posterior: Target, inputs: Tensor) -> Start:
    """The user's inputs, where the model is finite at them."""
    finite = posterior.evaluate(type(posterior).energy, inputs).isfinite()
    usable = by_problem(finite, len(posterior.indices)).all(1).tolist()
    fault = "outside the ball" if _is_ball(posterior) else "NaN or infinite"
    message = f"The model is {fault} at `init`. Change it or leave it out."
    return Start(inputs, {k: message for k, good in enumerate(usable) if not good})


def start_in_input_space(
    posterior: Target, probes: Probes | None, chains: int, rng: torch.Generator, bar: tqdm
) -> tuple[Start, HamiltonianMover]:
    """Anneal from the prior to the posterior."""
    mover = HamiltonianMover(from_prior(posterior, probes, chains, rng, bar), _to_noise(posterior))
    stage = follow(anneal(mover, 1.0, rng), bar)
    return Start(
        thinned(stage.particles, mover.problems, chains, rng), never_left(posterior, stage)
    ), mover


def start_without_gradients(
    posterior: Target, probes: Probes | None, chains: int, rng: torch.Generator, bar: tqdm
) -> tuple[Start, Tensor]:
    """The same by Metropolis moves, or by narrowing a ball. Also returns the whole population."""
    bound = Posterior.log_distance if _is_ball(posterior) else None
    if _is_ball(posterior):
        stage = within(posterior, particle_count(posterior, chains), None, rng, bar)
        attempt = f"Annealing {stage.neg_log_likelihoods.shape[1]} draws"
        missed = (stage.beta > 0).nonzero()[:, 0].tolist()
        refused = {
            k: too_tight(posterior, k, stage.neg_log_likelihoods[k], attempt) for k in missed
        }
    else:
        particles = from_prior(posterior, probes, chains, rng, bar)
        stage = follow(anneal(metropolis_mover(posterior, particles), 1.0, rng), bar)
        refused = never_left(posterior, stage)
    # Relatives must part here, since a sampler that sticks would keep what they share.
    mover = metropolis_mover(
        posterior, thinned(stage.particles, len(stage.beta), chains, rng), bound
    )
    every = torch.arange(len(mover.particles), device=rng.device)
    for _ in range(2 if posterior.cost.is_heavy else PARTING_MOVES):
        mover.move(every, stage.beta, stage.beta >= 0, rng)
    return Start(mover.particles, refused), stage.particles


def start_on_manifold(
    manifold: Manifold, probes: Probes, chains: int, rng: torch.Generator, bar: tqdm
) -> Start:
    """Anneal until the noise is reached or the posterior hugs the manifold, then land on it."""
    if manifold.derivatives.monotone:
        particles = solve_and_anneal(manifold, chains, rng, bar)
        if (
            particles is not None
            and not (start := _land(manifold, particles, probes, chains, rng)).refused
        ):
            return start
    posterior, exact = manifold.posterior, manifold.exact_count
    particles, problems = from_prior(posterior, probes, chains, rng, bar), len(posterior.indices)
    refused: dict[int, str] = {}
    if exact < manifold.constraints:
        may_stop = not exact and posterior.problem.predictor.noise_name is None
        thin = (lambda stage: is_thin(manifold, stage.particles)) if may_stop else None
        stage = follow(
            anneal(HamiltonianMover(particles, _to_noise(posterior)), 1.0, rng, thin), bar
        )
        particles, refused = stage.particles, never_left(posterior, stage)
        if not exact and (stage.beta == 1).all():
            return Start(manifold.lift(thinned(particles, problems, chains, rng)), refused)
    if exact:

        def finished(stage: Stage) -> list[bool]:
            stalled = (stage.beta * stage.neg_log_likelihoods.amin(1) > STALLED * exact).tolist()
            return [
                a or b for a, b in zip(stalled, is_thin(manifold, stage.particles), strict=True)
            ]

        mover = HamiltonianMover(particles, _to_zero(manifold, probes))
        stage = follow(anneal(mover, HOTTEST, rng, finished), bar)
        particles, refused = stage.particles, refused | never_left(posterior, stage)
    start = _land(manifold, particles, probes, chains, rng, stage.beta)
    return start._replace(refused=start.refused | refused)


def _land(
    manifold: Manifold,
    particles: Tensor,
    probes: Probes,
    chains: int,
    rng: torch.Generator,
    beta: Tensor | None = None,
) -> Start:
    problems = len(manifold.posterior.indices)
    # Spares, for the few that do not land.
    count = min(2 * chains + max(16 // problems, 2), len(particles) // problems)
    position = manifold.lift(thinned(particles, problems, count, rng))
    if beta is not None and not manifold.exact_count:
        noise = position[:, manifold.input_dim :]
        early = for_each_chain(beta.tolist(), noise) < 1
        noise.copy_(select(early, normal(noise.shape, noise.dtype, rng), noise))
    position, converged = settle(manifold, position)
    weights = by_problem(converged.cpu().double(), problems)
    refused = _reasons(manifold, position, ~weights.any(1), probes)
    weights = weights.where(weights.any(1, keepdim=True), 1.0)
    return Start(position[resample(weights, chains, rng)], refused)


def land_near(manifold: Manifold, probes: Probes, inputs: Tensor) -> Start:
    """The points of the manifold that are nearest to the user's inputs."""
    position, converged = settle(manifold, manifold.lift(inputs))
    failed = ~by_problem(converged.cpu(), len(manifold.posterior.indices)).all(1)
    causes = _reasons(manifold, position.where(~converged[:, None], torch.nan), failed, probes)
    refused = {k: f"No start was found near `init`; try without it. {c}" for k, c in causes.items()}
    return Start(position, refused | start_at(manifold.posterior, inputs).refused)


def _to_noise(posterior: Target) -> Path:
    """From the prior to the posterior given the noisy observations."""
    return Path(
        lambda inputs, *data: half_square(inputs),
        lambda inputs, *data: posterior.given(*data).neg_log_likelihood(inputs),
        posterior.data,
        posterior.chunk,
    )


def _to_zero(manifold: Manifold, probes: Probes) -> Path:
    """From there towards the exact ones, each in units of its spread under the prior."""
    posterior, exact = manifold.posterior, manifold.exact_count
    problems = len(posterior.indices)
    residual = manifold.residual_at(probes.inputs.repeat(problems, 1))[:, :exact]

    def base(inputs: Tensor, spread: Tensor, *data: Tensor) -> Tensor:
        alone = exact == manifold.constraints
        return half_square(inputs) if alone else posterior.energy_given(inputs, *data)

    def neg_log_likelihood(inputs: Tensor, spread: Tensor, *data: Tensor) -> Tensor:
        residual = manifold.given(*data).residual(inputs)[0][:, :exact]
        return half_square(by_problem(residual, len(spread)) / spread[:, None]).flatten()

    tables = (prior_spread(by_problem(residual, problems)), *posterior.data)
    return Path(base, neg_log_likelihood, tables, posterior.chunk)


def never_left(posterior: Target, stage: Stage) -> dict[int, str]:
    """Refusals for the problems whose annealing found no finite energy."""
    message = posterior.nowhere.format(count=len(stage.particles) // len(stage.beta))
    return dict.fromkeys((stage.beta == 0).nonzero()[:, 0].tolist(), message)


def _reasons(
    manifold: Manifold, position: Tensor, failed: Tensor, probes: Probes
) -> dict[int, str]:
    blocks = by_problem(position, len(failed))
    return {
        int(k): refusal(manifold.for_problems(k.to(position.device)), blocks[int(k)], probes.inputs)
        for k in failed.nonzero()
    }
