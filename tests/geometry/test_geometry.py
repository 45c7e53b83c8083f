"""Structured geometry against plain linear algebra, and the energy against its definition."""

import pytest
import torch
from exact import manifold_of, small_network
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.geometry.base import solve
from dgm_infer.geometry.dense import DenseGeometry
from dgm_infer.geometry.jacobian import DIFFERENCES, RECOMPUTED, DifferentiationMode
from dgm_infer.geometry.low_rank import LowRankGeometry
from dgm_infer.geometry.mixed import MixedGeometry


def draw(seed, *shapes):
    rng = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, dtype=torch.float64, generator=rng) for shape in shapes]


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 3), st.integers(0, 1000))
def test_the_geometries_equal_the_textbook_formulae(m, d, exact, seed):
    exact = min(exact, m - 1, d - 1)
    shapes = (3, m, d), (3, m, d), (3, m, 1), (3, m + d - exact, 1)
    block, change, residual, vector = draw(seed, *shapes)
    other, identity = block + 0.1 * change, torch.eye(m, dtype=torch.float64)[:, exact:]
    jacobian, moved = (torch.cat([a, identity.expand(3, -1, -1)], -1) for a in (block, other))
    gram = jacobian @ jacobian.mT
    structured = MixedGeometry.of(block, exact) if exact else LowRankGeometry.of(block)
    for geometry in (DenseGeometry.of(block, identity), structured):
        assert_close(geometry.half_log_det, gram.logdet() / 2)
        assert_close(geometry.log_det_cotangent, gram.inverse() @ block)
        assert_close(
            geometry.least_norm(residual[..., 0]), (jacobian.pinverse() @ residual)[..., 0]
        )
        assert_close(
            geometry.tangent(vector[..., 0]),
            (vector - jacobian.pinverse() @ jacobian @ vector)[..., 0],
        )
        assert_close(
            geometry.oblique(other, residual[..., 0]),
            (jacobian.mT @ (moved @ jacobian.mT).inverse() @ residual)[..., 0],
        )


def test_a_singular_chain_is_nan_and_alone():
    (block,) = draw(0, (3, 2, 4))
    block[1, 0] = 0
    geometry = DenseGeometry.of(block, block.new_empty(2, 0))
    assert geometry.half_log_det.isnan().tolist() == [False, True, False]


def test_large_systems_are_solved():
    matrices, vectors = draw(0, (3, 200, 200), (3, 200))
    assert_close((matrices @ solve(matrices, vectors)[..., None])[..., 0], vectors)


@given(
    st.builds(DifferentiationMode, st.booleans(), st.booleans(), st.integers(1, 6)),
    st.sampled_from([RECOMPUTED, DIFFERENCES]),
    st.sampled_from([(3, 5), (5, 3)]),
)
def test_every_differentiation_mode_equals_autograd_on_single_chains(mode, force, sizes):
    network, (d, m) = small_network(*sizes), sizes
    inputs, cotangent = draw(0, (4, d), (4, m, d))

    def function(z):
        return network(z), z.sum(-1)

    points = inputs.clone().requires_grad_()
    expected = torch.stack([torch.autograd.functional.jacobian(network, z, True) for z in points])
    values, block, _ = mode.jacobian(function, inputs)
    assert_close((values, block), (network(inputs), expected))
    found = mode._replace(force=force, width=1e-5).pull_back(function, inputs, cotangent)
    assert_close(found, torch.autograd.grad(expected, points, cotangent)[0])


@pytest.mark.parametrize("layer", [nn.Identity(), nn.LayerNorm(8), nn.Tanh()], ids=str)
@pytest.mark.parametrize(("outputs", "noise"), [(2, 0.0), (2, 0.3), (7, 0.3)])
def test_energy_and_force_equal_their_definitions(layer, outputs, noise):
    network = small_network(4, outputs).insert(1, layer.double())
    problem = dgm.condition(dgm.Decoder(network, 4), torch.zeros(outputs), noise=noise)
    manifold = manifold_of(problem)
    assert manifold.low_rank == (outputs > 4)

    def half_log_det(z):
        block = torch.autograd.functional.jacobian(network, z, create_graph=True)
        gram = block @ block.T + noise**2 * torch.eye(outputs, dtype=torch.float64)
        return (gram / (noise or 1) ** 2).logdet() / 2

    point = manifold.point(manifold.lift(*draw(1, (3, 4))))
    for position, energy, gradient in zip(
        point.position, point.energy, point.gradient, strict=True
    ):
        z = position[:4].clone().requires_grad_()
        assert_close(energy, position @ position / 2 + half_log_det(z))
        assert_close(gradient[:4], torch.autograd.grad(half_log_det(z), z)[0])
