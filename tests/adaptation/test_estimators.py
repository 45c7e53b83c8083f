"""What the adapters are made of: the step size, the metric, the steps and the proposals."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dgm_infer.adaptation.metric import fit_scale, uneven_scale
from dgm_infer.adaptation.proposal import ProposalTuning
from dgm_infer.adaptation.step_size import StepSize, update_all
from dgm_infer.adaptation.trajectory import NEAR_BEST, JumpProfile
from dgm_infer.mcmc.gradient_free.sweep import tuned_random_walk


def draws(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@given(st.floats(-6, 1), st.floats(-3, 0), st.floats(0.3, 0.9))
def test_the_step_size_reaches_its_target_from_afar(log_first, log_width, target):
    step, width = StepSize(10**log_first, 10.0, target), 10**log_width
    for _ in range(120):
        step.update(math.exp(-((step.value / width) ** 2)))
    assert step.value == pytest.approx(width * math.sqrt(-math.log(target)), rel=0.05)


def test_the_step_size_keeps_within_its_bounds_and_averages_since_its_restart():
    step = StepSize(1.0, 2.0, 0.8)
    for rate, bound in ((0.0, 1e-12), (1.0, 2.0)):
        for _ in range(200):
            step.update(rate)
        assert step.value == bound
    step.restart()
    step.update(1.0)
    step.average()
    assert step.value == pytest.approx(2.0)


def test_each_problem_is_tuned_by_its_own_chains_and_only_if_it_moved():
    steps = [StepSize(1.0, 10.0, 0.5) for _ in range(3)]
    mean = update_all(steps, torch.tensor([1.0, 1.0, 0.0, 0.0, 0.0, 1.0]), [1, 1, 0])
    assert mean == 0.5
    assert steps[0].value > 1 > steps[1].value
    assert steps[2] == StepSize(1.0, 10.0, 0.5)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_metric_of_a_gaussian_is_exact_from_few_draws(seed, size):
    root = draws(size, size, seed=seed)
    covariance = root @ root.T + 0.1 * torch.eye(size)
    positions = 5 + 0.3 * draws(1, 4 * size + 4, size, seed=seed + 1)  # Not even from it.
    scale = fit_scale(positions, positions @ covariance.inverse(), torch.ones(1, size).double())
    torch.testing.assert_close(scale[0] @ scale[0], covariance, rtol=1e-3, atol=1e-3)


def test_the_metric_is_diagonal_with_too_few_draws_and_ignores_failed_chains():
    sd, positions = torch.logspace(-2, 2, 10).double(), draws(1, 8, 10)
    gradients = positions / sd**2
    gradients[0, 3] = torch.nan
    torch.testing.assert_close(
        fit_scale(positions, gradients, torch.ones(1, 10).double()), sd[None]
    )


def test_a_problem_with_degenerate_draws_keeps_its_metric():
    positions, previous = draws(2, 20, 2), torch.full((2, 2), 7.0).double()
    positions[1] = 1.0
    scale = fit_scale(positions, positions / 4, previous)
    torch.testing.assert_close(scale, torch.stack([2 * torch.eye(2), 7 * torch.eye(2)]).double())


def test_a_diagonal_mass_is_proposed_only_for_uneven_scales():
    ones = torch.ones(3)
    assert uneven_scale(ones, torch.tensor([1.0, 2.0, 4.0]), 10 * ones) is None
    scale = uneven_scale(ones, torch.tensor([1.0, 1.0, 1e8]), 10 * ones)
    torch.testing.assert_close(scale, torch.tensor([[1.0, 1.0, 0.01]]))


@pytest.mark.parametrize("step", [0.05, 0.2])
def test_trajectories_on_a_gaussian_are_the_longest_that_jump_nearly_the_best_per_step(step):
    most = round(3 / step)
    profile, position, momentum = JumpProfile([most]), draws(4000, 2), draws(4000, 2, seed=1)
    observe = profile.begin(position, [most])
    for k in range(most):
        time = (k + 1) * step
        moved = position * math.cos(time) + momentum * math.sin(time)
        observe(k, None, moved, torch.ones_like(moved[:, 0]), torch.zeros(len(moved)))
    (steps,) = profile.best_steps([step], 0.0, False)
    # Jitter spreads the time over its second half. An input's squared jump goes as sin²(t / 2),
    # and that of its square as sin² t.
    lengths = torch.linspace(0.1, 3, 300)
    times = lengths[:, None] * torch.linspace(0.5, 1, 100)
    rates = torch.minimum(((times / 2).sin() ** 2).mean(1), (times.sin() ** 2).mean(1)) / lengths
    longest = float(lengths[rates >= NEAR_BEST * rates.max()][-1])
    assert abs(steps * step - longest) < 0.1 + step


def test_a_proposal_follows_the_covariance_of_its_block():
    root = torch.tensor([[2.0, 1.0, 0.0], [0.0, 0.5, 0.0], [0.0, 0.0, 9.0]]).double()
    tuning = ProposalTuning(tuned_random_walk(torch.arange(2)), 1)
    tuning.fit(draws(1, 20_000, 3) @ root)
    (scale,) = tuning.proposal.scale
    torch.testing.assert_close(scale.T @ scale, (root.T @ root)[:2, :2], rtol=0.05, atol=0)
