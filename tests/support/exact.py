"""Problems with independent exact answers, and the comparison with them."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import dgm_infer as dgm
from dgm_infer.generators.copies.ambient_settings import derivatives_enabled
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.targets.conditioned.manifold import Manifold


def quietly(problem, sampler=None, **options):
    """Sample for a test that judges the draws itself, such as one with many short chains."""
    with warnings.catch_warnings(action="ignore", category=dgm.ConvergenceWarning):
        warnings.simplefilter("ignore", dgm.FitWarning)
        return dgm.sample(problem, sampler, **{"seed": 0, "progress": False, **options})


def manifold_of(problem, dtype=torch.float64):
    plan = make_plan(problem, Request(dgm.ConstrainedHMC(), 1, 1, 0, dtype=dtype))
    return Manifold(plan.target)


def mean_and_error(draws):
    """The mean of `(chain, draw, ...)`, and its standard error from the spread between chains."""
    means = draws.double().mean(1)
    return means.mean(0), means.std(0) / len(means) ** 0.5


def assert_mean(draws, expected, min_ess=300):
    """The mean is within four standard errors, and those are small enough to matter."""
    mean, error = mean_and_error(draws)
    ess = draws.double().var((0, 1)) / error**2
    assert ess.min() > min_ess, f"only {ess.min():.0f} effective samples"
    score = (mean - torch.as_tensor(expected, device="cpu")) / error
    assert score.abs().max() < 4, f"off by {score.tolist()} standard errors"


def linear_posterior(matrix, observed, noise):
    """Mean and covariance of z ~ N(0, I) given `matrix @ z + noise * e = observed`."""
    variance = np.diag(np.broadcast_to(noise, len(matrix)) ** 2)
    gain = matrix.T @ np.linalg.inv(matrix @ matrix.T + variance)
    return gain @ observed, np.eye(matrix.shape[1]) - gain @ matrix


def assert_gaussian(draws, mean, covariance):
    """Means, and variances along the principal axes that have any."""
    values, vectors = np.linalg.eigh(covariance)
    free = values > 1e-10
    whitened = (draws.double() - torch.tensor(mean)) @ torch.tensor(
        vectors[:, free] / np.sqrt(values[free])
    )
    assert_mean(whitened, 0.0)
    assert_mean(whitened**2, 1.0)


class Curve(NamedTuple):
    """`x = slope(a) * b + shift(a)` for standard normals. `b` integrates out at any noise."""

    slope: object
    shift: object
    observed: float

    def decode(self, z):
        return self.slope(z[:, 0]) * z[:, 1] + self.shift(z[:, 0])

    def problem(self, noise):
        return dgm.condition(dgm.Decoder(self.decode, 2), self.observed, noise=noise)

    def moments(self, noise):
        """E[a], E[a²], P(a > 0), E[b] and E[b²], by quadrature over `a`."""
        grid = torch.linspace(-9, 9, 400_000, dtype=torch.float64)
        a, slope, shift = grid.numpy(), self.slope(grid).numpy(), self.shift(grid).numpy()
        variance = slope**2 + noise**2
        weights = stats.norm.pdf(a) * stats.norm.pdf(self.observed, shift, np.sqrt(variance))
        b = slope * (self.observed - shift) / variance
        return np.stack([a, a**2, a > 0, b, b**2 + noise**2 / variance]) @ weights / weights.sum()

    def check(self, result, noise):
        a, b = result["z"].unbind(-1)
        assert_mean(torch.stack([a, a**2, (a > 0).to(a), b, b**2], dim=-1), self.moments(noise))


CURVED = Curve(lambda a: torch.exp(a / 2), lambda a: a**2 / 2, 1.0)
# Two modes of unequal width and weight, which no chain crosses at small noise.
TWO_MODES = Curve(lambda a: 0.15 * torch.exp(a / 3), lambda a: (a - 0.3) ** 2, 1.5)
# A long step along this one often lands on another fold, from which it does not return.
FOLDED = Curve(lambda a: torch.ones_like(a), lambda a: torch.sin(3 * a), 0.5)


def small_network(inputs, outputs, seed=0):
    """A smooth perceptron in float64, with weights that do not depend on global state."""
    network = torch.nn.Sequential(
        torch.nn.Linear(inputs, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs)
    ).double()
    rng = torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.5, generator=rng)
    return network


def assert_true_geometry(problem, reference=None):
    """The log-determinant and its force equal those from finite differences of `reference`.

    That maps inputs to outputs in float64, and is by default the problem's own model.
    """
    reference = reference or (lambda z: manifold.posterior.predict(z)["mean"])
    with derivatives_enabled():
        manifold = manifold_of(problem)
        size, noise = manifold.input_dim, problem.observations[0].noise
        inputs = torch.randn(3, size, generator=torch.Generator().manual_seed(5)).double()
        point = manifold.point(manifold.lift(inputs))
        steps = torch.eye(size, dtype=torch.float64)

        def half_log_det(z, h=1e-5):
            with torch.no_grad():
                block = (reference(z + h * steps) - reference(z - h * steps)) / (2 * h * noise)
            return (block @ block.T + steps).logdet() / 2

        expected = torch.stack([half_log_det(z) for z in inputs])
        slopes = [half_log_det(inputs[0] + e) - half_log_det(inputs[0] - e) for e in 1e-4 * steps]
    torch.testing.assert_close(point.geometry.half_log_det, expected, rtol=0, atol=1e-6)
    if not manifold.derivatives.kinked or manifold.derivatives.mode.force != "differences":
        force = torch.stack(slopes) / 2e-4
        torch.testing.assert_close(point.gradient[0, :size], force, rtol=1e-3, atol=1e-4)
    return manifold.derivatives


def always_returned(back, start):
    """In place of the reversibility check."""
    return torch.ones_like(back.converged)


def grid_moments(log_density, low, high):
    """E[x] and E[x²] under an unnormalised density of one variable, which is zero where NaN."""
    grid = torch.linspace(low, high, 200_001, dtype=torch.float64)
    weights = log_density(grid).nan_to_num(-torch.inf, neginf=-torch.inf).softmax(0)
    return torch.stack([weights @ grid, weights @ grid**2])


def assert_moments(draws, expected):
    """The first two moments of scalar draws `(chain, draw)`."""
    assert_mean(torch.stack([draws.double(), draws.double() ** 2], dim=-1), expected)


def loudly(problem, sampler=None, **options):
    """Sample a short run, for which any warning fails the test."""
    return dgm.sample(problem, sampler, **{"seed": 0, "progress": False, "draws": 100, **options})
