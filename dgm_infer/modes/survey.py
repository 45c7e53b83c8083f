"""Find each problem's modes after annealing, weigh them, and share the particles out by weight.

Candidates are the clusters among the particles and the peaks that scouts find. Each gets a pilot
population, which tunes a metric and a step for it and shows whether it stays apart.
"""

import hashlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem
from dgm_infer.modes.clusters import MOST_CLUSTERS, find_cuts, labels_by
from dgm_infer.modes.masses import bridged, pooled, weight_errors
from dgm_infer.modes.mixture import Gaussians
from dgm_infer.modes.scouts import Peak, new_peaks
from dgm_infer.randomness import make_rng, normal
from dgm_infer.smc.annealing import Stage, anneal, last_stage
from dgm_infer.smc.mutation import Unevaluated, hamiltonian_population
from dgm_infer.smc.population import Population
from dgm_infer.smc.start import StartOptions
from dgm_infer.targets.base import Target

MOST_WORK, MOST_INPUTS, MOST_SCOUTED = 2**18, 128, 32  # Past these, a model is not surveyed.
PILOT_SIZE, PILOT_ROWS, PILOT_WORK = 512, 2**14, 2**26  # For each candidate, and for them all.
TUNING_STAGES, HELD_OUT_STAGES = 6, 2
LEAST_WEIGHT = 1e-3  # Of a mode that is kept.
GOOD_OVERLAP = 0.25  # Of a mode with its Gaussian. With less, its mass is rough and jumps are rare.
DOUBTED_WEIGHT = 0.1  # The least for a cluster whose mass is rough, so that it keeps some chains.
# Replicates of the annealing: how many, their counted work, and the error that is enough.
FEWEST_REPLICATES, MOST_REPLICATES, REPLICATE_WORK, ENOUGH = 5, 16, 2**31, 0.008


class Modes(NamedTuple):
    """One problem's modes, in float64 on the CPU.

    Attributes:
        members: Draws of each, `(mode, n, d)`.
        errors: The standard errors of the `weights`, or NaN.
        scales, step_sizes: The root of each one's inverse metric, and a step that suits it.
    """

    members: Tensor
    weights: Tensor
    errors: Tensor
    scales: Tensor
    step_sizes: Tensor

    def particles(self, count: int) -> Tensor:
        """`count` members in proportion to the weights, with those of a mode side by side."""
        edges = (count * self.weights.cumsum(0)).round().long()
        sizes = edges.diff(prepend=edges.new_zeros(1)).tolist()
        return torch.cat([evenly(*pair) for pair in zip(self.members, sizes, strict=True)])


class _Candidate(NamedTuple):
    place: int  # Of its problem.
    points: Tensor
    share: float  # Of the particles. It is 0 for a scout's peak.


def evenly(rows: Tensor, count: int) -> Tensor:
    """`count` of `rows`, evenly spaced, and repeated if they are too few."""
    return rows[torch.arange(count, device=rows.device) * len(rows) // max(count, 1)]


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
    is_late = options.deadlines is not None and time.monotonic() >= options.deadlines.hurry
    if is_late or not is_affordable(target):
        return stage.particles, found
    seed = hashlib.sha256(rng.get_state().numpy().tobytes()).digest()[:7]
    rng = make_rng(int.from_bytes(seed), rng.device)
    particles = by_problem(stage.particles.cpu().double(), problems).clone()
    peaks = new_peaks(population, rng) if target.input_dim <= MOST_SCOUTED else [[]] * problems
    candidates = [
        candidate
        for place in (stage.beta > 0).nonzero()[:, 0].tolist()
        for candidate in _candidates(target, place, particles[place], peaks[place], rng)
    ]
    if not candidates:
        return stage.particles, found
    pilot = _Pilot(target, candidates, stage.beta, options, rng)
    for place in sorted({each.place for each in candidates}):
        found[place] = pilot.modes(place, particles[place], rng)
    if first_particles is not None:
        _replicate(population, stage, found, first_particles, options, rng)
    for place, modes in enumerate(found):
        if modes is not None:
            particles[place] = modes.particles(particles.shape[1])
    return target.placement.put(particles.flatten(0, 1)), found


def _candidates(
    target: Target, place: int, particles: Tensor, peaks: list[Peak], rng: torch.Generator
) -> list[_Candidate]:
    """One problem's clusters and then its peaks, or nothing if there is only one cluster."""
    labels = _labels(particles)
    if not peaks and not labels.any():
        return []
    groups = [particles[labels == label] for label in labels.unique()]
    candidates = [_Candidate(place, each, len(each) / len(particles)) for each in groups]
    one = target.at_places([place])
    for position, root in peaks[: MOST_CLUSTERS - len(groups)]:
        noise = normal((PILOT_SIZE, len(position)), target.placement.dtype, rng).cpu().double()
        points = position + noise @ root / 2
        energies = one.evaluate(type(one).energy, one.placement.put(points)).cpu()
        if (is_low := energies <= energies.nanmedian()).any():  # Some may lie past a wall.
            candidates.append(_Candidate(place, points[is_low & energies.isfinite()], 0.0))
    return [each for each in candidates if len(each.points)]


def _labels(points: Tensor) -> Tensor:
    return torch.from_numpy(labels_by(find_cuts(points.numpy()), points.numpy()))


class _Pilot:
    """Runs a population for each of `candidates`, all in one batch."""

    def __init__(
        self,
        target: Target,
        candidates: list[_Candidate],
        beta: Tensor,
        options: StartOptions,
        rng: torch.Generator,
    ) -> None:
        self._target, self._candidates = target, candidates
        places = [each.place for each in candidates]
        rows = min(PILOT_ROWS, PILOT_WORK // target.cost.work)
        count = max(min(PILOT_SIZE, rows // len(places)), 32 + 3 * target.input_dim)
        points = target.placement.put(torch.cat([evenly(x.points, count) for x in candidates]))
        population = hamiltonian_population(target.at_places(places), points)  # type: ignore[arg-type]
        snapshots = []
        for stages in (TUNING_STAGES, HELD_OUT_STAGES):
            population.decorrelate(beta[places], stages, rng)
            options.bar.update(stages)
            snapshots.append(by_problem(population.particles.cpu().double(), len(places)))
        self._points = torch.cat(snapshots, dim=-1)
        scales = population.state.parameters["scale"].cpu().double()
        self._scales = scales if scales.ndim == 3 else scales.diag_embed()
        self._step_sizes = scales.new_tensor(population.state.step_sizes)

    def modes(self, place: int, particles: Tensor, rng: torch.Generator) -> Modes | None:
        """The modes of the problem at `place`, unless they are only those of its `particles`."""
        groups = self._groups(place)
        if len(groups) == 1:
            return None
        points = torch.stack([self._merged(group) for group in groups])
        earlier, members = points.chunk(2, dim=-1)
        masses = bridged(self._target.at_places([place]), Gaussians.fitted(earlier), members, rng)
        shares = points.new_tensor([sum(self._candidates[k].share for k in x) for x in groups])
        is_rough, is_new = masses.overlap < GOOD_OVERLAP, shares == 0
        weights = masses.lower.where(is_rough & is_new, masses.estimate)
        most = masses.upper.where(is_rough & ~is_new, weights) - weights.logsumexp(0)
        is_kept = most > math.log(LEAST_WEIGHT)
        if not (is_kept & is_new).any() and (is_rough & is_kept).any():
            is_kept, weights = ~is_new, shares.log()  # Annealing is then the better judge.
            masses = masses._replace(variance=torch.full_like(shares, torch.nan))
        weights = weights.softmax(0)
        if (is_kept & is_new).any():
            weights = weights.clamp(min=DOUBTED_WEIGHT).where(is_rough & ~is_new, weights)
        if is_kept.sum() == 1 and shares[is_kept] > 1 - LEAST_WEIGHT:
            return None
        weights = weights[is_kept] / weights[is_kept].sum()
        errors = weight_errors(weights, masses.variance[is_kept])
        leaders = torch.tensor([group[0] for group in groups], device="cpu")[is_kept]
        members = torch.cat([earlier, members], dim=1)[is_kept]
        return Modes(members, weights, errors, self._scales[leaders], self._step_sizes[leaders])

    def _groups(self, place: int) -> list[list[int]]:
        """The problem's candidates, by the cluster that their pilots ended in, largest first.

        A peak whose pilot joined an earlier candidate's is left out.
        """
        own = [k for k, each in enumerate(self._candidates) if each.place == place]
        own.sort(key=lambda k: -self._candidates[k].share)
        ends = self._points[own].chunk(2, dim=-1)[1]
        homes = _labels(ends.flatten(0, 1)).view(len(own), -1).mode(1).values.tolist()
        groups: dict[int, list[int]] = {}
        for number, home in zip(own, homes, strict=True):
            if home not in groups or self._candidates[number].share:
                groups.setdefault(home, []).append(number)
        return list(groups.values())

    def _merged(self, group: list[int]) -> Tensor:
        """The pilots of `group` as one, in the proportions of their particles."""
        shares = self._points.new_tensor([self._candidates[k].share or 1.0 for k in group])
        blank = torch.empty(0, device="cpu")
        joined = Modes(self._points[group], shares / shares.sum(), blank, blank, blank)
        return joined.particles(self._points.shape[1])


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
    fits = {k: Gaussians.fitted(modes.members[None]) for k, modes in unsettled.items()}
    evidences, shares = [], {place: list[Tensor]() for place in unsettled}
    for done in range(1, count + 1):
        evidences.append(stage.log_evidence)
        particles = by_problem(stage.particles.cpu().double(), population.problems)
        for place, modes in unsettled.items():
            shares[place].append(fits[place].log_shares(particles[place]).exp().mean(0))
            if done >= FEWEST_REPLICATES:
                pair = pooled(torch.stack(evidences)[:, place], torch.stack(shares[place]))
                found[place] = modes._replace(weights=pair[0], errors=pair[1])
        is_late = options.deadlines is not None and time.monotonic() >= options.deadlines.hurry
        is_settled = all(x is None or x.errors.max() < ENOUGH for x in map(found.__getitem__, fits))
        if is_late or is_settled or done == count:
            return
        population.state = population.state._replace(point=Unevaluated(first_particles(rng)))
        stage = last_stage(anneal(population, stage.beta, rng), options.bar)
