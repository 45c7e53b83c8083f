"""The multinomial No-U-Turn sampler (Hoffman & Gelman 2014; Betancourt 2017, appendix A).

All chains double their trajectories in step, each in a direction of its own, and leave the batch as
they finish. A doubling that fails or turns back within itself is thrown away whole.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import join, select, take
from dgm_infer.mcmc.kernel import Info
from dgm_infer.mcmc.transition import (
    Integrator,
    Phase,
    Point,
    acceptance_probability,
    draw_momentum,
)
from dgm_infer.randomness import uniform

MOST_STEPS = 1023  # By default: ten doublings.
# A failure within this many steps counts as a rejection. A later one counts as one bad step, since
# a trajectory that runs into a wall would do so at any step size.
EARLY = 3


class _Span(NamedTuple):
    """Consecutive states: the momenta of the first and the last, and the sum of all."""

    first: Tensor
    last: Tensor
    total: Tensor

    def reversed(self) -> "_Span":
        return _Span(-self.last, -self.first, -self.total)

    def then(self, later: "_Span") -> tuple["_Span", Tensor]:
        """This span joined to `later`, and whether they turn back, overall or across the join."""
        whole = _Span(self.first, later.last, self.total + later.total)
        spans = [whole]
        if later.first is not later.last:
            spans.append(_Span(self.first, later.first, self.total + later.first))
            spans.append(_Span(self.last, later.last, self.last + later.total))
        progress = [(end * span.total).sum(-1) for span in spans for end in span[:2]]
        return whole, torch.stack(progress).amin(0) <= 0


class _Choice(NamedTuple):
    """A state drawn from a part of the trajectory, and the logarithm of that part's weight."""

    point: Any
    energy: Tensor
    log_weight: Tensor


class _Trees(NamedTuple):
    """The chains that are still running. Both ends' momenta point outwards."""

    chains: Tensor
    size: Tensor
    initial: Tensor
    acceptance: Tensor  # Summed over the steps.
    near: Phase[Any]  # The end that is growing.
    far: Phase[Any]
    old: _Choice
    new: _Choice  # From the doubling in progress.
    spans: tuple[_Span, ...]  # The old trajectory, then the doubling's complete subtrees.


def no_u_turn(
    integrator: Integrator[Point],
    point: Point,
    step_size: Sequence[float],
    most_steps: int,
    rng: torch.Generator,
) -> tuple[Point, Info]:
    """Move every chain once, by at most `most_steps` steps."""
    phase, size = draw_momentum(integrator, point, step_size, rng)
    total = len(size)
    initial = phase.hamiltonian
    choice = _Choice(point, initial, -initial)
    back = phase._replace(momentum=-phase.momentum)
    chains = torch.arange(total, device=size.device)
    spans = (_Span(*[phase.momentum] * 3),)
    acceptance = torch.zeros_like(initial)
    trees = _Trees(chains, size, initial, acceptance, phase, back, choice, choice, spans)
    moving = integrator
    finished = []
    last = 2 ** ((most_steps + 1).bit_length() - 1) - 1
    for step in range(1, last + 1):
        trees, stop = _grow(moving, trees, step, rng)
        # The loop's one host sync.
        if count := len(stop) if step == last else int(stop.sum()):
            order = stop.to(torch.int8).argsort(descending=True, stable=True)
            steps, failure = torch.full_like(trees.chains, step), trees.near.failure
            rate = (trees.acceptance / step).masked_fill((failure != 0) & (step <= EARLY), 0.0)
            finished.append(take((trees.chains, trees.old, rate, failure, steps), order[:count]))
            if count == len(stop):
                break
            trees = take(trees, order[count:])
            moving = integrator.for_chains(trees.chains, total)
    ends = join(finished)
    _, choice, rate, failure, steps = take(ends, ends[0].argsort())
    moved = (choice.point.position != point.position).any(-1)
    return choice.point, Info(rate, moved, choice.energy, size[:, 0], steps, failure)


def _grow(
    integrator: Integrator[Any], trees: _Trees, step: int, rng: torch.Generator
) -> tuple[_Trees, Tensor]:
    """Take step number `step`, from 1. Also returns which chains have finished."""
    chains, size, initial, acceptance, near, far, old, new, (whole, *subtrees) = trees
    coin, within, between = uniform((3, len(chains)), size.dtype, rng)
    length = 1 << (step.bit_length() - 1)  # Of this doubling.
    if step == length:
        near, far, whole = select(coin < 0.5, (near, far, whole), (far, near, whole.reversed()))
    near = integrator.step(near, size)
    probability, failure = acceptance_probability(near, initial)
    near = near._replace(failure=failure)
    stop = failure != 0
    energy = near.hamiltonian
    leaf = _Choice(near.point, energy, -energy)
    new = leaf if step == length else _drawn(new, leaf, within, biased=False)
    span = _Span(*[near.momentum] * 3)
    count = step - length + 1
    for _ in range((count & -count).bit_length() - 1):
        span, turned = subtrees.pop().then(span)
        stop = stop | turned
    if count < length:
        subtrees.append(span)
    else:
        old = _drawn(old, new, between.masked_fill(stop, torch.inf), biased=True)
        whole, turned = whole.then(span)
        stop = stop | turned
    spans = (whole, *subtrees)
    return _Trees(chains, size, initial, acceptance + probability, near, far, old, new, spans), stop


def _drawn(earlier: _Choice, later: _Choice, chance: Tensor, biased: bool) -> _Choice:
    """Draw `earlier` or `later` by weight. `biased` favours `later`, as between doublings."""
    both = torch.logaddexp(earlier.log_weight, later.log_weight)
    log_ratio = later.log_weight - (earlier.log_weight if biased else both)
    taken = chance.log() < log_ratio.clamp(max=0)
    return _Choice(*select(taken, later[:2], earlier[:2]), both)
