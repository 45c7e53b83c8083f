"""Compiled and entrywise loops against plain torch, and the blocks' algebra against dense."""

import diffusions
import pytest
import torch
from c_compiler import has_compiler
from exact import small_network
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from torch.distributions import LogNormal
from torch.func import jacrev, vmap
from torch.nn import functional
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan
from dgm_infer.jit.batched import entrywise
from dgm_infer.jit.loop import Loop, Map
from dgm_infer.sde.blocks.bridges import Bridges, PathState
from dgm_infer.sde.blocks.conditioned import ConditionedSDE
from dgm_infer.sde.blocks.partition import partitions

NETWORK = small_network(3, 2).requires_grad_(False)


def written_in_place(x):
    out = torch.zeros_like(x)
    out[0], out[1:] = x[1] * x[2], x[:2].cumsum(0)
    out *= x
    return out


FUNCTIONS = {
    "powers": lambda x: x.abs() ** 1.5 + x**-2 + 2**x + x.abs() ** x.flip(0) + (x * x).rsqrt(),
    "library": lambda x: x.exp().log1p() + x.sin() * x.tanh() - x.atan() / x.cosh() + x.erf(),
    "branches": lambda x: torch.where((x > 0) & (x < 1), x.exp(), x.clamp(-1, 0.5)) + x.relu(),
    "extremes": lambda x: torch.maximum(x, x.roll(1)) - x.clamp(min=0) * torch.sign(x),
    "reductions": lambda x: x.softmax(0) * x.var() + functional.layer_norm(x, (3,)) * x.norm(),
    "tails": lambda x: torch.special.log_ndtr(9 * x) + x.atan2(x.roll(1)),
    "gamma": lambda x: (9 * x).lgamma() + (30 * x.abs()).lgamma() + x % 0.7,
    "activations": lambda x: functional.softplus(x) + functional.silu(x) * x.sigmoid(),
    "layout": lambda x: torch.cat([x[[2, 0, 0]], x.diag().T[1], torch.outer(x, x).tril().mean(1)]),
    "network": NETWORK,
    "in place": written_in_place,
}


def draws(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_and_their_jacobians_lower(name):
    def both(x):
        return FUNCTIONS[name](x), jacrev(FUNCTIONS[name])(x)

    x, compiled = draws(3, 7, 3), Map(both, 1)
    expected = list(vmap(vmap(both))(x))
    assert_close(entrywise(both, [x[0, 0]])(x), expected, equal_nan=True)
    assert_close(list(compiled(x)), expected, equal_nan=True)
    assert compiled.forward.is_compiled == has_compiler()


def test_what_cannot_be_lowered_runs_as_written():
    x, mapped = draws(2, 5, 3), Map(lambda x: (x.sort().values.lgamma(),), 1)
    assert_close(mapped(x)[0], x.sort().values.lgamma())
    assert not mapped.forward.is_compiled


LOOPS = [
    Loop(None, lambda x, a, v: (x.flip(0) * a + v.cos(), x), 1, 1, reverse=True, compiles=compiles)
    for compiles in (True, False)
]


@given(st.integers(1, 5), st.integers(1, 11), st.integers(1, 6), st.booleans())
def test_loops_take_any_size_and_strides(chains, lanes, steps, transposed):
    x, a = draws(chains, lanes, 2), draws(chains, 1, 2, seed=1).expand(-1, lanes, -1)
    v = draws(2, steps, lanes, chains).permute(3, 2, 1, 0)
    v = v if transposed else v.contiguous()
    x[0, 0, 0] = torch.nan  # It stays in its own lane.
    states = [x]
    for step in reversed(range(steps)):
        states.append(states[-1].flip(-1) * a + v[:, :, step].cos())
    for loop in LOOPS:
        assert_close(loop(x, a, v), [states[-1], torch.stack(states[-2::-1], 2)], equal_nan=True)


@pytest.mark.parametrize(
    ("noise", "length", "compiler"),
    [(0.0, 3, ""), (LogNormal(0.0, 1.0), 2, ""), ("sigma", 7, ""), (0.1, 3, "no-such-compiler")],
)
def test_blocks_agree_with_a_dense_jacobian(noise, length, compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    model = diffusions.fitzhugh_nagumo(7, 3)
    truth = model(inputs := diffusions.neuron_inputs(model))
    data = truth["x"].index_fill(0, torch.tensor(2), torch.nan)
    posterior = make_plan(dgm.condition(model, data, noise=noise), Request()).target
    diffusion = ConditionedSDE(posterior)
    inputs = torch.cat([inputs, inputs[: posterior.input_dim - len(inputs)]])
    path = PathState(*diffusion.split(inputs[None]), truth["path"][None, 3::3])
    for blocks in partitions(diffusion, torch.ones(2).bool(), length):
        bridges, position = Bridges.at(blocks, path)
        assert bridges.holds(bridges.constraint(position))
        position = position + 0.1 * draws(*position.shape, seed=1)
        shift, point = draws(*position.shape), bridges.point(position)

        def dense(step, bridges=bridges, position=position, shift=shift):
            return jacobian(bridges.constraint, position + step * shift)[0, :, 0]

        def half_log_det(step):
            return (dense(step) @ dense(step).T).logdet()[None] / 2

        j, other, geometry = dense(0), dense(0.01), point.geometry
        residual = draws(1, len(j))
        assert_close(
            shift @ j.T,
            bridges.constraint(position + 1e-8 * shift) / 1e-8
            - bridges.constraint(position) / 1e-8,
            rtol=0,
            atol=1e-5,
        )
        assert_close(geometry.half_log_det, half_log_det(0))
        assert_close(geometry.least_norm(residual), residual @ j.pinverse().T)
        assert_close(geometry.tangent(shift), shift - shift @ j.pinverse() @ j)
        moved = geometry.oblique(bridges.linearise(position + 0.01 * shift)[1], residual)
        assert_close(moved, residual @ (other @ j.T).inverse().T @ j)
        slope = (half_log_det(1e-6) - half_log_det(-1e-6)) / 2e-6
        assert_close((point.gradient * shift).sum(1), slope, rtol=1e-5, atol=1e-6)
    assert diffusion.loops.forward.is_compiled == has_compiler()
