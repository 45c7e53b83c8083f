"""Fused steps against torch, NaN for NaN, and what becomes of those that cannot be fused."""

from functools import partial

import pytest
import torch
from c_compiler import has_compiler
from exact import assert_gaussian, linear_posterior, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import DATA, MATRIX, assert_same, digit, linear
from torch.nn import functional
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.jit import fused
from dgm_infer.jit.native.machine import Machine
from dgm_infer.jit.state import JitState
from dgm_infer.mcmc.leapfrog import Leapfrog, differentiated
from dgm_infer.mcmc.transition import Phase, transition

pytestmark = pytest.mark.skipif(not has_compiler(), reason="needs a C compiler")


def draws(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


WEIGHTS = {dtype: draws(13, 13).to(dtype) / 4 for dtype in (torch.float32, torch.float64)}
ACTIVATIONS = ("silu", "relu", "gelu", "elu", "tanh", "softplus", "leaky_relu", "sigmoid", "mish")
LAYERS = {name: getattr(functional, name) for name in ACTIVATIONS} | {
    "linear": lambda x: functional.linear(x, WEIGHTS[x.dtype], WEIGHTS[x.dtype][0]),
    "from the left": lambda x: (WEIGHTS[x.dtype] @ x.T).T,
    "varying bias": lambda x: torch.addmm(x.sin(), x, WEIGHTS[x.dtype]),
    "some columns": lambda x: functional.pad((x @ WEIGHTS[x.dtype])[:, 2:7], (3, 5)) + x,
    "two rows": lambda x: (torch.stack([x, x.cos()], 1) @ WEIGHTS[x.dtype]).sum(1),
    "stacked": lambda x: (
        WEIGHTS[x.dtype].expand(2, -1, -1).bmm(torch.stack([x.T, x.T.cos()])).sum(0).T
    ),
    "tests": lambda x: x * (x > 1).any(1, keepdim=True) + (x < 1).all(1)[:, None],
    "normalise": lambda x: functional.layer_norm(x, (13,)),
    "softmax": lambda x: x.softmax(-1) + x.logsumexp(-1, keepdim=True),
    "tails": lambda x: torch.special.log_ndtr(9 * x) / 81 + x.atan2(1 + x * x),
    "shuffle": lambda x: x.roll(1, 1) * x.flip(1) / 2 + x[:, :1],
}


@pytest.fixture
def machine_calls(monkeypatch):
    calls, call = [], Machine.__call__
    monkeypatch.setattr(Machine, "__call__", lambda *x: calls.append(1) or call(*x))
    return calls


def at_once(make, *arguments, **options):
    with JitState(compiles=True).in_use():
        return make(*arguments, **options)


def check_layers(names, chains, dtype):
    def energy(x, table):
        for name in names:
            x = LAYERS[name](x)
        return (x.unflatten(0, (len(table), -1)) - table[:, None]).square().sum(-1).flatten()

    point, tolerance = at_once(differentiated, energy), torch.finfo(dtype).eps ** 0.5
    for seed, (count, problems) in enumerate([(4, 1), (chains, 1), (3 * chains, 3), (chains,) * 2]):
        given = draws(count, 13, seed=seed, dtype=dtype), draws(problems, 13, seed=9, dtype=dtype)
        assert_close(point(*given), point.function(*given), rtol=tolerance, atol=tolerance)
    assert point.is_fused


@pytest.mark.parametrize("name", LAYERS)
def test_each_layer_is_fused(name):
    check_layers(["linear", name], 17, torch.float32)


@pytest.mark.parametrize("flag", ["-D__AVX512F__", "-U__AVX512F__"], ids=["wide", "narrow"])
def test_the_layout_for_either_width_of_register(monkeypatch, flag):
    monkeypatch.setenv("CC", f"cc {flag}")
    check_layers(["linear", "silu", "some columns"], 17, torch.float32)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(sorted(LAYERS)), min_size=1, max_size=4), st.integers(1, 40))
def test_any_composition_is_fused_for_any_batch(names, chains):
    check_layers(names, chains, torch.float64)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.log() * x.new_tensor([0.0, 1.0]),
        lambda x: torch.maximum(x.cos(), x.sqrt()) + torch.minimum(x.cos(), x.flip(1).sqrt()),
        lambda x: x.log().relu() + x.log().clamp(-1, 1),
        lambda x: (x.log().isfinite(), (1 / x).nan_to_num(0.0, 1.0, 2.0), (100 * x).exp().abs()),
        lambda x: (x.nan_to_num(), x.nan_to_num(neginf=3.0)),
    ],
)
def test_nan_and_infinity_fall_where_torch_puts_them(function):
    step = at_once(fused.Fused, function)
    step(draws(8, 2).abs() / 10)
    special = torch.tensor([-1, 0, 1, 1e3, -1e3, torch.inf, -torch.inf, torch.nan]).double()
    x = torch.cartesian_prod(special, special)
    assert_close(step(x), function(x), equal_nan=True)
    assert step.is_fused


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sort().values,
        lambda x: x - x.mean(0),
        lambda x: x.exp() if x.mean() > 0 else x,
        lambda x: ((x.double() + 1e9) - 1e9).float(),
        lambda x: x.sum(0),
        lambda x: x.repeat(1, 2000).sin(),
    ],
    ids=["unknown", "mixes chains", "branch", "two precisions", "no chains", "large"],
)
def test_what_cannot_be_fused_runs_in_torch(function):
    step, x = at_once(fused.Fused, function), draws(20, 3, dtype=torch.float32)
    assert torch.equal(step(x), function(x))
    assert not step.is_fused


@pytest.mark.parametrize("dtype", WEIGHTS)
@pytest.mark.parametrize(
    "function",
    [
        lambda k: (49 * k[:, :1] / 49).floor() + (41 * k[:, :1] / 41).floor(),
        lambda k: (0.1 * k[:, :1] - k[:, 1:2] / 10 <= 0).to(k.dtype),
        lambda k: (k.mean(1, keepdim=True) >= 3).to(k.dtype),
        lambda k: ((k > 1) + (k > 4)).to(k.dtype),
    ],
    ids=["division", "product and sum", "mean", "either"],
)
def test_counts_break_their_ties_as_in_torch(function, dtype):
    counts = torch.randint(7, (2000, 10), generator=torch.Generator().manual_seed(0)).to(dtype)
    step = at_once(fused.Fused, function)
    assert torch.equal(step(counts), function(counts))
    assert step.is_fused


def test_a_chain_does_not_depend_on_its_place_or_its_neighbours():
    step = at_once(fused.Fused, lambda x: LAYERS["silu"](LAYERS["linear"](x)))
    x = draws(37, 13, dtype=torch.float32)
    expected = step(x)
    x[::2] = torch.nan
    assert torch.equal(step(x.flip(0)[1::2]), expected.flip(0)[1::2])
    assert torch.equal(step(x)[1::2], expected[1::2])


@pytest.mark.parametrize("dtype", WEIGHTS)
def test_each_problem_may_have_its_own_indices(dtype):
    def energy(x, columns):
        blocks = LAYERS["linear"](x).unflatten(0, (len(columns), -1))
        own = blocks.gather(2, columns[:, None].expand(-1, blocks.shape[1], -1))
        return own.sin().sum(-1).flatten()

    point = at_once(differentiated, energy)
    for seed in range(3):
        columns = torch.randint(13, (7, 9), generator=torch.Generator().manual_seed(seed))
        x = draws(21, 13, seed=seed, dtype=dtype)
        assert_close(point(x, columns), point.function(x, columns))
    assert point.is_fused


def test_carried_outputs_may_change_places():
    step = at_once(fused.Fused, lambda a, b, k: (b, a + k * b), carried=2)
    one = torch.ones(19, 1)
    assert step.repeated(10, 0 * one, one, one[:1])[0].unique().tolist() == [55]
    assert step.is_fused


def test_a_table_of_the_wrong_length_never_reaches_c():
    machine = Machine.of(lambda x, k: [x * k], [torch.ones(1, 2)] * 2, 0)
    with pytest.raises(RuntimeError, match="was given"):
        machine(1, torch.ones(5, 2), torch.ones(2, 2))


@pytest.mark.parametrize("steps", [[7, 7, 7], [2, 9, 0]])
def test_whole_trajectories_equal_single_steps_in_torch(steps):
    def energy(x, centre):
        return (
            LAYERS["linear"](x - centre.repeat_interleave(len(x) // len(centre), 0)).cosh().sum(1)
        )

    root, start, found = draws(3, 13, 13) / 5, draws(15, 13, seed=1), []
    for compiles, watch in ((True, None), (False, lambda *seen: None)):
        with JitState(compiles).in_use():
            dynamics = Leapfrog.of(energy, (draws(3, 13),), root @ root.mT, 15)
        rng = torch.Generator().manual_seed(0)
        found.append(transition(dynamics, dynamics.point(start), [0.05] * 3, steps, rng, watch))
        assert dynamics.fused_steps.steps.is_fused == compiles
    assert_close(*found)
    assert found[0][1].accepted.any()


def test_under_a_large_metric_only_the_gradient_is_fused(machine_calls):
    scale, start = torch.eye(80)[None].double(), draws(4, 80)
    dynamics = at_once(Leapfrog.of, lambda x, k: x.cosh().sum(-1), (draws(1, 1),), scale, 4)
    phase = Phase(dynamics.point(start), draws(4, 80, seed=1), torch.zeros(4, dtype=torch.int8))
    first = dynamics.step(phase, start[:, :1] / 10, 9)
    dynamics.step(phase, start[:, :1] / 10, 9)  # Past the comparison with torch on the eighth use.
    machine_calls.clear()
    assert_close(dynamics.step(phase, start[:, :1] / 10, 9), first)
    assert len(machine_calls) == 9


def test_fusing_waits_until_it_repays():
    dynamics = Leapfrog.of(lambda x, k: x.cosh().sum(-1), (draws(1, 1),), draws(1, 2).abs(), 4)
    phase = Phase(dynamics.point(draws(4, 2)), draws(4, 2), torch.zeros(4, dtype=torch.int8))
    for count, expected in ((fused.REPAID + 1, False), (2, True)):
        dynamics.step(phase, draws(4, 1) / 10, count)
        assert dynamics.fused_steps.steps.is_fused == expected


@pytest.mark.parametrize(("compile", "compiler"), [(None, ""), (False, ""), (None, "no-such-cc")])
def test_the_posterior_is_the_same_either_way(compile, compiler, monkeypatch, machine_calls):
    monkeypatch.setenv("CC", compiler)
    result = quietly(linear(), dgm.HMC(), chains=64, draws=200, compile=compile)
    assert_gaussian(result["z"], *linear_posterior(MATRIX, DATA, 0.4))
    assert bool(machine_calls) == (compile is None and not compiler)


@pytest.mark.parametrize("stop", [3, 40])
def test_a_run_resumes_exactly_before_and_after_it_is_fused(stop, tmp_path, machine_calls):
    init, options = torch.zeros(50), {"chains": 8, "warmup": 5, "checkpoint": tmp_path / "run"}
    run = partial(quietly, digit(), dgm.HMC(steps=12), init=init, **options)
    run(draws=stop)
    assert bool(machine_calls) == (stop == 40)
    assert_same(run(draws=60), run(draws=60, checkpoint=None))
