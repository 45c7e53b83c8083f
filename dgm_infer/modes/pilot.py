"""A short run in each candidate for a mode, which tunes it, weighs it, and shows if it is real."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dgm_infer.batch import as_matrices, by_problem
from dgm_infer.modes.found import Modes, cluster_labels, evenly, in_proportion
from dgm_infer.modes.masses import Masses, bridged, weight_errors
from dgm_infer.modes.mixture import Gaussians
from dgm_infer.smc.mutation import hamiltonian_population

PILOT_SIZE, PILOT_ROWS, PILOT_WORK = 512, 2**14, 2**26  # For each candidate, and for them all.
TUNING_STAGES, HELD_OUT_STAGES = 6, 2
STRAYS = 0.1  # The share of a pilot that may leave its mode unheeded.
LEAST_WEIGHT = 1e-3  # Of a mode that is kept.
GOOD_OVERLAP = 0.25  # Of a mode with its Gaussian. With less, its mass is rough and jumps are rare.
DOUBTED_WEIGHT = 0.05  # The least for a mode whose mass is rough, so that it has some chains.


class Candidate(NamedTuple):
    """Points that may be a mode of the problem at `place`, and their `share` of its particles."""

    place: int
    points: Tensor
    share: float  # It is 0 for a scout's peak.


class _Part(NamedTuple):
    """The points of the pilot of one candidate, by its `number`, that ended in one cluster."""

    number: int
    points: Tensor
    share: float
    is_whole: bool


class Pilot:
    """Runs a population for each of `candidates`, all in one batch, on the tempered `target`."""

    def __init__(
        self,
        target: Any,
        candidates: list[Candidate],
        beta: Tensor,
        bar: tqdm,
        rng: torch.Generator,
    ) -> None:
        self._target, self._candidates = target, candidates
        places = [each.place for each in candidates]
        rows = min(PILOT_ROWS, PILOT_WORK // target.cost.work)
        count = max(min(PILOT_SIZE, rows // len(places)), 32 + 3 * target.input_dim)
        points = target.placement.put(torch.cat([evenly(x.points, count) for x in candidates]))
        population = hamiltonian_population(target.at_places(places), points)
        snapshots = []
        for stages in (TUNING_STAGES, HELD_OUT_STAGES):
            population.decorrelate(beta[places], stages, rng)
            bar.update(stages)
            snapshots.append(by_problem(population.particles.cpu().double(), len(places)))
        self._points = torch.stack(snapshots, dim=2)  # (candidate, n, snapshot, d)
        scales = population.state.parameters["scale"].cpu().double()
        self._scales = as_matrices(scales)
        self._step_sizes = scales.new_tensor(population.state.step_sizes)

    def modes(self, place: int, rng: torch.Generator) -> Modes | None:
        """The modes of the problem at `place`, unless there is only the one that annealing had."""
        groups = self._groups(place)
        if len(groups) <= 1:
            return None
        points = torch.stack([_merged(parts, self._points.shape[1]) for parts in groups])
        earlier, later = points.unbind(2)
        masses = bridged(self._target.at_places([place]), Gaussians.fitted(earlier), later, rng)
        totals = points.new_tensor([sum(part.share for part in parts) for parts in groups])
        is_kept, weights, errors = _weighed(masses, totals)
        if is_kept.sum() == 1 and totals[is_kept] > (1 - LEAST_WEIGHT) * totals.sum():
            return None
        leaders = torch.tensor([parts[0].number for parts in groups], device="cpu")[is_kept]
        members = torch.cat([earlier, later], dim=1)[is_kept]
        return Modes(members, weights, errors, self._scales[leaders], self._step_sizes[leaders])

    def _groups(self, place: int) -> list[list[_Part]]:
        """For each cluster that the pilots ended in, their parts that are there, the best first."""
        own = [k for k, each in enumerate(self._candidates) if each.place == place]
        labels = cluster_labels(self._points[own, :, 1].flatten(0, 1)).view(len(own), -1)
        groups: dict[int, list[_Part]] = {}
        for number, each in zip(own, labels, strict=True):
            share = self._candidates[number].share
            for label, fraction in enumerate((each.bincount() / len(each)).tolist()):
                if fraction > (STRAYS if share else 0.5):
                    points = self._points[number, each == label]
                    part = _Part(number, points, share * fraction, fraction > 1 - STRAYS)
                    groups.setdefault(label, []).append(part)
        return [sorted(parts, key=lambda x: (-x.is_whole, -x.share)) for parts in groups.values()]


def _merged(parts: list[_Part], count: int) -> Tensor:
    """`count` draws of the mode that `parts` are in: of all its clusters, or of the best pilot."""
    clusters = [part for part in parts if part.share]
    if not clusters or not all(part.is_whole for part in clusters):
        return evenly(parts[0].points, count)
    shares = parts[0].points.new_tensor([part.share for part in clusters])
    return in_proportion([part.points for part in clusters], shares, count)


def _weighed(masses: Masses, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which modes to keep, and their weights and errors. `shares` are those of the particles."""
    is_rough, is_new = masses.overlap < GOOD_OVERLAP, shares == 0
    estimates = masses.lower.where(is_rough & is_new, masses.estimate)
    most = masses.upper.maximum(estimates).where(is_rough & ~is_new, estimates)
    is_kept = most - estimates.logsumexp(0) > math.log(LEAST_WEIGHT)
    if not (is_kept & is_new).any() and (is_kept & is_rough).any():  # Use annealing's weights.
        return ~is_new, shares[~is_new] / shares.sum(), torch.full_like(shares[~is_new], torch.nan)
    best = estimates[is_kept].softmax(0)
    weights = best.clamp(min=DOUBTED_WEIGHT).where(is_rough[is_kept], best)
    weights = weights / weights.sum()
    return is_kept, weights, weight_errors(best, masses.variance[is_kept]).hypot(weights - best)
