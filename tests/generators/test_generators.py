"""The ways to describe a model and a measurement."""

import pytest
import torch
from exact import quietly, small_network
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import LogNormal
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.generators.pruning import pruned
from dgm_infer.targets.conditioned.posterior import Posterior

SHAPES = st.lists(st.integers(1, 3), max_size=3).map(tuple)


@given(SHAPES, SHAPES)
def test_generators_keep_any_leading_axes(batch, shape):
    decoder = dgm.Decoder(lambda z: 2 * z, shape)
    simulator = dgm.Simulator(lambda z: {"x": 2 * z, "z": z}, {"z": shape})
    inputs = torch.randn(*batch, decoder.input_dim, generator=torch.Generator().manual_seed(0))
    expected = {"z": inputs.reshape(batch + shape), "x": 2 * inputs.reshape(batch + shape)}
    assert_close(decoder(inputs), expected)
    assert_close(simulator(inputs), expected)


def test_a_simulator_may_update_its_inputs_in_place():
    def walk(start, shocks):
        for shock in shocks:
            start += shock
        return start

    draws = dgm.Simulator(walk, {"start": LogNormal(0.0, 1.0), "shocks": 3}).simulate(5, seed=0)
    assert_close(draws["x"], draws["start"] + draws["shocks"].sum(-1))


def test_a_subclass_is_conditioned_on_any_of_its_variables():
    class Ring(dgm.Generator):
        def forward(self, inputs):
            return {"point": inputs, "radius": inputs.norm(dim=-1)}

    result = quietly(dgm.condition(Ring(2), 2.0, output="radius"), chains=4, draws=5, warmup=5)
    assert (result["point"].norm(dim=-1) - 2).abs().max() < 1e-8


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.last = small_network(3, 5).float(), nn.Linear(5, 16)

    def decode(self, z):
        return torch.sigmoid(self.last(self.hidden(z))).view(z.size(0), 1, 4, 4)

    forward = decode


@pytest.mark.parametrize(
    "wrap",
    [lambda m: m, lambda m: m.decode, lambda m: lambda z: m.decode(z.float())],
    ids=["module", "method", "closure"],
)
def test_float32_weights_serve_a_float64_run(wrap):
    model = Autoencoder()
    image = model(torch.zeros(1, 3))[0].double()
    problem = dgm.condition(dgm.Decoder(wrap(model), 3), image, mask=torch.arange(16) == 5)
    result = quietly(problem, chains=4, draws=5, warmup=5)
    assert model.last.weight.dtype == torch.float32
    assert (model.double()(result["z"].flatten(0, 1)) - image)[:, 0, 1, 1].abs().max() < 1e-8


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: nn.functional.avg_pool2d(x, 2),
        lambda x: x.reshape(*x.shape[:-2], 2, 2, 2, 2).mean((-1, -3)),
        lambda x: x[:, 0].unflatten(1, (2, 2)).unflatten(3, (2, 2)).mean((2, 4)),
        nn.AvgPool2d(2),
    ],
    ids=["one-draw", "any-batch", "one-batch-axis", "module"],
)
def test_operators_for_one_draw_or_for_a_batch(operator):
    model, z = Autoencoder(), torch.linspace(-1, 1, 15).view(5, 3)
    problem = dgm.condition(dgm.Decoder(model, 3), torch.zeros(2, 2), operator=operator, noise=1.0)
    expected = nn.functional.avg_pool2d(model(z), 2).flatten(1)
    assert_close(Posterior(problem, problem.home()).residual(z)[0], expected)


@given(st.sets(st.integers(0, 15), min_size=1, max_size=15))
def test_the_last_layer_is_cut_to_the_observed_rows(chosen):
    model, rows = Autoencoder(), torch.tensor(sorted(chosen))
    z = torch.linspace(-1, 1, 15).view(5, 3)
    short = pruned(model, rows, z[:2])
    assert_close(short(z), model(z).flatten(1)[:, rows])
    assert model.last.out_features == 16


def test_a_layer_that_mixes_outputs_is_not_cut():
    model = small_network(3, 6).append(nn.Softmax(-1))
    assert pruned(model, torch.tensor([0, 1]), torch.ones(2, 3, dtype=torch.float64)) is None
