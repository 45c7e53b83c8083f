"""Programs on single numbers: their gradients against autograd, and their inverses."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dgm_infer.jit.algebra.adjoint import PARTIALS
from dgm_infer.jit.algebra.inversion import INVERSES, invert
from dgm_infer.jit.algebra.running import Differentiable, runnable
from dgm_infer.jit.native.program import PRIMITIVES, Program

BINARY = ("add", "sub", "mul", "div", "pow", "atan2")


def test_every_continuous_primitive_has_its_partial_derivatives():
    assert set(PRIMITIVES) - set(PARTIALS) == {"lt", "le", "eq", "floor"}


@pytest.mark.parametrize("operation", PARTIALS)
def test_a_gradient_is_autograds(operation):
    program = Program()
    count = 3 if operation == "where" else 1 + (operation in BINARY)
    inputs = [program.input() for _ in range(count)]
    points = torch.linspace(0.2, 1.3, 4 * count).double().view(4, count).requires_grad_()
    function = Differentiable([inputs, []], [[program.apply(operation, *inputs)]], points.detach())
    values = function(points, points.detach()[:, :0])[0][:, 0], PRIMITIVES[operation](*points.T)
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), points) for x in values))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.sampled_from(sorted(INVERSES)), st.integers(0, 1000))
def test_an_inverse_gives_back_the_inputs_and_the_determinant(size, outer, seed):
    rng = torch.Generator().manual_seed(seed)
    matrix = torch.rand(size, size, generator=rng).double() + torch.eye(size).roll(1, 0)
    matrix[0, 0] *= size == 1  # A pivot that is zero.
    point = 0.1 + torch.rand(size, generator=rng).double() / 4

    def function(x):
        return PRIMITIVES[outer](matrix @ x.sinh())

    program = Program()
    inputs, data = ([program.input() for _ in range(size)] for _ in range(2))
    rows = [
        sum(a * x.apply("sinh") for a, x in zip(row, inputs, strict=True))
        for row in matrix.tolist()
    ]
    inverse = invert([(row.apply(outer), y) for row, y in zip(rows, data, strict=True)], inputs, [])
    outputs = [[inverse.solved[x] for x in inputs], [inverse.log_det]]
    found, log_det = runnable([data], outputs, point)(function(point)[None])
    torch.testing.assert_close(found[0], point)
    exact = torch.func.jacrev(function)(point).slogdet()[1]
    torch.testing.assert_close(log_det[0, 0], exact)
