"""Tuning where much of the posterior lies against the edge of its support."""

import math

import pytest
import torch
from exact import loudly
from scipy import stats

import dgm_infer as dgm
from dgm_infer.adaptation.trajectory import JumpProfile
from dgm_infer.mcmc.kernel import Failure


def normal_above(edge, size):
    def log_prob(x):
        return (-(x * x).sum(-1) / 2).where(x[..., 0] > edge, -torch.inf)

    return dgm.Density(log_prob, size), stats.truncnorm(edge, math.inf)


def exponential():
    return dgm.Density(lambda x: (-x[..., 0]).where(x[..., 0] > 0, -torch.inf), 1), stats.expon()


CASES = {
    "half normal": lambda: normal_above(0.0, 1),
    "one of five cut in half": lambda: normal_above(0.0, 5),
    "a tail cut off": lambda: normal_above(-1.5, 5),
    "exponential": exponential,
}


@pytest.mark.parametrize("case", CASES)
def test_a_wall_does_not_make_the_steps_tiny_and_many(case):
    density, exact = CASES[case]()
    result = loudly(density, dgm.HMC(), chains=64, draws=1000)
    table = result.summary()
    assert table["ess_bulk"][0] > 1000
    assert abs(table["mean"][0] - exact.mean()) < 4 * table["mcse"][0]
    assert result.stats["n_steps"].double().mean() < 50


def test_a_trajectory_is_judged_by_its_last_point_inside():
    """The chains: stay inside; leave at once; leave later; diverge and then overflow."""
    out, diverging = Failure.NON_FINITE, Failure.DIVERGING
    profile, position = JumpProfile([3]), torch.zeros(4, 1)
    observe = profile.begin(position, [3])
    for step, (rates, failures) in enumerate(
        [
            ([0.9, 0.0, 0.75, 0.9], [0, out, 0, 0]),
            ([0.8, 0.0, 0.0, 0.0], [0, out, out, diverging]),
            ([0.5, 0.0, 0.0, 0.0], [0, out, out, out]),
        ]
    ):
        observe(step, None, position, torch.tensor(rates), torch.tensor(failures))
    assert profile.inside_acceptance.tolist() == [[0.5, 0.0, 0.75, 0.0]]
