"""The schedule of windows, and each adapter against what it should find."""

import copy
import math

import numpy as np
import pytest
import runs
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from tqdm.auto import tqdm

import dgm_infer as dgm
from dgm_infer.adaptation.adapter import Adapter, window_at
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.results.checkpoints.records import encoded
from dgm_infer.samplers.chains import start_chains
from dgm_infer.smc.start import StartOptions

CPU = torch.device("cpu")
COVARIANCE = torch.tensor([[4.0, 0.19], [0.19, 0.01]], dtype=torch.float64)


def warmed_up(problem, sampler, chains, iterations, init=None):
    plan, rng = make_plan(problem, Request(sampler)), torch.Generator().manual_seed(0)
    options = StartOptions(chains, 12, init, 1.0, tqdm(disable=True))
    group, _ = start_chains(plan.sampler, plan.target, options, rng)
    for iteration in range(iterations):
        group.warm_up(iteration, iterations, rng)
    return group, rng


def acceptance(group, rng):
    return float(torch.stack([group.step(rng).acceptance_rate for _ in range(30)]).mean())


def gaussian():
    precision = COVARIANCE.inverse()
    return dgm.Density(lambda x: -(x @ precision * x).sum(-1) / 2, 2)


def assert_whitens(root, tolerance):
    ratios = torch.linalg.eigvals(root.mT @ root @ COVARIANCE.inverse()).real
    assert (ratios.log().abs() < tolerance).all(), ratios


@given(st.integers(1, 300), st.integers(1, 12), st.integers(1, 12))
def test_windows_cover_the_warm_up_evenly(iterations, most, shortest):
    windows = [window_at(k, iterations, most, shortest) for k in range(iterations)]
    firsts = [window for window in windows if window.place == 0]
    lengths = [window.length for window in firsts]
    assert [(w.number, w.place) for w in windows] == [
        (number, place) for number, length in enumerate(lengths) for place in range(length)
    ]
    assert [window.later for window in firsts] == list(range(len(firsts)))[::-1]
    assert [window.iterations_left for window in windows] == list(range(iterations, 0, -1))
    assert len(firsts) <= most
    assert max(lengths) - min(lengths) <= 1
    assert min(lengths) >= min(shortest, iterations)


def test_each_window_is_begun_and_ended_once():
    class Recording(Adapter):
        most_windows, shortest_window = 3, 2

        def begin_window(self, tuning, state):
            return state + "("

        def step(self, tuning, state, window, rng):
            return state + "s", 1.0

        def end_window(self, tuning, state, window, rng):
            return state + ")"

    adapter, state = Recording(None), ""
    for iteration in range(7):
        state, _ = adapter.advance(None, state, adapter.window(iteration, 7), None)
    assert state == "(ss)(ss)(sss)"


def test_hmc_finds_the_covariance_and_its_rate():
    group, rng = warmed_up(gaussian(), dgm.HMC(), 128, 70, torch.zeros(128, 2).double())
    assert_whitens(group.state.parameters["scale"][0], 0.01)
    assert abs(acceptance(group, rng) - 0.87) < 0.05


def test_settings_that_the_user_fixed_stay():
    group, rng = warmed_up(gaussian(), dgm.HMC(step_size=0.05, steps=3), 16, 30)
    infos = [group.step(rng) for _ in range(10)]
    assert max(float(info.step_size.max()) for info in infos) <= 0.05 * 1.0001
    assert {int(info.n_steps[0]) for info in infos} == {2, 3}


def test_a_random_walk_finds_the_covariance_and_its_rate():
    group, rng = warmed_up(gaussian(), dgm.RandomWalk(), 128, 200)
    assert_whitens(group.state.proposals[0].scale[0], 0.25)
    assert abs(acceptance(group, rng) - (0.234 + 0.2 / 2)) < 0.04


def test_each_problem_of_a_batch_gets_its_own_metric():
    noise = np.array([[0.01], [1.0]])
    problem = dgm.condition(dgm.Decoder(lambda z: z, 1), np.zeros((2, 1)), noise=noise, batch=True)
    scale = warmed_up(problem, dgm.HMC(), 32, 30)[0].state.parameters["scale"]
    np.testing.assert_allclose(scale.flatten(), noise[:, 0] / np.hypot(1, noise[:, 0]), 0.01)


@pytest.mark.slow
def test_a_mass_is_tuned_only_where_the_scales_are_uneven():
    root = warmed_up(runs.surface(), None, 32, 60)[0].state.parameters["root"][0]
    assert root[1] > 10 * root[2]
    sphere = dgm.Density(lambda x: x[..., 0], 3, constraint=dgm.constraints.Sphere())
    assert not warmed_up(sphere, None, 32, 60)[0].state.parameters["root"].numel()


def test_tempering_learns_the_normaliser_at_each_temperature():
    problem = dgm.condition(dgm.Decoder(lambda z: z, 1), [2.0], noise=0.3)
    group, rng = warmed_up(problem, dgm.SimulatedTempering(base="prior", temperatures=6), 64, 0)
    betas = group.state.parameters["betas"][0].double().numpy()[1:]
    variance = 0.3**2 / betas
    exact = norm(0, np.sqrt(1 + variance)).logpdf(2.0) + np.log(2 * math.pi * variance) / 2
    group.state = group.state.with_parameters(log_zeta=0 * group.state.parameters["log_zeta"])
    for iteration in range(150):
        group.warm_up(iteration, 150, rng)
    np.testing.assert_allclose(group.state.parameters["log_zeta"][0, 1:], exact, atol=0.25)


@pytest.mark.parametrize("name", [k for k in runs.RUNS if k not in ("hmc", "nuts", "sde")])
def test_a_step_after_the_warm_up_leaves_its_input_as_it_was(name):
    problem, sampler = runs.RUNS[name]
    group, rng = warmed_up(problem(), sampler, 8, 10)

    def snapshot():
        state = copy.deepcopy(encoded(group.state, CPU))
        state.pop("calls", None)  # The simulator's own count.
        return repr(state)

    before = snapshot()
    for _ in range(2):
        group.kernel.step(group.state, rng)
    assert snapshot() == before
