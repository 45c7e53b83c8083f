"""Black boxes with narrow kernels or failures, and their posteriors by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Normal

import dgm_infer as dgm


def raises():
    raise RuntimeError("the solver diverged")


class Case(NamedTuple):
    """Statistics `mean(theta)` plus Gaussian `noise`, under a standard-normal prior.

    `works(theta)` is the chance that a simulation does not end in `failure()`.
    """

    mean: Callable
    noise: Any
    observed: Any
    epsilon: Any
    size: int = 1
    works: Callable = lambda theta: 1.0
    failure: Callable = lambda: np.nan

    def problem(self, replicates=1):
        count = np.size(self.observed)

        def simulate(theta, rng):
            level, noise = rng.random(), rng.standard_normal(count)
            if level >= self.works(theta):
                return self.failure()
            return self.mean(theta) + noise * self.noise

        prior = Normal(torch.zeros(self.size), 1.0)
        return dgm.BlackBox(
            simulate, prior, self.observed, epsilon=self.epsilon, replicates=replicates
        )

    def posterior(self, replicates=1):
        """Points `(size, n)` and their weights, under a diagonal synthetic likelihood.

        With one replicate, that is the posterior of the kernel likelihood with any number.
        """
        count = 10_000 if self.size == 1 else 800 if replicates == 1 else 100
        axis = (np.arange(count) + 0.5) / count * 10 - 5
        grid = np.stack(np.meshgrid(*[axis] * self.size)).reshape(self.size, -1)
        with np.errstate(invalid="ignore"):
            gaps = np.reshape(self.mean(grid), (-1, grid.shape[1])).T - self.observed
        total, levels = 0.0, (np.arange(100) + 0.5)[:, None, None] / 100
        for k in range(1, replicates + 1):  # The replicates that work.
            spread = stats.chi2.ppf(levels, k - 1) / (k - 1) if k > 1 else 0 * levels[:1]
            variance = np.square(self.noise) * (1 / k + spread) + np.square(self.epsilon)
            density = stats.norm.pdf(gaps, 0, np.sqrt(variance)).mean(0).prod(-1)
            chance = stats.binom.pmf(k, replicates, np.multiply(self.works(grid), 1.0))
            total = total + chance * k / replicates * np.nan_to_num(density)
        weights = total * np.exp(-np.square(grid).sum(0) / 2)
        return grid, weights / weights.sum()

    def moments(self, replicates=1):
        """The means and the standard deviations."""
        grid, weights = self.posterior(replicates)
        mean = grid @ weights
        return mean, np.sqrt((grid - mean[:, None]) ** 2 @ weights)


def first(theta):
    return theta[0]


def both(theta):
    return np.array([theta[0] + theta[1], theta[0] - 0.5 * theta[1]])


def twice(theta):
    return np.array([theta[0], theta[0]])


def positive(theta):
    return theta[0] > 0


EASY = {
    "wide": Case(first, 0.5, 1.0, 0.5),
    "no noise": Case(first, 0.0, 1.0, 0.05),
    "two wide": Case(both, 0.3, [1.0, 0.2], 0.5, 2),
}
NARROW = {
    "linear": Case(first, 0.5, 1.0, 1e-6),
    "moderate": Case(first, 0.5, 1.0, 0.05),
    "curved": Case(lambda t: np.exp(t[0]), 0.5, 1.5, 1e-4),
    "two modes": Case(lambda t: (t[0] - 0.3) ** 2, 0.3, 1.5, 1e-5),
    "two by two": Case(both, 0.4, [1.0, 0.2], 1e-4, 2),
    "one of two": Case(both, 0.4, [1.0, 0.2], [1e-5, 0.5], 2),
    "ridge": Case(lambda t: t[0] + t[1] ** 2 / 2, 0.3, 1.0, 1e-4, 2),
    "modes apart": Case(
        lambda t: np.array([t[0], t[1] ** 2]), [0.5, 0.1], [1, 1.5], [1e-6, 0.2], 2
    ),
    "too many": Case(twice, 0.5, [1.0, 0.6], 1e-4),
    "a few too many": Case(twice, 0.5, [1.0, 0.6], 0.05),
}
FAILING = {
    "square root": Case(lambda t: np.sqrt(t[0]), 0.3, 0.5, 0.1, works=positive),
    "piled": Case(first, 0.1, -0.5, 0.2, works=positive, failure=lambda: np.inf),
    "hole": Case(first, 0.3, 0.3, 0.5, works=lambda t: abs(t[0]) > 0.15, failure=raises),
    "split": Case(first, 0.2, 0.15, 0.4, works=lambda t: abs(t[0]) > 0.8),
    "disc": Case(both, 0.3, [1.0, 0.2], 0.5, 2, lambda t: t[0] ** 2 + t[1] ** 2 < 0.5, raises),
    "by chance": Case(first, 0.3, 0.0, 0.7, works=lambda t: special.ndtr(2 * t[0])),
    "narrow too": Case(first, 0.5, 0.2, 1e-4, works=positive),
}
