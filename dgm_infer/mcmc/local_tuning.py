"""A trajectory whose step or metric depends on where the chain is.

The chain draws its tuning from a distribution that depends on its position. A second Metropolis
test then allows for the chance of drawing that same tuning at the trajectory's end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dgm_infer.batch import by_problem, select
from dgm_infer.mcmc.hamiltonian import HamiltonianKernel
from dgm_infer.mcmc.hamiltonian_state import HamiltonianState, Recorder
from dgm_infer.mcmc.kernel import Info
from dgm_infer.mcmc.transition import Integrator, Phase
from dgm_infer.randomness import passes_metropolis_test


class Rescaled(NamedTuple):
    """`inner`, with each chain's step multiplied by its one of `factors` `(problem, chain)`."""

    inner: Integrator[Any]
    factors: Tensor

    def point(self, position: Tensor) -> Any:
        return self.inner.point(position)

    def momentum(self, point: Any, noise: Tensor) -> Tensor:
        return self.inner.momentum(point, noise)

    def step(self, phase: Phase[Any], size: Tensor, count: int = 1) -> Phase[Any]:
        return self.inner.step(phase, size * self.factors.view(-1, 1), count)

    def for_problems(self, problems: Tensor) -> "Rescaled":
        return Rescaled(self.inner.for_problems(problems), self.factors[problems])

    def for_chains(self, chains: Tensor, total: int) -> "Rescaled":
        return Rescaled(self.inner.for_chains(chains, total), self.factors.view(-1, 1)[chains])


def locally_tuned_step(
    kernel: HamiltonianKernel,
    integrator: Integrator[Any],
    state: HamiltonianState,
    factors: Tensor,
    log_ratio: Callable[[Any], Tensor],
    rng: torch.Generator,
    recorder: Recorder | None,
) -> tuple[HamiltonianState, Info]:
    """One transition with each chain's step multiplied by its one of `factors`.

    `log_ratio` takes the trajectory's end point. It returns the log probability of drawing this
    tuning there, minus that of drawing it at the start.
    """
    rescaled = Rescaled(integrator, by_problem(factors, len(state.steps)))
    moved, info = kernel.integrate(rescaled, state, rng, recorder)
    is_kept = passes_metropolis_test(log_ratio(moved.point), rng)
    point = select(is_kept, moved.point, state.point)
    info = info._replace(
        accepted=info.accepted & is_kept,
        energy=info.energy + (point.energy - moved.point.energy),
        step_size=info.step_size * factors,
    )
    return moved._replace(point=point), info
