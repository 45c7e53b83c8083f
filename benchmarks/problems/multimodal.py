"""Posteriors with several modes or a funnel, each with an exact answer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor
from torch.distributions import Normal, Uniform

import dgm_infer as dgm


class Case(NamedTuple):
    """A problem, a function from its result to each draw's mode, and the modes' true weights."""

    problem: Any
    labels: Callable[[Any], Tensor]
    weights: list[float]


def mixture(weights: list[float], means: Any, sds: list[float]) -> Case:
    """Gaussians with diagonal covariances, far enough apart that each draw has one of them."""
    log_weights = torch.tensor(weights, dtype=torch.float64).log()
    parts = Normal(torch.as_tensor(means).double(), torch.tensor(sds).double()[:, None])

    def terms(x: Tensor) -> Tensor:
        return log_weights + parts.log_prob(x[..., None, :]).sum(-1)

    problem = dgm.Density(lambda x: terms(x).logsumexp(-1), parts.mean.shape[1])
    return Case(problem, lambda result: terms(result["x"]).argmax(-1), weights)


def negligible_mode() -> Case:
    """Annealing settles near 3, where the mass is 1e-11. Nearly all of it is near 10."""
    model = dgm.Simulator(lambda t: t.expand(5), {"t": ()})
    problem = dgm.condition(
        model, [10.0] * 5, likelihood=lambda t, y: -2 * (((y - t) / 0.1) ** 2 / 3).log1p()
    )
    return Case(problem, lambda result: (result["t"] > 7).long(), [0.0, 1.0])


def two_roots() -> Case:
    """One exact observation, with a shallow root and a steep one in the first input."""

    def curve(a: Any) -> Any:
        return a.exp() ** 2 / 4 + (-a).exp()

    model = dgm.Simulator(lambda a, b: curve(a) + 0.2 * b, {"a": (), "b": ()})
    grid = torch.linspace(-4, 4, 400_001, dtype=torch.float64)
    density = (-grid.square() / 2 - ((3 - curve(grid)) / 0.2).square() / 2).exp()
    right = float(density[grid > 0].sum() / density.sum())
    return Case(dgm.condition(model, 3.0), lambda x: (x["a"] > 0).long(), [1 - right, right])


def two_moons() -> Case:
    """Lueckmann and others (2021), observed exactly. Symmetry gives the weights."""

    def simulate(theta: Tensor, angle: Tensor, radius: Tensor) -> Tensor:
        first = radius * angle.cos() + 0.25 - (theta[0] + theta[1]).abs() / math.sqrt(2)
        return torch.stack([first, radius * angle.sin() + (theta[1] - theta[0]) / math.sqrt(2)])

    inputs = {
        "theta": Uniform(-torch.ones(2), torch.ones(2)),
        "angle": Uniform(-math.pi / 2, math.pi / 2),
        "radius": Normal(0.1, 0.01),
    }
    problem = dgm.condition(dgm.Simulator(simulate, inputs), [-0.3, 0.16])
    return Case(problem, lambda result: (result["theta"].sum(-1) > 0).long(), [0.5, 0.5])


def slcp() -> Case:
    """Lueckmann and others (2021): four points of a Gaussian whose sds are squared parameters."""
    sds, correlation = np.array([1.0, 0.81]), math.tanh(0.6)
    noise = np.random.default_rng(1).normal(size=(4, 2))
    noise[:, 1] = correlation * noise[:, 0] + math.sqrt(1 - correlation**2) * noise[:, 1]
    data = torch.tensor(np.array([0.7, -1.5]) + sds * noise)

    def log_likelihood(theta: Tensor, y: Tensor) -> Tensor:
        sd, rho = theta[2:4].square(), theta[4].tanh()
        a, b = ((data - theta[:2]) / sd).unbind(-1)
        squares = (a * a - 2 * rho * a * b + b * b).sum() / (1 - rho**2)
        return -squares / 2 - 4 * sd.log().sum() - 2 * (1 - rho**2).log()

    prior = Uniform(torch.full((5,), -3.0), torch.full((5,), 3.0))
    model = dgm.Simulator(lambda theta: theta, {"theta": prior})
    problem = dgm.condition(model, torch.zeros(5), likelihood=log_likelihood)

    def quadrant(result: Any) -> Tensor:
        return 2 * (result["theta"][..., 2] > 0) + (result["theta"][..., 3] > 0)

    return Case(problem, quadrant, [0.25] * 4)


def _scattered(modes: int, size: int) -> np.ndarray:
    return 2 * np.random.default_rng(0).normal(size=(modes, size))


CASES: dict[str, Callable[[], Case]] = {
    "negligible mode": negligible_mode,
    "narrow mode": lambda: mixture([0.7, 0.3], [[3.0, 3.0], [-3.0, -3.0]], [0.1, 1.0]),
    "mixture in 1": lambda: mixture([0.2, 0.5, 0.3], [[-6.0], [1.0], [9.0]], [0.7, 0.05, 0.3]),
    "mixture in 2": lambda: mixture(
        [0.1, 0.4, 0.2, 0.3], [[-5.0, 1.0], [2.0, 7.0], [4.0, -4.0], [0.0, 0.0]], [0.6, 0.2, 1, 0.1]
    ),
    "mixture in 10": lambda: mixture([0.25, 0.6, 0.15], _scattered(3, 10), [1.0, 0.5, 0.7]),
    "two roots": two_roots,
    "two moons": two_moons,
    "slcp": slcp,
}

EFFECTS = 28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0  # The eight schools of Rubin (1981).
ERRORS = 15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0


class Funnel(NamedTuple):
    """A density whose first entry is a log scale, and that entry's true mean and sd."""

    problem: Any
    mean: float
    sd: float


def neal(size: int = 10) -> Funnel:
    def log_prob(x: Tensor) -> Tensor:
        v = x[..., 0]
        return -v * v / 18 - (size - 1) * v / 2 - x[..., 1:].square().sum(-1) * (-v).exp() / 2

    return Funnel(dgm.Density(log_prob, size), 0.0, 3.0)


def eight_schools() -> Funnel:
    """Centred, as `(log τ, μ, θ)`, with τ half-Cauchy and μ normal, both of scale 5."""
    effects, errors = torch.tensor(EFFECTS), torch.tensor(ERRORS)

    def log_prob(x: Tensor) -> Tensor:
        log_tau, mu, theta = x[..., 0], x[..., 1], x[..., 2:]
        prior = log_tau - ((2 * log_tau).exp() / 25).log1p() - mu * mu / 50
        groups = ((theta - mu[..., None]) * (-log_tau[..., None]).exp()).square().sum(-1)
        return prior - 8 * log_tau - (groups + ((effects - theta) / errors).square().sum(-1)) / 2

    log_tau, mu = np.linspace(-14, 6, 2001)[:, None], np.linspace(-25, 30, 551)
    sds = np.hypot(np.exp(log_tau)[..., None], ERRORS)
    marginal = (norm.pdf(EFFECTS, mu[:, None], sds).prod(-1) * norm.pdf(mu, 0, 5)).sum(1)
    grid = log_tau[:, 0]
    density = marginal * np.exp(grid) / (1 + np.exp(2 * grid) / 25)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    return Funnel(dgm.Density(log_prob, 10), float(mean), float(sd))


FUNNELS: dict[str, Callable[[], Funnel]] = {"neal": neal, "eight schools": eight_schools}
