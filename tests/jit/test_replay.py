"""A replayed function gives what the function gives, whether or not it can be recorded."""

import weakref

import pytest
import torch
from exact import quietly
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.jit import replay as record
from dgm_infer.jit.agreement import disagreement
from dgm_infer.jit.trace import trace, trace_pure
from dgm_infer.mcmc.leapfrog import Leapfrog, differentiated
from dgm_infer.mcmc.transition import Phase

RNG = torch.Generator().manual_seed(0)
WEIGHTS = torch.randn(128, 128, generator=RNG) / 11
STEPS = {
    "layer": lambda x: torch.addmm(WEIGHTS[0], x, WEIGHTS).tanh(),
    "transpose": lambda x: (x.permute(1, 0) * 2).T + x @ WEIGHTS.T,
    "in place": lambda x: torch.zeros_like(x).add_(x).mul_(0.5),
    "assign": lambda x: x.clone().index_fill_(1, torch.tensor([3]), 1.0),
    "repeat": lambda x: x.sin() * x.sin() + x.roll(1, 1) - x.roll(2, 1),
    "look up": lambda x: x * WEIGHTS[0][(x > 0).long()],
    "slice": lambda x: torch.cat([x[:, 64:], x[:, :64].clone()], 1)[:, :].view(-1, 128),
    "loop": lambda x: x + sum(x[:, k % 7].sin() * x[:, -k] for k in range(9))[:, None] / 9,
    "vmap": torch.func.vmap(lambda row: row * row.cos().mean()),
}


@pytest.fixture(autouse=True, scope="module")
def impatient():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(record, "PATIENCE", 1)
        yield


def replays(function):
    """Check `function`'s energy and gradient on fresh inputs, and say if it was replayed."""
    point = differentiated(lambda x: function(x).square().mean(-1))
    rng = torch.Generator().manual_seed(1)
    for shift in (0.0, 0.0, 0.0, 1.0, -1.0):
        inputs = torch.randn(64, 128, generator=rng) + shift
        assert_close(point(inputs), point.function(inputs), rtol=1e-4, atol=1e-4)
    return bool(point.verified)


@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=1, max_size=4))
def test_any_composition_is_replayed(names):
    def function(x):
        for name in names:
            x = STEPS[name](x)
        return x

    assert replays(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.exp() if x.mean() > 0.5 else x,
        lambda x: x * float(x.detach().numpy().mean() > 0.5) + x,
        lambda x: x * (x.detach().mean().tolist() > 0.5) + x,
        lambda x: x * len(x[x > 0]) / x.numel(),
    ],
    ids=["branch", "numpy", "list", "mask"],
)
def test_what_depends_on_values_is_not_replayed(function):
    assert not replays(function)


def test_a_recording_that_disagrees_is_dropped():
    calls = iter(range(100))
    drifting = record.Replayed(lambda x: x + next(calls))
    outputs = [float(drifting(torch.zeros(1))) for _ in range(4)]
    assert outputs == sorted(set(outputs))
    assert not drifting.verified


def test_cancellation_does_not_count_as_disagreement():
    x = torch.randn(64, 128, generator=torch.Generator().manual_seed(0))
    arguments, expected = (x, x @ WEIGHTS), (x.double() @ WEIGHTS.double()).float() - x @ WEIGHTS
    assert not disagreement(expected, lambda x, y: x @ WEIGHTS - y, arguments)
    assert disagreement(expected, lambda x, y: 1.01 * x @ WEIGHTS - y, arguments)


def test_fused_leapfrog_steps_equal_single_steps():
    rng = torch.Generator().manual_seed(0)
    position, momentum, root = torch.randn(3, 4, 4, generator=rng).double()
    scale, size = (root @ root.T / 4)[None], torch.rand(4, 1, generator=rng).double() / 10
    dynamics = Leapfrog.of(lambda x, k: (k * x).cosh().sum(-1), (torch.ones(1, 1),), scale, 4)
    start = slow = Phase(dynamics.point(position), momentum, torch.zeros(4, dtype=torch.int8))
    for _ in range(30):
        slow = dynamics.step(slow, size)
    torch.testing.assert_close(dynamics.step(start, size, 30), slow)
    assert dynamics.fused_steps.steps.verified


def compiled_run(**options):
    """A step with `i0` cannot be fused, which leaves it to torch's compiler."""
    density = dgm.Density(lambda x: -x.i0().sum(-1), 2)
    return quietly(
        density, dgm.HMC(steps=12), init=[0, 0], chains=64, draws=80, warmup=20, **options
    )


@pytest.mark.slow
def test_a_compiled_run_gives_the_same_draws(monkeypatch):
    compile, graphs = torch._inductor.compile, []
    monkeypatch.setattr(
        "torch._inductor.compile", lambda *x: (y := compile(*x), graphs.append(y))[0]
    )
    torch.testing.assert_close(compiled_run(compile=True)["x"], compiled_run()["x"])
    assert len(graphs) == 1


def test_compiling_waits_until_it_repays_and_falls_back(monkeypatch):
    attempts = []

    def broken(*arguments):
        attempts.append(1)
        raise RuntimeError("no compiler")

    monkeypatch.setattr("torch._inductor.compile", broken)
    expected = compiled_run()["x"]
    assert not attempts
    with pytest.warns(UserWarning, match="without compiling: no compiler"):
        assert torch.equal(compiled_run(compile=True)["x"], expected)
    monkeypatch.setattr("dgm_infer.jit.simplify.COMPILING", 1e-3)
    compiled_run(compile=False)
    assert len(attempts) == 1
    compiled_run()
    assert len(attempts) > 1


def test_running_a_recording_keeps_no_value_that_nothing_uses():
    def wasteful(x):
        for _ in range(20):
            x.cos()
            x = x.sin()
        return [x]

    seen, alive = [], []

    def visit(node, value):
        if torch.is_tensor(value):
            seen.append(weakref.ref(value))
            alive.append(sum(each() is not None for each in seen))

    x = torch.ones(3)
    assert_close(trace(wasteful, (x,)).run(x, visit=visit), wasteful(x))
    assert len(seen) == 41
    assert max(alive) <= 4


def test_the_second_derivative_of_batch_norm_is_recorded():
    norm = torch.nn.BatchNorm1d(3).eval().requires_grad_(False)
    norm.running_var += 1

    def curvature(x):
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(norm(x).sin().sum(), x, create_graph=True)
        return list(torch.autograd.grad(slope.square().sum(), x))

    first, second = torch.linspace(-1, 2, 24).view(2, 4, 3)
    recording = trace_pure(curvature, (first,))
    torch.testing.assert_close(recording.run(second), curvature(second))
