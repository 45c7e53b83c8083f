"""What a result says of its modes, and when it warns."""

import numpy as np
import pytest
import torch
from made_up import normal, result_of

from dgm_infer.results.diagnostics import convergence_warnings
from dgm_infer.results.modes import modes_among


def apart(first, chains=64):
    """Draws whose `first` chains stay in one mode, and the rest in another."""
    return normal(chains, 100, 2) + 20 * (torch.arange(chains) < first)[:, None, None]


def test_known_weights_are_silent_and_are_printed():
    result = result_of(apart(16), start_errors=[0.005, 0.005])
    assert not convergence_warnings(result)
    heavy, light = result.summary().modes
    assert (heavy.weight, light.weight) == (0.75, 0.25)
    assert light.contains[:16].all()
    assert "Mode 1: weight 0.250 ± 0.008, at a[0] ≈ 20" in str(result.summary())


@pytest.mark.parametrize(
    ("first", "start_errors"), [(16, []), (2, []), (16, [0.05, 0.05]), (16, [np.nan, np.nan])]
)
def test_unknown_weights_are_named(first, start_errors):
    (message,) = convergence_warnings(result_of(apart(first), start_errors=start_errors))
    assert "Each mode has mixed, but their weights" in message


def test_a_mode_that_has_not_mixed_is_named():
    draws = apart(16)
    draws[:16] += normal(16, 1, 2, seed=1)
    (message,) = convergence_warnings(result_of(draws, start_errors=[0.005, 0.005]))
    assert "within one of 2 separate modes, of weight 0.25: R-hat is" in message


def test_mirror_modes_that_no_variable_shows_are_no_cause_for_alarm():
    inputs = apart(20) - 10
    result = result_of(inputs.abs(), inputs)
    assert not convergence_warnings(result)
    assert len(result.summary().modes) == 1
    shifted = inputs.abs() + 1.5 * (inputs > 0)
    assert "R-hat is" in convergence_warnings(result_of(shifted, inputs))[0]


def test_an_angle_that_wraps_round_has_one_mode():
    inputs = normal(16, 100, 2)
    assert len(result_of((0.2 * inputs) % (2 * np.pi), inputs).summary().modes) == 1


def test_the_values_of_a_discrete_variable_are_not_modes():
    assert len(modes_among({"k": (3 * normal(8, 200)).round(), "a": normal(8, 200, seed=1)})) == 1


@pytest.mark.parametrize("rate", [0.5, 0.02])
def test_the_error_covers_the_weight_as_often_as_it_claims(rate):
    rng, covered = np.random.default_rng(0), []
    for seed in range(100):
        fresh, is_redrawn = rng.random((32, 60)) < 0.3, rng.random((32, 60)) < rate
        last = np.maximum.accumulate(is_redrawn * np.arange(60), axis=1)
        labels = torch.from_numpy(np.take_along_axis(fresh, last, 1))
        modes = modes_among({"a": normal(32, 60, seed=seed) + 30 * labels})
        (mode,) = (each for each in modes if labels[each.contains].all())
        covered.append(abs(mode.weight - 0.3) < 1.96 * mode.stderr)
    assert np.mean(covered) >= 0.88  # Three standard errors below 95%.
