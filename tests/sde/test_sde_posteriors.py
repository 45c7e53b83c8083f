"""SDE posteriors against the Kalman filter's."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from exact import assert_mean, quietly
from kalman import assert_posterior, smooth
from ornstein_uhlenbeck import (
    DATA,
    FIRST,
    GAPS,
    PRIOR,
    RUN,
    SECOND,
    SUBSTEPS,
    TIMES,
    at_times,
    exact,
    ornstein_uhlenbeck,
)
from torch.distributions import Normal

import dgm_infer as dgm


@pytest.mark.parametrize("length", [4, 12], ids=["blocked", "unblocked"])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_ornstein_uhlenbeck(noise, length):
    problem = dgm.condition(ornstein_uhlenbeck(), DATA, noise=noise)
    result = quietly(problem, dgm.ConstrainedHMC(block_length=length), **RUN)
    assert ("blocks of 4" if length == 4 else "one block") in result.reason
    assert_posterior(result.inputs[..., :2], at_times(result), *exact(FIRST, SECOND, noise))


@pytest.mark.parametrize(
    "sampler",
    [dgm.HMC(), dgm.ConstrainedHMC(splitting="stormer-verlet", projection="quasi-newton")],
    ids=["hmc", "verlet"],
)
@pytest.mark.slow
def test_other_samplers(sampler):
    result = quietly(dgm.condition(ornstein_uhlenbeck(), DATA, noise=0.3), sampler, **RUN)
    assert_posterior(result.inputs[..., :2], at_times(result), *exact(FIRST, SECOND, 0.3))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.slow
def test_inferred_noise(named):
    model = ornstein_uhlenbeck(("sd", "error") if named else ("sd",))
    problem = dgm.condition(model, DATA, noise="error" if named else PRIOR)
    result = quietly(problem, dgm.ConstrainedHMC(block_length=4), **RUN)
    inputs = torch.stack([result["sd"], result["error" if named else "noise"]], -1).log() * 2 + 1
    assert_posterior(inputs, at_times(result), *exact(0.7, FIRST, SECOND))


@pytest.mark.slow
def test_a_nonlinear_observation_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    model = ornstein_uhlenbeck(observe=lambda x, **_: torch.sinh(2 * x[0]))
    result = quietly(dgm.condition(model, np.sinh(2 * DATA)), **RUN)
    assert_posterior(result.inputs[..., :2], at_times(result), *exact(FIRST, SECOND, 0.0))


@pytest.mark.slow
def test_an_exact_observation_that_depends_on_a_parameter_leaves_the_path_whole():
    model = ornstein_uhlenbeck(("sd", "gain"), observe=lambda x, gain, **_: gain * x)
    result = quietly(problem := dgm.condition(model, DATA), **RUN)
    assert_posterior(result.inputs[..., :2], at_times(result), *exact(0.7, FIRST, 0, SECOND[:, 0]))
    with pytest.raises(dgm.ModelError, match="hold a parameter still"):
        quietly(problem, dgm.ConstrainedHMC(block_length=4))


@pytest.mark.slow
def test_a_hypoelliptic_oscillator_seen_in_its_smooth_entry():
    model = dgm.SDE(
        lambda x, stiffness, sd: torch.stack([x[1], -stiffness * x[0] - x[1] / 2]),
        lambda x, stiffness, sd: torch.stack([0 * sd, sd])[:, None],
        params={"stiffness": PRIOR, "sd": PRIOR},
        initial=Normal(torch.zeros(2), 1.0),
        times=TIMES,
        substeps=SUBSTEPS,
        observe=lambda x, **_: x[0],
        scheme="taylor1.5",
    )
    a = np.array([[0, 1], [0, -0.5]]) - FIRST * np.array([[0, 0], [1, 0]])
    b = SECOND * np.array([[0.0], [1.0]])

    def step(dt):
        c = a @ b
        q = dt * b @ b.mT + dt**2 / 2 * (b @ c.mT + c @ b.mT) + dt**3 / 3 * c @ c.mT
        return np.eye(2) + dt * a + dt**2 / 2 * a @ a, q

    data = np.where(np.isnan(DATA), np.nan, np.cos(TIMES))
    result = quietly(dgm.condition(model, data), dgm.ConstrainedHMC(block_length=4), **RUN)
    truth = smooth(step, [0, 0], np.eye(2), GAPS, SUBSTEPS, [1, 0], data, 0.0)
    assert_posterior(result.inputs[..., :2], at_times(result), *truth)


@pytest.mark.slow
def test_a_batch_with_its_own_gaps_and_noise():
    data = np.stack([DATA, np.roll(-DATA, 2), np.full(12, np.nan)])
    noise = np.array([0.3, 0.1, 1.0])[:, None]
    problem = dgm.condition(ornstein_uhlenbeck(), data, noise=noise, batch=True)
    result = quietly(problem, dgm.ConstrainedHMC(block_length=4), **RUN | {"chains": 64})
    assert list(result.refused) == [2]
    for k in range(2):
        one, truth = result.problem(k), exact(FIRST, SECOND, noise[k], data=data[k])
        assert_posterior(one.inputs[..., :2], at_times(one), *truth)


def test_a_clock_in_the_state_needs_no_anchor():
    """`dx = level cos(t) dt + dW`, seen exactly. The posterior of `level` is a regression's."""
    times = np.arange(1, 41) / 4
    model = dgm.SDE(
        lambda x, level: torch.stack([level * x[1].cos(), torch.ones_like(level)]),
        lambda x, level: torch.tensor([[1.0], [0.0]]),
        params={"level": ()},
        initial=[0.0, 0.0],
        times=times,
        observe=lambda x, level: x[0],
    )
    design, change = np.cos(times - 0.25) / 4, np.diff(np.sin(times), prepend=0)
    result = quietly(dgm.condition(model, np.sin(times)), dgm.ConstrainedHMC(), **RUN)
    precision = 1 + 4 * design @ design
    whitened = (result["level"] - 4 * design @ change / precision) * precision**0.5
    assert "blocks of 1 " in result.reason
    assert_mean(torch.stack([whitened, whitened**2], -1), [0.0, 1.0])


def test_an_unstable_path_still_meets_its_data():
    """Run from its start, this path would magnify rounding by 10⁴⁰."""
    model = dgm.SDE(
        lambda x, sd: x,
        lambda x, sd: sd.reshape(1, 1),
        params={"sd": PRIOR},
        initial=[0.0],
        times=range(1, 101),
        substeps=4,
    )
    data = torch.randn(100, 1, generator=torch.Generator().manual_seed(0)).double()
    data[50:52] = torch.nan
    result = quietly(dgm.condition(model, data), chains=8, draws=10, warmup=10)
    assert (result["x"] - data).nan_to_num().abs().max() < 1e-8
    assert result["x"][:, :, 50].std(1).min() > 0.01


def test_mirrored_modes_both_get_chains():
    model = dgm.SDE(
        lambda x, a: a.square().reshape(1),
        lambda x, a: torch.full((1, 1), 0.2),
        params={"a": ()},
        initial=[0.0],
        times=range(1, 11),
    )
    with pytest.warns(dgm.ConvergenceWarning, match="separate modes"):
        result = dgm.sample(dgm.condition(model, range(1, 11)), draws=20, seed=0, progress=False)
    assert 0.1 < (result["a"] > 0).double().mean() < 0.9


@pytest.mark.slow
def test_the_step_is_steady_as_substeps_grow():
    def step(substeps):
        model = dgm.SDE(
            lambda x, sd: -x,
            lambda x, sd: sd.reshape(1, 1),
            params={"sd": PRIOR},
            initial=[0.0],
            times=TIMES[1:],
            substeps=substeps,
        )
        result = quietly(dgm.condition(model, DATA[1:]), chains=32, draws=5, warmup=30)
        return result.stats["step_size"].mean()

    assert step(256) > 0.8 * step(4)


def test_the_manual():
    page, names = (Path(__file__).resolve().parents[2] / "docs" / "sde.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["path"].shape[2:] == (len(names["when"]), 1) == (51, 1)
    assert (names["path"][:, :, 20] - 0.9).abs().max() < 1e-8
