"""Inputs without a gradient get Metropolis updates, and the rest keep HMC."""

import pytest
import torch
from exact import assert_mean, assert_moments, loudly, small_network
from torch import distributions as D

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan

T = torch.tensor


@pytest.mark.parametrize("trajectory", ["jittered", "nuts"])
def test_a_change_point(trajectory):
    times = torch.arange(40.0)
    rates = torch.where(times < 25, 4.0, 1.5)
    counts = torch.poisson(rates, torch.Generator().manual_seed(0)).double()
    model = dgm.Simulator(
        lambda tau, r: D.Poisson(torch.where(times < tau, r[0], r[1])),
        {"tau": D.Uniform(0.0, 40.0), "r": D.Exponential(torch.full((2,), 0.5))},
    )
    result = loudly(dgm.condition(model, counts), dgm.HMC(trajectory=trajectory), draws=60)
    before, sizes = counts.cumsum(0), times.double() + 1
    shapes = 1 + torch.stack([before, counts.sum() - before])
    rates = 0.5 + torch.stack([sizes, 40 - sizes])
    weights = (shapes.lgamma() - shapes * rates.log()).sum(0).softmax(0)
    assert_moments(result["tau"].ceil(), weights @ torch.stack([sizes, sizes**2], dim=1))
    assert_mean(result["r"], shapes / rates @ weights)
    assert result.stats["n_steps"].float().mean() < 10


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_switch_with_curved_pieces_of_unequal_slope(noise):
    def simulate(k, a, e):
        return 2 * k + a * a / 2 * (1 - k) + (0.6 + k) * (a / 4).exp() * e

    model = dgm.Simulator(simulate, {"k": D.Bernoulli(0.3), "a": (), "e": ()})
    result = loudly(dgm.condition(model, 1.5, noise=noise))
    assert "Metropolis moves update 'k'" in result.reason
    k, a = torch.cartesian_prod(T([0.0, 1.0]), torch.linspace(-8, 8, 4001)).double().T
    sd = ((0.6 + k) * (a / 4).exp()).hypot(T(noise))
    terms = D.Normal(2 * k + a * a / 2 * (1 - k), sd).log_prob(T(1.5)) - a * a / 2
    weights = (terms + D.Bernoulli(0.3).log_prob(k)).softmax(0)
    found = torch.stack([result["k"], result["a"], result["a"] ** 2 * result["k"]], dim=-1)
    assert_mean(found, torch.stack([k, a, a * a * k]) @ weights)


def test_the_labels_of_a_mixture():
    data, centres = T([-2.1, -1.0, 0.2, 0.4, 1.9, 2.5]), T([-1.5, 1.5])
    inputs = {"shift": (), "k": D.Categorical(T([0.4, 0.6]).expand(6, 2))}
    model = dgm.Simulator(lambda shift, k: shift + centres[k], inputs)
    result = loudly(dgm.condition(model, data, noise=1.0))
    shift = torch.linspace(-6, 6, 2001).double()
    terms = T([0.4, 0.6]).log() - (shift[:, None, None] + centres - data[:, None]) ** 2 / 2
    weights = (terms.logsumexp(2).sum(1) - shift**2 / 2).softmax(0)
    assert_mean(result["shift"], weights @ shift)
    assert_mean(result["k"][..., 1:4], (weights @ terms.softmax(2)[..., 1])[1:4])


def test_an_unknown_number_of_trials():
    data = T([11.0, 8, 13])
    inputs = {"n": D.Poisson(20.0), "p": D.Beta(3.0, 3.0)}
    model = dgm.Simulator(lambda n, p: D.Binomial(n.expand(3), p), inputs)
    result = loudly(dgm.condition(model, data), draws=200)
    n = torch.arange(13, 80).double()
    ways = ((n[:, None] + 1).lgamma() - (n[:, None] - data + 1).lgamma()).sum(1)
    beta = (3 * n - 32 + 3).lgamma() - (3 * n + 6).lgamma()
    weights = (ways + beta + D.Poisson(20.0).log_prob(n)).softmax(0)
    assert_mean(result["n"], weights @ n)
    assert_mean(result["p"], weights @ (35 / (3 * n + 6)))


def test_the_class_label_of_a_decoder():
    network = small_network(5, 4).requires_grad_(False)

    def decode(z, label):
        return network(torch.cat([z, torch.nn.functional.one_hot(label, 3).to(z)], dim=-1))

    model = dgm.Simulator(decode, {"z": 2, "label": D.Categorical(torch.ones(3))})
    data = decode(T([0.3, -0.5]).double(), T(1))
    result = loudly(dgm.condition(model, data, noise=0.3), draws=300)
    z = torch.cartesian_prod(*[torch.linspace(-6, 6, 301).double()] * 2)
    outputs = torch.stack([decode(z, torch.full((len(z),), k)) for k in range(3)])
    terms = -(outputs - data).square().sum(-1) / 0.18 - z.square().sum(1) / 2
    assert_mean(result["label"] == 1, terms.logsumexp(1).softmax(0)[1])


@pytest.mark.slow
def test_labels_among_many_inputs_in_a_batch():
    model = dgm.Simulator(lambda k, u: k + u.sum() / 600**0.5, {"k": D.Bernoulli(0.5), "u": 600})
    data = T([0.0, 1.5])
    result = loudly(dgm.condition(model, data, noise=0.5, batch=True), chains=16, draws=150)
    for each, value in zip(result["k"], data, strict=True):
        assert_mean(each, ((value - 0.5) / 1.25).sigmoid())


def test_only_inputs_that_matter_are_held():
    model = dgm.Simulator(
        lambda a, unused, rare, kinked: a + rare + (kinked - 1).relu(),
        {"a": (), "unused": 2, "rare": D.Bernoulli(1e-6), "kinked": ()},
    )
    target = make_plan(dgm.condition(model, 0.0, noise=1.0), Request()).target
    assert target.gradient_free.tolist() == [False, False, False, True, False]
