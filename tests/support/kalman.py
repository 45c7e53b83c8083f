"""Exact posteriors of linear SDEs: the Kalman smoother, on a grid over two parameters."""

import numpy as np
import torch
from exact import assert_mean
from scipy import stats

GRID = np.stack(np.meshgrid(*2 * [np.linspace(-6, 6, 121)], indexing="ij")).reshape(2, -1)


def smooth(step, mean, covariance, gaps, substeps, row, data, noise):
    """Log likelihoods `(n,)`, and smoothed means and variances `(n, time, state)`.

    `step(dt)` gives `F` and `Q` of `x' = F x + N(0, Q)` for each of `n` models, and
    `data = row @ x + noise * e`.
    """
    total, before, after, moves = 0.0, [], [], []
    mean, row = np.asarray(mean, float)[..., None], np.asarray(row, float)[..., None, :]
    for gap, value in zip(gaps, data, strict=True):
        (f, q), move = step(gap / substeps), np.eye(row.shape[-1])
        for _ in range(substeps):
            mean, covariance, move = f @ mean, f @ covariance @ f.mT + q, f @ move
        before.append((mean, covariance))
        if not np.isnan(value):
            variance = row @ covariance @ row.mT + np.reshape(noise, (-1, 1, 1)) ** 2
            gain, error = covariance @ row.mT / variance, value - row @ mean
            total = total + stats.norm.logpdf(error, 0, np.sqrt(variance))[:, 0, 0]
            mean, covariance = mean + gain * error, covariance - gain @ gain.mT * variance
        after.append((mean, covariance))
        moves.append(move)
    for t in reversed(range(len(data) - 1)):
        gain = after[t][1] @ moves[t + 1].mT @ np.linalg.inv(before[t + 1][1])
        first, second = (a - b for a, b in zip(after[t + 1], before[t + 1], strict=True))
        after[t] = after[t][0] + gain @ first, after[t][1] + gain @ second @ gain.mT
    means, covariances = (np.stack(each, 1) for each in zip(*after, strict=True))
    return total, means[..., 0], covariances.diagonal(axis1=2, axis2=3)


def assert_posterior(inputs, states, log_likelihood, means, variances):
    """Two moments of the parameters' `inputs`, and of each of `states` that is not known."""
    log_weights = np.nan_to_num(log_likelihood, nan=-np.inf) - (GRID**2).sum(0) / 2
    weights = np.exp(log_weights - log_weights.max())
    kept = weights > 1e-12
    values = np.hstack([GRID.T, means.reshape(len(means), -1)])[kept]
    spreads = np.hstack([0 * GRID.T, variances.reshape(len(means), -1)])[kept]
    mean = np.average(values, 0, weights[kept])
    variance = np.average(spreads + (values - mean) ** 2, 0, weights[kept])
    free = variance > 1e-9
    draws = torch.cat([inputs, states.flatten(2)], dim=-1)
    assert (draws - torch.tensor(mean))[..., ~free].abs().sum() < 1e-8 * draws.numel()
    whitened = (draws - torch.tensor(mean))[..., free] / torch.tensor(variance[free]).sqrt()
    assert_mean(whitened, 0.0)
    assert_mean(whitened**2, 1.0)
