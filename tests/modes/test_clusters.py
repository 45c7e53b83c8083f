"""Clusters are found where there is a valley, and only there."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgm_infer.modes.clusters import find_cuts, labels_by


def ring(rng, count):
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def funnel(rng, count):
    scale = 3 * rng.normal(size=(count, 1))
    return np.hstack([scale, np.exp(scale / 2) * rng.normal(size=(count, 9))])


WHOLE = {
    "normal": lambda rng, count: rng.normal(size=(count, 60)),
    "uniform": lambda rng, count: rng.uniform(size=(count, 3)),
    "cauchy": lambda rng, count: rng.standard_cauchy((count, 4)),
    "arcsine": lambda rng, count: rng.beta(0.5, 0.5, (count, 2)),
    "repeated": lambda rng, count: rng.normal(size=(count // 16, 3)).repeat(16, 0),
    "constant": lambda rng, count: np.ones((count, 2)),
    "constrained": lambda rng, count: np.stack(
        [rng.normal(size=count), 1e-12 * (rng.integers(9, size=count) + rng.random(count) / 99)], 1
    ),
    "ring": ring,
    "funnel": funnel,
}


@pytest.mark.parametrize("count", [20, 300, 4096])
@pytest.mark.parametrize("name", WHOLE)
def test_a_connected_distribution_stays_whole(name, count):
    assert not any(find_cuts(WHOLE[name](np.random.default_rng(seed), count)) for seed in range(5))


@given(st.integers(2, 6), st.integers(1, 20), st.integers(0, 1000))
def test_separate_gaussians_are_found_however_they_are_stretched(count, size, seed):
    rng = np.random.default_rng(seed)
    truth = rng.choice(count, 3000, p=rng.dirichlet([8] * count))
    points = rng.uniform(0.1, 1, count)[truth, None] * rng.normal(size=(3000, size))
    points[:, 0] += 15 * truth
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    points = points @ turn * np.exp(3 * rng.normal(size=size))
    labels = labels_by(find_cuts(points), points)
    assert len(set(zip(truth, labels, strict=True))) == len(set(labels)) == count
