"""Recurrent layers, run as plain products, are the layers that the user trained."""

import pytest
import torch
from exact import assert_mean, quietly
from recurrent import RECURRENT, recurrent_decoder, recurrent_module
from torch import nn
from torch.func import jacfwd, jacrev, vmap
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.generators.copies.recurrence import without_fused_recurrence


def draws(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", RECURRENT)
def test_values_and_jacobians_are_those_of_torchs_kernels(name):
    module, z = recurrent_module(name).eval(), draws(3, 4)

    def one(z):
        return module(z[None])[0]

    expected = module(z), torch.stack([torch.autograd.functional.jacobian(one, each) for each in z])
    for jacobian in (jacrev, jacfwd):
        with without_fused_recurrence():
            assert_close((module(z), vmap(jacobian(one))(z)), expected)


def test_packed_sequences():
    layer, packed = nn.LSTM(2, 3), pack_sequence([draws(4, 2), draws(2, 2)])
    with without_fused_recurrence():
        found = layer(packed)[0].data
    assert_close(found, layer(packed)[0].data)


def test_the_posterior_of_an_lstm_matches_importance_sampling():
    model = recurrent_decoder("projected lstm")
    observed = model.simulate(seed=0)["x"][0]
    result = quietly(dgm.condition(model, observed, noise=0.3), chains=64, warmup=60, draws=100)
    prior = draws(100_000, 4)
    with torch.no_grad():
        residuals = recurrent_module("projected lstm")(prior) - observed
    weights = (-residuals.square().sum((1, 2)) / (2 * 0.3**2)).softmax(0)
    assert 1 / weights.square().sum() > 10_000
    assert_mean(result["z"], weights @ prior)
