"""Find each problem's modes after annealing, weigh them, and share the particles out by weight.

Candidates are the clusters among the particles and the peaks that scouts find. A pilot run
weighs them, or else replicates of the annealing do.
"""

import hashlib
from collections.abc import Callable

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.modes.clusters import MOST_CLUSTERS
from dgm_infer.modes.found import Modes, clusters_of, shared_out
from dgm_infer.modes.masses import pooled
from dgm_infer.modes.pilot import PILOT_SIZE, Candidate, Pilot
from dgm_infer.modes.scouts import Peak, new_peaks
from dgm_infer.randomness import make_rng, normal
from dgm_infer.smc.annealing import Stage, anneal, last_stage
from dgm_infer.smc.mutation import Unevaluated
from dgm_infer.smc.population import Population
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target

MOST_WORK, MOST_INPUTS, MOST_SCOUTED = 2**18, 128, 32  # Past these, a model is not surveyed.
# Replicates of the annealing: how many, their counted work, and the error that is enough.
FEWEST_REPLICATES, MOST_REPLICATES, REPLICATE_WORK, ENOUGH = 5, 16, 2**31, 0.008


def is_affordable(target: Target) -> bool:
    """Whether the model is cheap and small enough to look for its modes."""
    cost = target.cost
    return cost.work < MOST_WORK and not cost.is_rewritable and target.input_dim <= MOST_INPUTS


def survey(
    population: Population,
    stage: Stage,
    options: StartOptions,
    rng: torch.Generator,
    first_particles: Callable[[torch.Generator], Tensor] | None,
) -> tuple[Tensor, list[Modes | None]]:
    """Equally weighted particles, and for each problem its modes, unless annealing had them all.

    `population` has just reached `stage`, from draws like those of `first_particles`. It is left
    in any state, and `rng` as it was.
    """
    target, problems = population.kernel.target, population.problems
    found: list[Modes | None] = [None] * problems
    if options.is_late() or not is_affordable(target):
        return stage.particles, found
    seed = hashlib.sha256(rng.get_state().numpy().tobytes()).digest()[:7]
    rng = make_rng(int.from_bytes(seed), rng.device)
    particles = by_problem(stage.particles.cpu().double(), problems)
    may_scout = target.input_dim <= MOST_SCOUTED and target.gradient_free is None
    peaks = new_peaks(population, rng) if may_scout else [[]] * problems
    candidates = [
        candidate
        for place in (stage.beta > 0).nonzero()[:, 0].tolist()
        for candidate in _candidates(target, place, particles[place], peaks[place], rng)
    ]
    if not candidates:
        return stage.particles, found
    pilot = Pilot(target, candidates, stage.beta, options.bar, rng)
    for place in sorted({each.place for each in candidates}):
        modes = pilot.modes(place, rng)
        is_connected = sum(each.place == place and each.share > 0 for each in candidates) == 1
        if modes is not None and not (is_connected and _are_covered(modes, particles[place])):
            found[place] = modes
    if first_particles is not None:
        _replicate(population, stage, found, first_particles, options, rng)
    return shared_out(stage.particles, found), found


def _candidates(
    target: Target, place: int, particles: Tensor, peaks: list[Peak], rng: torch.Generator
) -> list[Candidate]:
    """One problem's clusters and then its peaks, or nothing if there is only one cluster."""
    groups = clusters_of(particles)
    if not peaks and len(groups) == 1:
        return []
    candidates = [Candidate(place, each, len(each) / len(particles)) for each in groups]
    one = target.at_places([place])
    for position, root, _ in peaks[: MOST_CLUSTERS - len(groups)]:
        noise = normal((PILOT_SIZE, len(position)), target.placement.dtype, rng).cpu().double()
        points = position + noise @ root / 2
        energies = one.evaluate(type(one).energy, one.placement.put(points)).cpu()
        if (is_low := energies <= energies.nanmedian()).any():  # Some may lie past a wall.
            candidates.append(Candidate(place, points[is_low & energies.isfinite()], 0.0))
    return [each for each in candidates if len(each.points)]


def _are_covered(modes: Modes, particles: Tensor) -> bool:
    """Whether `particles` have about the right share in each mode, so that the scouts add nothing.

    The peaks are then only stretches of one long valley, which a short pilot cannot weigh well.
    """
    shares = modes.shares_of(particles).mean(0)
    larger, smaller = shares.maximum(modes.weights), shares.minimum(modes.weights)
    return len(shares) > 1 and bool((larger < 2 * smaller + ENOUGH).all())


def _replicate(
    population: Population,
    stage: Stage,
    found: list[Modes | None],
    first_particles: Callable[[torch.Generator], Tensor],
    options: StartOptions,
    rng: torch.Generator,
) -> None:
    """Anneal again and again, while that is cheap, to settle the weights that have no error."""
    unsettled = {k: x for k, x in enumerate(found) if x is not None and x.errors.isnan().any()}
    work = stage.number * len(stage.particles) * population.kernel.target.cost.work
    if not unsettled or (count := min(MOST_REPLICATES, REPLICATE_WORK // work)) < FEWEST_REPLICATES:
        return
    evidences, shares = [], {place: list[Tensor]() for place in unsettled}
    for done in range(1, count + 1):
        evidences.append(stage.log_evidence)
        particles = by_problem(stage.particles.cpu().double(), population.problems)
        for place, modes in unsettled.items():
            shares[place].append(modes.shares_of(particles[place]).mean(0))
            if done >= FEWEST_REPLICATES:
                pair = pooled(torch.stack(evidences)[:, place], torch.stack(shares[place]))
                found[place] = modes._replace(weights=pair[0], errors=pair[1])
        is_settled = all(
            x is None or x.errors.max() < ENOUGH for x in (found[k] for k in unsettled)
        )
        if options.is_late() or is_settled or done == count:
            return
        population.state = population.state._replace(point=Unevaluated(first_particles(rng)))
        stage = last_stage(anneal(population, stage.beta, rng), options.bar)
