"""Cheaper forces: exact whatever the force, and chosen only where they help."""

import pytest
import torch
from exact import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    grid_moments,
    linear_posterior,
    quietly,
)
from runs import assert_same, with_copies
from torch import nn

import dgm_infer as dgm
from dgm_infer.adaptation import force as choice
from dgm_infer.generators.cost import Cost
from dgm_infer.jit.rewriting.smoothing import _SmoothRelu
from dgm_infer.mcmc.force import LEARNT, ForceKernel
from dgm_infer.mcmc.hamiltonian_state import Trajectory
from dgm_infer.mcmc.surrogate import fit_surrogate, surrogate_point
from dgm_infer.results.diagnostics import convergence_warnings
from dgm_infer.targets.problem import TargetOptions


def skewed(x):
    return 2 * x - x.exp()


def rng():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def everything_is_costly(monkeypatch):
    monkeypatch.setattr(choice.ForceAdapter, "_gradient_work", lambda self, state: 1e7)


def wrong_surrogate(size, width):
    """The force of a Gaussian in the wrong place."""
    points = 1.0 + width * torch.randn(200, size, dtype=torch.float64, generator=rng())
    return fit_surrogate(points, (points - 1.0) / width**2, 8, rng())


def run_on(surrogate, position, draws):
    target = dgm.Density(lambda x: skewed(x).sum(-1), 1).target(TargetOptions())
    kernel, random = ForceKernel(target, Trajectory(steps=3)), rng()
    state = kernel.init(position)._replace(step_sizes=[0.4])
    fallback = {"step_sizes": [0.5], "steps": [3], "scale": state.parameters["scale"]}
    tables = [table[None] for table in surrogate]
    state = kernel.with_force(state, LEARNT, surrogate=tables, fallback=fallback)
    path, rates = [], []
    for _ in range(draws):
        state, info = kernel.step(state, random)
        path.append(state.point.position[:, 0])
        rates.append(info.acceptance_rate.mean())
    return torch.stack(path, 1), float(torch.stack(rates).mean())


def test_a_deliberately_bad_force_gives_the_right_posterior():
    draws, rate = run_on(wrong_surrogate(1, 0.6), torch.zeros(256, 1, dtype=torch.float64), 500)
    assert rate < 0.7
    assert_moments(draws[:, 100:], grid_moments(skewed, -15, 5))


def test_the_true_gradient_frees_a_chain_that_a_learnt_force_traps():
    far = torch.full((32, 1), -6.0, dtype=torch.float64)
    draws, _ = run_on(wrong_surrogate(1, 0.1), far, 200)
    assert (draws[:, :8] == -6).all()
    assert (draws[:, -1] > -4).all()


def test_a_chain_that_stands_still_is_reported():
    result = quietly(dgm.Density(lambda x: -x.square().sum(-1), 2), chains=32, draws=200)
    assert not convergence_warnings(result)
    result.stats["accepted"][5, 100:170] = False
    assert "1 chain(s) stood still" in convergence_warnings(result)[0]


def test_the_surrogate_learns_a_curved_gradient_and_has_that_gradient():
    points = torch.randn(3000, 3, dtype=torch.float64, generator=rng()) * 1e-3 + 5

    def gradient(x):
        x = x.detach().requires_grad_()
        u = (x - 5) * 1e3
        energy = u.square().sum() / 2 + (u[:, 1] - u[:, 0].square() / 2).square().sum()
        return torch.autograd.grad(energy, x)[0]

    tables = [x[None] for x in fit_surrogate(points[200:], gradient(points[200:]), 256, rng())]
    unseen = points[:200].requires_grad_()
    point = surrogate_point(unseen, tables)
    assert (point.gradient - gradient(unseen)).norm() < 0.05 * gradient(unseen).norm()
    torch.testing.assert_close(torch.autograd.grad(point.energy.sum(), unseen)[0], point.gradient)


def test_a_costly_model_learns_a_force_for_each_problem(everything_is_costly):
    data = torch.tensor([[0.5], [3.0]])
    model = dgm.Decoder(lambda z: z[:, :1].exp(), 2, noise=0.5)
    result = quietly(dgm.condition(model, data, batch=True), chains=64, draws=200)
    assert "follow a learnt force" in result.reason
    for draws, y in zip(result["z"][..., 0], data[:, 0], strict=True):
        exact = grid_moments(lambda z, y=y: -(z**2) / 2 - 2 * (z.exp() - y) ** 2, -8, 4)
        assert_moments(draws, exact)


def test_a_cheap_model_keeps_the_true_gradient():
    assert "follow" not in quietly(dgm.Density(lambda x: skewed(x).sum(-1), 2), draws=4).reason


@pytest.mark.parametrize("fools_the_trial", [False, True])
def test_warm_up_drops_a_bad_force(everything_is_costly, monkeypatch, fools_the_trial):
    monkeypatch.setattr(choice, "fit_surrogate", lambda *_: wrong_surrogate(4, 0.2))
    if fools_the_trial:
        monkeypatch.setattr(choice.ForceAdapter, "_rate", lambda *_: 1.0)
    result = quietly(dgm.Density(lambda x: skewed(x).sum(-1), 4), chains=64, draws=200)
    assert "follow the true gradient (warm-up tried and dropped a learnt force)" in result.reason
    assert result.stats["acceptance_rate"].mean() > 0.75
    assert_moments(result["x"][..., 0], grid_moments(skewed, -15, 5))


def test_a_learnt_force_is_kept_in_checkpoints(everything_is_costly, tmp_path):
    def sample(path):
        problem = dgm.Density(lambda x: skewed(x).sum(-1), 2)
        return quietly(problem, chains=16, draws=30, warmup=50, checkpoint=path)

    whole, copies = with_copies(sample, tmp_path, (18, 33, 60))
    assert "follow a learnt force" in whole.reason
    for copy in copies:
        assert_same(sample(copy), whole)


def convolutional():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(
            nn.Linear(4, 512), nn.Unflatten(1, (32, 4, 4)), nn.Conv2d(32, 64, 5, 1, 2), nn.Tanh(),
            nn.Conv2d(64, 2, 3),
        )  # fmt: skip
    model = dgm.Decoder(module, 4, noise=0.1)
    return dgm.condition(model, model.simulate(1, seed=0)["x"][0])


@pytest.mark.slow
def test_bfloat16_gives_the_same_posterior_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "has_fast_bfloat16", lambda device: True)
    monkeypatch.setattr(choice, "MOST_LEARNT_INPUTS", 0)

    def sample(path):
        return quietly(convolutional(), dgm.HMC(steps=8), chains=16, draws=80, checkpoint=path)

    whole, (copy,) = with_copies(sample, tmp_path, (140,))
    assert "follow a gradient in bfloat16" in whole.reason
    assert_same(sample(copy), whole)
    problem, prior = convolutional(), torch.randn(100_000, 4, generator=rng())
    target = problem.target(TargetOptions())
    weights = (-target.evaluate(type(target).neg_log_likelihood, prior)).softmax(0)
    assert 1 / weights.square().sum() > 3000
    assert_mean(whole["z"], weights @ prior)


def test_large_linear_layers_follow_bfloat16_to_the_exact_posterior(monkeypatch):
    monkeypatch.setattr(choice, "has_fast_bfloat16", lambda device: True)
    monkeypatch.setattr(choice, "MOST_LEARNT_INPUTS", 0)
    monkeypatch.setattr("dgm_infer.targets.conditioned.target.LEAST_PRODUCTS", 2**19)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(
            *(nn.Linear(*x, bias=False) for x in ((3, 700), (700, 700), (700, 5)))
        )
    observed, matrix = torch.linspace(-0.2, 0.3, 5), module(torch.eye(3)).detach().T
    problem = dgm.condition(dgm.Decoder(module, 3), observed, noise=0.1)
    result = quietly(problem, dgm.HMC(steps=8), chains=16, draws=100)
    assert "follow a gradient in bfloat16" in result.reason
    assert "fused" not in result.reason
    assert_gaussian(result["z"], *linear_posterior(matrix.numpy(), observed.numpy(), 0.1))


def test_bfloat16_is_not_tried_without_the_hardware(monkeypatch):
    monkeypatch.setattr(choice, "has_fast_bfloat16", lambda device: False)
    result = quietly(convolutional(), dgm.HMC(steps=8), chains=4, draws=4, warmup=40)
    assert "bfloat16" not in result.reason


def kinked(activation):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(
            nn.Linear(4, 256), nn.Unflatten(1, (16, 4, 4)), activation, nn.Conv2d(16, 16, 3, 1, 1),
            activation, nn.Conv2d(16, 2, 3),
        )  # fmt: skip
    model = dgm.Decoder(module, 4, noise=0.15)
    return dgm.condition(model, model.simulate(1, seed=0)["x"][0])


@pytest.fixture
def smoothing_is_tried(monkeypatch):
    monkeypatch.setattr(Cost, "is_costly", True)
    monkeypatch.setattr(choice, "MOST_LEARNT_INPUTS", 0)
    monkeypatch.setattr(choice, "LEAST_GROWTH", 0)
    monkeypatch.setattr(choice, "has_fast_bfloat16", lambda device: False)


@pytest.mark.slow
def test_smoothed_relus_give_the_same_posterior_and_resume(
    smoothing_is_tried, monkeypatch, tmp_path
):
    monkeypatch.setattr(choice, "SMOOTHING_GAIN", -1.0)
    problem = kinked(nn.ReLU())

    def sample(path):
        return quietly(problem, dgm.HMC(steps=6), chains=64, draws=100, checkpoint=path)

    whole, (copy,) = with_copies(sample, tmp_path, (170,))
    assert "follow a gradient with smoothed ReLUs" in whole.reason
    assert_same(sample(copy), whole)
    prior, target = torch.randn(400_000, 4, generator=rng()), problem.target(TargetOptions())
    weights = (-target.evaluate(type(target).neg_log_likelihood, prior)).softmax(0)
    assert 1 / weights.square().sum() > 20_000
    assert_mean(whole["z"], weights @ prior)


def test_smoothing_that_gains_nothing_is_dropped(smoothing_is_tried, monkeypatch):
    monkeypatch.setattr(choice, "SMOOTHING_GAIN", 1.0)
    result = quietly(kinked(nn.ReLU()), dgm.HMC(steps=3), chains=8, draws=4, warmup=50)
    assert "tried and dropped a gradient with smoothed ReLUs" in result.reason


@pytest.mark.parametrize("slope", [0.0, 0.2])
def test_a_smoothed_relu_has_its_own_gradient_and_is_the_relu_outside_its_width(slope):
    x = torch.linspace(-1, 1, 200, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(_SmoothRelu.apply, (x, 0.3, slope))
    gap = _SmoothRelu.apply(x, 0.3, slope) - nn.functional.leaky_relu(x, slope)
    assert gap[x.abs() > 0.3].abs().max() < 1e-15
    assert gap.max().item() == pytest.approx((1 - slope) * 0.3 / 4, rel=0.05)
