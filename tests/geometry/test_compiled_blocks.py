"""The C form of an SDE's block algebra, against the torch form that it stands for."""

import pytest
import torch
from c_compiler import has_compiler
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from dgm_infer.batch import take
from dgm_infer.geometry.blocked import IN_TORCH, BlockJacobian
from dgm_infer.geometry.blocked_compiled import MOST_ROWS, fastest_algebra

pytestmark = pytest.mark.skipif(not has_compiler(), reason="it needs a C compiler")
KINDS = st.sampled_from([(torch.float64, 1), (torch.float64, 3), (torch.float32, 3)])
TOLERANCES = {
    torch.float64: {"rtol": 1e-7, "atol": 1e-7},
    torch.float32: {"rtol": 3e-3, "atol": 3e-3},
}


def compiled(dtype, state):
    found = fastest_algebra(torch.empty(0, dtype=dtype), rows=1, intervals=1, state=state, shared=1)
    assert found is not IN_TORCH
    return found


def random_jacobian(dtype, state, blocks, rows, intervals, shocks, shared, first):
    rng = torch.Generator().manual_seed(0)
    shapes = [(rows, shared), (rows, first), (rows, intervals * state), (intervals, shocks, state)]
    common, own, carried, response, noise = (
        torch.randn(3, blocks, *shape, generator=rng, dtype=dtype) for shape in (*shapes, (rows,))
    )
    own[:, 1:] = 0
    return BlockJacobian(common, own, carried, response, response.mT @ response, 1 + noise.abs())


@settings(deadline=None)
@given(KINDS, st.tuples(*[st.integers(1, 5)] * 4), st.tuples(*[st.integers(0, 3)] * 2))
def test_moves_agree(kind, sizes, shared):
    jacobian = random_jacobian(*kind, *sizes, *shared)
    other = BlockJacobian(*(each + 0.01 * each.flip(0) for each in jacobian))
    fast, plain = (x.geometry(jacobian, jacobian.diagonal()) for x in (compiled(*kind), IN_TORCH))
    residual = jacobian.noise.flatten(1).cos()
    move = plain.least_norm(residual)
    vector = torch.arange(move.numel(), dtype=kind[0]).view_as(move).sin()
    assert_close(
        [fast.least_norm(residual), fast.tangent(vector), fast.oblique(other, residual)],
        [move, plain.tangent(vector), plain.oblique(other, residual)],
        **TOLERANCES[kind[0]],
    )
    last = torch.tensor([2])  # A chain's move does not depend on the batch around it.
    assert torch.equal(take(fast, last).tangent(vector[last]), fast.tangent(vector)[last])


@settings(deadline=None)
@given(KINDS, st.tuples(*[st.integers(1, 4)] * 3), st.tuples(*[st.integers(0, 3)] * 3))
def test_the_chain_rule_and_its_pull_back_agree(kind, sizes, counts):
    (dtype, state), (blocks, rows, intervals), (parameters, between, shared) = kind, sizes, counts
    rng = torch.Generator().manual_seed(0)
    shapes = [(blocks, rows, n) for n in (state, parameters)]
    shapes += [(blocks, intervals, state, n) for n in (state, parameters)]
    shapes += [(parameters + between + state, shared)]
    arguments = [torch.randn(2, *x, generator=rng, dtype=dtype).requires_grad_() for x in shapes]
    entering = torch.randint(2, (blocks, intervals, rows), generator=rng).to(dtype)

    def with_gradients(algebra):
        found = algebra.chain_rule(*arguments, entering)
        weights = [torch.arange(x.numel(), dtype=dtype).view(x.shape).cos() for x in found]
        return *found, *torch.autograd.grad(found, arguments, weights)

    assert_close(with_gradients(compiled(*kind)), with_gradients(IN_TORCH), **TOLERANCES[dtype])


def test_newtons_move_exchanges_rows_and_is_not_finite_where_singular():
    jacobian = random_jacobian(torch.float64, 1, 1, 2, 2, 1, 0, 0)
    ones, eye = torch.ones_like(jacobian.response), torch.eye(2).double().expand(3, 1, 2, 2)
    jacobian = jacobian._replace(
        carried=eye, response=ones, covariance=ones, noise=0 * jacobian.noise
    )
    geometry = compiled(torch.float64, 1).geometry(jacobian, jacobian.diagonal())
    exchanged = eye.flip(-1).clone()
    exchanged[2] = 1
    move = geometry.oblique(
        jacobian._replace(carried=exchanged), torch.tensor([[1.0, 2.0]] * 3).double()
    )
    assert move[:2, :2].tolist() == [[2, 1]] * 2
    assert not move[2].isfinite().all()


def test_wide_blocks_stay_in_torch_and_a_wrong_shape_never_reaches_c():
    wide = fastest_algebra(torch.empty(0), rows=MOST_ROWS + 1, intervals=1, state=1, shared=1)
    assert wide is IN_TORCH
    jacobian = random_jacobian(torch.float64, 1, 2, 2, 2, 2, 1, 1)
    with pytest.raises(RuntimeError, match="was given"):
        compiled(torch.float64, 1).geometry(jacobian, jacobian.diagonal()).tangent(torch.ones(3, 2))
