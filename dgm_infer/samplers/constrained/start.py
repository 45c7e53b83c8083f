"""Initial states on the manifold of a conditioned generator: annealing, and then projection."""

from functools import partial

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, for_each_chain, select
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.manifolds.projection import is_regular, project_by_gauss_newton
from dgm_infer.modes.found import Modes, shared_out
from dgm_infer.modes.survey import survey
from dgm_infer.probing.probe import prior_spread
from dgm_infer.randomness import normal
from dgm_infer.samplers.constrained.eliminate import solve_and_anneal
from dgm_infer.smc.annealing import Stage, anneal, last_stage
from dgm_infer.smc.mutation import hamiltonian_population
from dgm_infer.smc.population import resample, thinned
from dgm_infer.smc.start import StartOptions, first_particles, start_at, without_finite_energy
from dgm_infer.targets.base import LARGEST_DENSE_METRIC, Start, half_square
from dgm_infer.targets.conditioned.manifold import Manifold
from dgm_infer.targets.transformed import TemperedTarget

LARGEST_BETA = 1e30  # The inverse temperature that stands for zero noise.
STALLED = 1e6  # A residual a thousand times the annealed noise will not reach zero.
THIN = 0.05  # The distance that counts as near the manifold, in prior deviations per constraint.
SAMPLED, FEW = 32, 8  # Particles that are looked at, in all and at least for each problem.


def start_on_manifold(manifold: Manifold, options: StartOptions, rng: torch.Generator) -> Start:
    """Anneal until the noise is reached or the particles are near the manifold, then project."""
    posterior, exact = manifold.posterior, manifold.exact_count
    chains = options.chains
    if manifold.derivatives.monotone:
        solved = solve_and_anneal(manifold, chains, rng, options.bar)
        if solved is not None and not (start := _solved(manifold, solved, chains, rng)).refused:
            return start

    def is_near(stage: Stage) -> list[bool]:
        return is_near_manifold(manifold, stage.particles)

    def is_near_or_stalled(stage: Stage) -> list[bool]:
        stalled = (stage.beta * stage.neg_log_likelihoods.amin(1) > STALLED * exact).tolist()
        return [a or b for a, b in zip(stalled, is_near(stage), strict=True)]

    particles = first_particles(posterior, options, rng)
    refused: dict[int, str] = {}
    hints = {}
    if exact < manifold.constraints:
        may_stop = not exact and not posterior.problem.predictor.adds_energy
        population = hamiltonian_population(TemperedTarget(posterior), particles)
        stage = last_stage(anneal(population, 1.0, rng, is_near if may_stop else None), options.bar)
        particles = stage.particles
        refused = without_finite_energy(posterior, stage)
        if not exact and (stage.beta == 1).all():
            inputs = thinned(particles, population.problems, chains, rng)
            return Start(manifold.lift(inputs), refused)
    if exact:
        population = hamiltonian_population(_towards_zero_noise(manifold), particles)
        stage = last_stage(anneal(population, LARGEST_BETA, rng, is_near_or_stalled), options.bar)
        refused |= without_finite_energy(posterior, stage)
        is_from_prior = exact == manifold.constraints
        fresh = partial(first_particles, posterior, options) if is_from_prior else None
        particles, hints["modes"] = survey(population, stage, options, rng, fresh)
    start = _projected(manifold, particles, chains, rng, stage.beta)
    return Start(start.position, start.refused | refused, hints)


def _solved(manifold: Manifold, particles: Tensor, chains: int, rng: torch.Generator) -> Start:
    """The start from particles whose noise was solved for, with their clusters as its modes."""
    if manifold.input_dim > LARGEST_DENSE_METRIC:
        return _projected(manifold, particles, chains, rng)
    blocks = by_problem(particles.cpu().double(), len(manifold.posterior.indices))
    found = [Modes.among(each) for each in blocks]
    start = _projected(manifold, shared_out(particles, found), chains, rng)
    return start._replace(hints={"modes": found})


def start_near(manifold: Manifold, inputs: Tensor) -> Start:
    """The points of the manifold that are nearest to the user's `inputs`."""
    position, converged = project(manifold, manifold.lift(inputs))
    failed = ~by_problem(converged.cpu(), len(manifold.posterior.indices)).all(1)
    causes = _refusals(manifold, position.where(~converged[:, None], torch.nan), failed)
    refused = {k: f"No start was found near `init`; try without it. {c}" for k, c in causes.items()}
    return Start(position, refused | start_at(manifold.posterior, inputs).refused)


def _projected(
    manifold: Manifold,
    particles: Tensor,
    chains: int,
    rng: torch.Generator,
    beta: Tensor | None = None,
) -> Start:
    """`chains` of each problem's `particles`, which were annealed to `beta`, on the manifold."""
    problems = len(manifold.posterior.indices)
    # With spares, for the few whose projection fails.
    count = min(2 * chains + max(16 // problems, 2), len(particles) // problems)
    position = manifold.lift(thinned(particles, problems, count, rng))
    if beta is not None and not manifold.exact_count:
        noise = position[:, manifold.input_dim :]
        stopped_early = for_each_chain(beta.tolist(), noise) < 1
        noise.copy_(select(stopped_early, normal(noise.shape, noise.dtype, rng), noise))
    position, converged = project(manifold, position)
    weights = by_problem(converged.cpu().double(), problems)
    refused = _refusals(manifold, position, ~weights.any(1))
    weights = weights.where(weights.any(1, keepdim=True), 1.0)
    return Start(position[resample(weights, chains, rng)], refused)


def _towards_zero_noise(manifold: Manifold) -> TemperedTarget:
    """From the posterior of the noisy observations towards that of the exact ones too.

    Each exact residual is in units of its spread under the prior.
    """
    posterior, exact = manifold.posterior, manifold.exact_count
    problems = len(posterior.indices)
    residual = manifold.residual_at(posterior.probes.inputs.repeat(problems, 1))[:, :exact]

    def base(inputs: Tensor, spread: Tensor, *data: Tensor) -> Tensor:
        if exact == manifold.constraints:
            return half_square(inputs)
        return posterior.energy_given(inputs, *data)

    def neg_log_likelihood(inputs: Tensor, spread: Tensor, *data: Tensor) -> Tensor:
        residual = manifold.given(*data).residual(inputs)[0][:, :exact]
        return half_square(by_problem(residual, len(spread)) / spread[:, None]).flatten()

    tables = (prior_spread(by_problem(residual, problems)), *posterior.data)
    return TemperedTarget(posterior, base, neg_log_likelihood, tables)


def _refusals(manifold: Manifold, position: Tensor, failed: Tensor) -> dict[int, str]:
    blocks = by_problem(position, len(failed))
    return {
        int(k): refusal(manifold.for_problems(k.to(position.device)), blocks[int(k)])
        for k in failed.nonzero()
    }


def project(manifold: Manifold, position: Tensor) -> tuple[Tensor, Tensor]:
    """Positions on the manifold, and which of them reached a regular point."""
    position, converged = project_by_gauss_newton(manifold, position)
    return position, converged & _has_full_rank(manifold, position)


def is_near_manifold(manifold: Manifold, inputs: Tensor) -> list[bool]:
    """For each problem, whether most of its `inputs` lie so near the manifold that it is flat.

    From there, less noise no longer shifts weight along the manifold or between its pieces.
    """
    weight = manifold.posterior.data.weight
    count = manifold.exact_count or manifold.constraints
    if count >= manifold.input_dim or (manifold.structure and not manifold.exact_count):
        return [False] * len(weight)
    blocks = by_problem(inputs, len(weight))
    sampled = FEW if manifold.posterior.cost.is_heavy else max(FEW, SAMPLED // len(weight))
    inputs = blocks[:, :: max(1, blocks.shape[1] // sampled)].flatten(0, 1)
    block = manifold.linearise(manifold.lift(inputs))[1][:, :count]
    if manifold.structure is not None:
        geometry = manifold.factorise(block)
    else:
        padding = (weight[:, :count] == 0).to(block).diag_embed()
        geometry = DenseGeometry.of(block, padding.repeat_interleave(len(block) // len(weight), 0))
    size = manifold.input_dim
    first = geometry.least_norm(manifold.residual_at(inputs)[:, :count])[:, :size]
    second = geometry.least_norm(manifold.residual_at(inputs - first.nan_to_num())[:, :count])
    distance = first.norm(dim=-1)
    thin = (distance < THIN * count**0.5) & (second.norm(dim=-1) < 0.25 * distance)
    return (by_problem(thin, len(weight)).float().mean(1) >= 0.85).tolist()


def _has_full_rank(manifold: Manifold, position: Tensor) -> Tensor:
    if not manifold.exact_count:
        return position.isfinite().all(-1)
    if manifold.structure is not None:
        return manifold.factorise(manifold.linearise(position)[1]).half_log_det.isfinite()
    size, exact = manifold.input_dim, manifold.exact_count
    return is_regular(
        lambda u: manifold.linearise(manifold.lift(u))[1][:, :exact], position[:, :size]
    )


def refusal(manifold: Manifold, position: Tensor) -> str:
    """Why one problem has no start, given the `position`s that came nearest to its manifold."""
    residual = manifold.constraint(position)
    gap = float((residual * manifold.unit).abs().amax(-1).nan_to_num(torch.inf).min())
    reached = manifold.holds(residual)
    singular = bool(reached.any()) and not _has_full_rank(manifold, position[reached]).any()
    prior_draws = manifold.lift(manifold.posterior.probes.inputs[:SAMPLED])
    if singular or not _has_full_rank(manifold, prior_draws).any():
        return (
            "Exact conditioning cannot work: the Jacobian of the observed values is "
            "rank-deficient, so some of them repeat others or do not vary with the inputs. "
            "Mask those values, or give a positive `noise`."
        )
    precision = "" if residual.dtype == torch.float64 else " or `dtype=torch.float64`"
    return (
        f"The model cannot produce the observed data: the nearest draw found is off by {gap:.3g}. "
        f"Check the data's units and range, or give a positive `noise`{precision}."
    )
