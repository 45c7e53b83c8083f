"""The energies `|y|² / 2 + β Δ(y)` of tempering (Graham 2018, section 5.4).

`y` are the coordinates in which the base is standard normal, and Δ is the rest of the target's
energy.

A position is `y` and then one more coordinate: β itself, which has no scale and so stays still in
a trajectory, or its logit.
"""

import math
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from dgm_infer.batch import by_problem, take
from dgm_infer.mcmc.leapfrog import Evaluator, InputPoint, Leapfrog, differentiated, evaluator
from dgm_infer.randomness import normal
from dgm_infer.targets.base import Tables, Target, half_square
from dgm_infer.targets.transformed import GaussianBase, WhitenedTarget

MOST_STEPS = 12  # In a trajectory of annealing.


class TemperedPoint(NamedTuple):
    """`likelihood` is Δ and its gradient at `y`, so that a change of β needs no evaluation."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    likelihood: InputPoint


def at_beta(likelihood: InputPoint, beta: Tensor) -> TemperedPoint:
    """The chains with this `likelihood`, at `beta` `(chain,)`."""
    y, value, slope = likelihood
    gradient = pad(y.addcmul(beta[:, None], slope), (0, 1))
    position = torch.cat([y, beta[:, None]], dim=1)
    return TemperedPoint(position, half_square(y) + beta * value, gradient, likelihood)


def at_logit(likelihood: InputPoint, logit: Tensor, log_zeta: Tensor) -> TemperedPoint:
    """The chains at the `logit` `(chain,)` of β, with `log_zeta` `(problem, 1)`: equation 5.23."""
    y, value, slope = likelihood
    beta = logit.sigmoid()
    delta = (by_problem(value, len(log_zeta)) + log_zeta).flatten()
    energy = half_square(y) + beta * delta + logit + 2 * softplus(-logit)
    last = beta * (1 - beta) * delta + 2 * beta - 1
    gradient = torch.cat([y.addcmul(beta[:, None], slope), last[:, None]], dim=1)
    return TemperedPoint(torch.cat([y, logit[:, None]], dim=1), energy, gradient, likelihood)


def log_density_at_one(delta: Tensor) -> Tensor:
    """The log density of β at 1, `log(Δ / (exp Δ - 1))` (5.29). `-Δ` gives that at 0 (5.31)."""
    size = _bounded(delta)
    return (size / -torch.expm1(-size)).log() - delta.clamp(min=0)


def draw_beta(delta: Tensor, uniform: Tensor) -> Tensor:
    """Draw β from the exponential of rate Δ on [0, 1], equation 5.21."""
    size = _bounded(delta)
    near = (-torch.log1p(uniform * torch.expm1(-size)) / size).clamp(0, 1)
    return near.where(delta > 0, 1 - near)


def _bounded(delta: Tensor) -> Tensor:
    limits = torch.finfo(delta.dtype)
    return delta.abs().clamp(limits.eps**2, limits.max / 4)


def likelihood_evaluator(target: Target, name: str | None = None) -> Evaluator:
    """Δ and its gradient, from `y` and the tables of a `WhitenedTarget` of `target` by any base."""
    unit = target.data[0].new_ones(1, 1)
    whitened = WhitenedTarget(target, GaussianBase(unit, unit))
    point = differentiated(lambda y, *tables: whitened.given(*tables).neg_log_likelihood(y), name)
    return evaluator(point, target.chunk)


class Bridge(NamedTuple):
    """The distributions between a Gaussian `base` and each problem of `target`.

    `curvature` `(problem, d)` is the posterior's along each axis of `y`. The metric follows the
    line from the base's to that, so that each problem's one step size suits every β.
    """

    target: Target
    evaluate: Evaluator
    base: GaussianBase
    curvature: Tensor
    step_sizes: list[float]

    @property
    def steps(self) -> list[int]:
        """Each problem's steps in a trajectory: enough for about a quarter turn."""
        count = min(math.ceil(1.6 / median(self.step_sizes)), MOST_STEPS)
        return [count] * len(self.step_sizes)

    @property
    def log_constant(self) -> Tensor:
        """`log Z` less the logarithm of the mean of `exp(-Δ)` under the base."""
        return WhitenedTarget(self.target, self.base).log_constant

    def for_problems(self, places: list[int]) -> "Bridge":
        base, curvature = take(self[2:4], torch.tensor(places, device=self.curvature.device))
        sizes = [self.step_sizes[k] for k in places]
        return Bridge(self.target.at_places(places), self.evaluate, base, curvature, sizes)

    def base_draws(self, count: int, rng: torch.Generator) -> Tensor:
        """`count` values of `y` for each problem."""
        problems, size = self.curvature.shape
        return normal((problems * count, size), self.curvature.dtype, rng)

    def likelihood(self, y: Tensor) -> InputPoint:
        """Δ `(chain,)` and its gradient, at `y` `(chain, d)`."""
        return self.evaluate(y, (*self.base, *self.target.data))

    def at_fixed_beta(self, beta: Tensor) -> Leapfrog:
        """The integrator at `beta` `(problem, 1 or chain)`. Problems need equal step counts."""
        scale = (1 + beta[..., None] * (self.curvature[:, None] - 1)).rsqrt().flatten(0, 1)
        return self._leapfrog(at_beta, pad(scale, (0, 1)))

    def with_moving_beta(self, log_zeta: Tensor) -> Leapfrog:
        """The integrator that moves the logit of β too."""
        size = self.curvature.shape[1]
        scale = pad(self.curvature.clamp(min=1).rsqrt(), (0, 1), value=1.5 / (1 + size / 16) ** 0.5)
        return self._leapfrog(lambda delta, logit: at_logit(delta, logit, log_zeta), scale)

    def _leapfrog(self, tempered: Callable[[InputPoint, Tensor], Any], scale: Tensor) -> Leapfrog:
        def evaluate(position: Tensor, tables: Tables) -> Any:
            return tempered(self.evaluate(position[:, :-1], tables), position[:, -1])

        return Leapfrog(evaluate, (*self.base, *self.target.data), scale)
