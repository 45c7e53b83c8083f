"""The energies `|y|² / 2 + β Δ(y)` of tempering (Graham 2018, section 5.4).

A position is `y` and then one more coordinate: β itself, which has no scale and so stays still in
a trajectory, or its logit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from dgm_infer.batch import by_problem, take
from dgm_infer.mcmc.leapfrog import InputPoint, Leapfrog
from dgm_infer.mcmc.likelihood import Tables
from dgm_infer.targets.base import half_square


class HeatedPoint(NamedTuple):
    """It keeps the misfit and its gradient, so that a change of β needs no evaluation."""

    position: Tensor
    energy: Tensor
    gradient: Tensor
    neg_log_likelihood: InputPoint


def at_beta(neg_log_likelihood: InputPoint, beta: Tensor) -> HeatedPoint:
    """For `beta` `(chain,)`."""
    y, value, slope = neg_log_likelihood
    gradient = pad(y.addcmul(beta[:, None], slope), (0, 1))
    position = torch.cat([y, beta[:, None]], dim=1)
    return HeatedPoint(position, half_square(y) + beta * value, gradient, neg_log_likelihood)


def at_logit(neg_log_likelihood: InputPoint, logit: Tensor, log_zeta: Tensor) -> HeatedPoint:
    """Equation 5.23, with `log_zeta` `(problem, 1)`."""
    (y, value, slope), beta = neg_log_likelihood, logit.sigmoid()
    delta = (by_problem(value, len(log_zeta)) + log_zeta).flatten()
    energy = half_square(y) + beta * delta + logit + 2 * softplus(-logit)
    last = beta * (1 - beta) * delta + 2 * beta - 1
    gradient = torch.cat([y.addcmul(beta[:, None], slope), last[:, None]], dim=1)
    return HeatedPoint(torch.cat([y, logit[:, None]], dim=1), energy, gradient, neg_log_likelihood)


def log_density_at_one(delta: Tensor) -> Tensor:
    """`log(Δ / (exp Δ - 1))`, equation 5.29. At `-Δ` it is that at zero, equation 5.31."""
    size = _bounded(delta)
    return (size / -torch.expm1(-size)).log() - delta.clamp(min=0)


def draw_beta(delta: Tensor, uniform: Tensor) -> Tensor:
    """From the exponential of rate Δ on [0, 1], equation 5.21."""
    size = _bounded(delta)
    near = (-torch.log1p(uniform * torch.expm1(-size)) / size).clamp(0, 1)
    return near.where(delta > 0, 1 - near)


def _bounded(delta: Tensor) -> Tensor:
    limits = torch.finfo(delta.dtype)
    return delta.abs().clamp(limits.eps**2, limits.max / 4)


class Heat(NamedTuple):
    """The dynamics of some problems at any β.

    `stiffness` `(problem, d)` is the posterior's curvature along each axis of `y`. The metric
    follows the line from the base's to that, so that one step size suits every β.
    """

    neg_log_likelihood: Callable[[Tensor, Tables], InputPoint]
    tables: Tables
    stiffness: Tensor

    def for_problems(self, problems: Tensor) -> "Heat":
        return Heat(self.neg_log_likelihood, *take((self.tables, self.stiffness), problems))

    def fixed(self, beta: Tensor) -> Leapfrog:
        """At `beta` `(problem, 1)` or `(problem, chain)`. All must take as many steps."""
        scale = (1 + beta[..., None] * (self.stiffness[:, None] - 1)).rsqrt().flatten(0, 1)
        return self._leapfrog(at_beta, pad(scale, (0, 1)))

    def joint(self, log_zeta: Tensor) -> Leapfrog:
        """With the logit of β moving too."""
        size = self.stiffness.shape[1]
        scale = pad(self.stiffness.clamp(min=1).rsqrt(), (0, 1), value=1.5 / (1 + size / 16) ** 0.5)
        return self._leapfrog(
            lambda neg_log_likelihood, logit: at_logit(neg_log_likelihood, logit, log_zeta), scale
        )

    def _leapfrog(self, heated: Callable[[InputPoint, Tensor], Any], scale: Tensor) -> Leapfrog:
        def evaluate(position: Tensor, tables: Tables) -> Any:
            return heated(self.neg_log_likelihood(position[:, :-1], tables), position[:, -1])

        return Leapfrog(evaluate, self.tables, scale)
