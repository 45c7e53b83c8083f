"""A region in which the energy is finite and autograd gives NaN is sampled like any other."""

import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, loudly, quietly
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

import dgm_infer as dgm
from dgm_infer.generators.copies.unused_branches import FiniteDerivatives

TIMES = torch.arange(1.0, 9.0, dtype=torch.float64)


def curve(lag):
    return torch.where(lag < TIMES, (TIMES - lag).sqrt(), 0.0)


DATA = curve(torch.tensor(0.7))


def log_posterior(lag):
    return -((lag - 1) ** 2) / 2 - ((curve(lag[..., None]) - DATA) / 0.4).square().sum(-1) / 2


LAGGED = dgm.condition(dgm.Simulator(curve, {"lag": dist.Normal(1.0, 1.0)}), DATA, noise=0.4)
GRID = torch.linspace(-5, 7, 120_001, dtype=torch.float64)
WEIGHTS = log_posterior(GRID).softmax(0)


def assert_lag(draws):
    expected = [WEIGHTS @ GRID, WEIGHTS[GRID > 1].sum()]
    assert_mean(torch.stack([draws, (draws > 1).double()], dim=-1), expected)


@pytest.mark.parametrize(
    "sampler",
    [
        dgm.HMC(),
        dgm.HMC(trajectory="nuts", steps=7),
        dgm.ConstrainedHMC(steps=2),
        dgm.Blocks({...: dgm.HMC()}),
    ],
    ids=["hmc", "nuts", "constrained", "blocks"],
)
def test_chains_enter_from_outside(sampler):
    assert_lag(quietly(LAGGED, sampler, init=[-0.5], chains=64, draws=100, warmup=30)["lag"])


def test_a_density():
    assert_lag(loudly(dgm.Density(log_posterior, ()), init=0.5)["x"])


class Opaque(torch.autograd.Function):
    """The identity, with a NaN gradient past 1 that no masking can reach."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient.where(ctx.saved_tensors[0] < 1, torch.nan)


@pytest.mark.parametrize("kind", ["decoder", "density", "surface"])
def test_a_zero_force_stands_in_where_the_gradient_cannot_be_mended(kind):
    def log_prob(x):
        return -((Opaque.apply(x)[..., 0] - 0.5) ** 2)

    problem = {
        "decoder": dgm.condition(dgm.Decoder(Opaque.apply, 1), 1.0, noise=1.0),
        "density": dgm.Density(log_prob, 1),
        "surface": dgm.Density(log_prob, 2, constraint=lambda x: x[..., 1]),
    }[kind]
    result = quietly(problem, draws=100, init=[0.0] * (2 if kind == "surface" else 1))
    assert_moments(result.inputs[..., 0], [0.5, 0.75])


def root_or_line(x):
    return torch.where(x > 0, (x**3).sqrt(), x / 2)


def test_exact_conditioning_needs_the_true_jacobian_there():
    model = dgm.Decoder(lambda z: root_or_line(z[:, 0]) + z[:, 1], 2)
    result = quietly(dgm.condition(model, 0.3), draws=60)
    expected = grid_moments(lambda a: -a * a / 2 - (0.3 - root_or_line(a)) ** 2 / 2, -8, 8)
    assert_moments(result["z"][..., 0], expected)


def test_a_jacobian_that_cannot_be_mended_is_reported():
    model = dgm.Decoder(lambda z: Opaque.apply(z[:, 0] - 0.5) + z[:, 1], 2)
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        loudly(dgm.condition(model, 0.8), draws=30, init=[0.0, 1.3])
    assert any("Jacobian is NaN" in str(each.message) for each in caught)


@pytest.mark.parametrize("sampler", [None, dgm.HMC()], ids=["blocks", "hmc"])
def test_the_drift_of_an_sde(sampler):
    model = dgm.SDE(
        root_or_line, lambda x: torch.eye(1), params={}, initial=dist.Normal(0.0, 1.0), times=[1]
    )
    result = quietly(dgm.condition(model, [0.3], noise=0.5), sampler, draws=60, chains=64)
    expected = grid_moments(lambda a: -a * a / 2 - (0.3 - a - root_or_line(a)) ** 2 / 2.5, -8, 8)
    assert_moments(result["path"][:, :, 0, 0], expected)


BRANCHES = {
    "root": lambda x: x.sqrt() * x.sin(),
    "power": lambda x: x**0.3 + x ** x.sigmoid(),
    "ratio": lambda x: x.sin() / (x * (x > 0)),
    "entropy": lambda x: x * torch.log(x),
    "overflow": lambda x: (-1000 * x).exp() * x,
    "masked root": lambda x: (x * (x > 0)).sqrt(),
    "special": lambda x: torch.arccosh(1 + x) + torch.special.ndtri(x / 4),
}


@pytest.mark.parametrize("name", BRANCHES)
@given(st.floats(0.01, 3), st.floats(-3, -1))
def test_an_unused_branch_leaves_the_true_gradient(name, positive, negative):
    x = torch.tensor([positive, negative], dtype=torch.float64, requires_grad=True)
    with FiniteDerivatives():
        y = torch.where(x > 0, BRANCHES[name](x), 2 * x)
    (slope,) = torch.autograd.grad(BRANCHES[name](x[0]), x)
    torch.testing.assert_close(y, torch.stack([BRANCHES[name](x[0]), 2 * x[1]]))
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], slope + x.new_tensor([0, 2]))
