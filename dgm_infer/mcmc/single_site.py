"""Metropolis updates, one at a time, of the inputs that have no gradient.

Trajectories hold those inputs still, so no step in the energy spoils them. Half of the proposals
are fresh draws of the prior, which suit a label. The rest are a random walk on a scale that is
drawn each time, which suits a change point, a large count and a rare outcome, with no tuning.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from dgm_infer.batch import select
from dgm_infer.mcmc.constrained.leapfrog import ConstrainedLeapfrog, Gaussian
from dgm_infer.mcmc.hamiltonian_state import Recorder
from dgm_infer.mcmc.leapfrog import InputPoint
from dgm_infer.mcmc.transition import Observer, Phase, draw_momentum
from dgm_infer.randomness import normal, uniform
from dgm_infer.targets.base import Target, half_square

FEWEST_UPDATES, FEWEST_WHEN_COSTLY, MOST_UPDATES = 12, 2, 64  # In an iteration.
FEWEST_ON_A_MANIFOLD = 4
LEAST_LOG_SCALE, MOST_LOG_SCALE = -6.0, 1.5  # Of the random walk.
LEAK = 1e-6  # An input that a projection moves by more than this has a gradient after all.


class SingleSite:
    """The updates of the `gradient_free` inputs of `target`, in the input space.

    Attributes:
        held: Their indices.
    """

    def __init__(self, target: Target, name: str | None) -> None:
        assert target.gradient_free is not None
        self._target = target
        self.held = target.gradient_free.nonzero()[:, 0]
        self._others = (~target.gradient_free).nonzero()[:, 0]
        self._energy = target.jit(torch.no_grad()(target.energy_given), name and f"{name} sites")
        self._fewest = FEWEST_WHEN_COSTLY if target.cost.is_costly else FEWEST_UPDATES

    def moving(self, size: int) -> Tensor:
        """For a position of this `size`: 0 at the held inputs, and 1 elsewhere."""
        device, dtype = self._target.placement
        return torch.ones(size, device=device, dtype=dtype).index_fill(0, self.held, 0.0)

    def recorder(self, recorder: Recorder) -> Recorder:
        """`recorder`, shown only the inputs that trajectories move."""

        def begin(first: Tensor, steps: list[int]) -> Observer:
            observer = recorder(first.index_select(1, self._others), steps)
            return lambda step, problems, position, *outcome: observer(
                step, problems, position.index_select(1, self._others), *outcome
            )

        return begin

    def swept(self, integrator: Any, point: Any, sizes: Tensor, rng: torch.Generator) -> Any:
        """`point` after the updates. `sizes` `(chain, 1)` are the steps that `integrator` takes."""
        position, energy = point.position, point.energy
        for site, kept, shift, threshold in self._proposals(position, rng):
            proposal, log_ratio = _proposed(position, site, kept, shift)
            new = self._energy(proposal, self._target.data)
            accepted = (energy - new + log_ratio > threshold) & new.isfinite()
            position, energy = select(accepted, (proposal, new), (position, energy))
        # The integrator's own energy may be that of an approximate force.
        return integrator.point(position)._replace(energy=energy)

    def dragged(
        self, integrator: Any, point: Any, sizes: Tensor, steps: int, rng: torch.Generator
    ) -> Any:
        """`point` after proposing a fresh value for one site, with the other inputs dragged along.

        The force passes from that under the old value to that under the new one in `steps` steps,
        so latents that suit one label can come to suit another (Neal 2005; Nilmeier et al. 2011).
        """
        start = point.position
        site, kept, _, threshold = next(self._proposals(start, rng))
        fresh = normal(kept.shape, start.dtype, rng)
        proposal, log_ratio = _proposed(start, site, 0 * kept, fresh)
        shares = (k / steps for k in itertools.count(1))
        shifts = torch.stack([torch.zeros_like(start), proposal - start], dim=1)

        def evaluate(position: Tensor, tables: Any) -> InputPoint:
            both = integrator.evaluate((position[:, None] + shifts).flatten(0, 1), tables)
            old, new = both.gradient.unflatten(0, (-1, 2)).unbind(1)
            return InputPoint(position, point.energy, old.lerp(new, next(shares)))

        moving = integrator._replace(evaluate=evaluate, fused_steps=None)
        first, size = draw_momentum(moving, point, [1.0], rng)
        last = moving.step(first, size * sizes, steps)
        position = last.point.position + shifts[:, 1]
        energy = self._energy(position, self._target.data)
        log_ratio = log_ratio + first.hamiltonian - energy - half_square(last.momentum)
        end = InputPoint(position, energy, last.point.gradient)
        return select((log_ratio > threshold) & energy.isfinite(), end, point)

    def _proposals(self, position: Tensor, rng: torch.Generator) -> Any:
        """For each update: its site, and `(chain,)` the rest of `_proposed` and a log uniform."""
        count = min(max(len(self.held), self._fewest), MOST_UPDATES)
        shape, dtype = (count, len(position)), position.dtype
        order = uniform((len(self.held),), dtype, rng).argsort()
        sites = self.held[order].repeat(-(-count // len(self.held)))[:count, None]
        kept = uniform(shape, dtype, rng).round()
        log_scales = LEAST_LOG_SCALE + (MOST_LOG_SCALE - LEAST_LOG_SCALE) * uniform(
            shape, dtype, rng
        )
        shifts = normal(shape, dtype, rng) * (kept * log_scales).exp()
        return zip(sites, kept, shifts, uniform(shape, dtype, rng).log(), strict=True)


def _proposed(position: Tensor, site: Tensor, kept: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """`position` with `kept × value + shift` at `site`, and the log ratio of the proposals."""
    old = position.index_select(1, site)
    new = kept[:, None] * old + shift[:, None]
    return position.index_copy(1, site, new), (1 - kept) * (half_square(new) - half_square(old))


class SingleSiteOnManifold(SingleSite):
    """Each update is one constrained step that carries a held input to its proposed value.

    The step projects the other inputs onto the new piece of the manifold. It is reversible and
    keeps volume between the two pieces, just as it does within one (Zappa, Holmes-Cerfon & Goodman
    2018).
    """

    def __init__(self, target: Target) -> None:
        super().__init__(target, None)
        self._fewest = min(self._fewest, FEWEST_ON_A_MANIFOLD)

    def swept(
        self, integrator: ConstrainedLeapfrog, point: Any, sizes: Tensor, rng: torch.Generator
    ) -> Any:
        moving = self.moving(point.position.shape[1])
        free = integrator._replace(splitting=Gaussian(), inner_steps=1, moving=None)
        sizes = sizes.clamp(max=1.0)
        for site, kept, shift, threshold in self._proposals(point.position, rng):
            start = point.position
            proposal, log_ratio = _proposed(start, site, kept, shift)
            momentum = integrator.momentum(point, normal(start.shape, start.dtype, rng))
            carrying = (1 - moving) * (proposal - sizes.cos() * start) / sizes.sin()
            failure = torch.zeros_like(kept, dtype=torch.int8)
            end = free.step(Phase(point, momentum + carrying, failure), sizes)
            leak = ((1 - moving) * (end.point.position - proposal)).abs().amax(-1)
            log_ratio = log_ratio + point.energy + half_square(momentum)
            log_ratio = log_ratio - end.point.energy - half_square(moving * end.momentum)
            is_valid = (end.failure == 0) & (leak < _most_leak(start)) & end.point.energy.isfinite()
            point = select(is_valid & (log_ratio > threshold), end.point, point)
        return point


def _most_leak(like: Tensor) -> float:
    return max(LEAK, 1000 * torch.finfo(like.dtype).eps)
