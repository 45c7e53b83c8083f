"""Recordings, fused steps and C loops are held to torch, and say why when they are not used."""

import pytest
import torch
from c_compiler import has_compiler
from exact import assert_gaussian, linear_posterior, quietly
from hypothesis import given
from hypothesis import strategies as st
from runs import DATA, MATRIX, linear, path
from torch import nn

import dgm_infer as dgm
from dgm_infer.jit import batched, fused
from dgm_infer.jit import replay as record
from dgm_infer.jit.agreement import disagreement
from dgm_infer.jit.loop import Loop
from dgm_infer.jit.native import loop as native
from dgm_infer.jit.native.machine import Machine
from dgm_infer.jit.state import C_LOOPS, ENTRYWISE_LOOPS, RECORDINGS, JitState

pytestmark = pytest.mark.skipif(not has_compiler(), reason="needs a C compiler")
POSTERIOR = linear_posterior(MATRIX, DATA, 0.4)


def draws(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@given(st.integers(0, 99), st.sampled_from([1.001, 0.0, torch.nan, torch.inf]))
def test_one_wrong_chain_is_a_disagreement(row, factor):
    x = draws(100, 3)
    found = x.exp()
    assert disagreement(found, torch.exp, (x,)) is None
    found[row, 1] *= factor
    assert "1 of 100" in disagreement(found, torch.exp, (x,))


def test_a_finite_value_where_torch_has_none_is_a_disagreement():
    x = draws(100, 1)
    assert disagreement(x.abs().log(), torch.log, (x,))


def test_a_kink_or_chaos_is_no_disagreement():
    def logistic_map(x):
        for _ in range(60):
            x = 3.9 * x * (1 - x)
        return x

    x = draws(50, 20).sigmoid()
    assert disagreement(logistic_map(x * (1 + 1e-16)), logistic_map, (x,)) is None
    x = torch.tensor([[1.0 + 1e-15]], dtype=torch.float64)
    assert disagreement(0 * x, lambda x: (x > 1).double(), (x,)) is None


def break_machine(monkeypatch):
    call = Machine.__call__

    def wrong_in_one_lane(*arguments):
        outputs = call(*arguments)
        outputs[1][::16] += 1
        return outputs

    monkeypatch.setattr(Machine, "__call__", wrong_in_one_lane)


def break_recordings(monkeypatch):
    simplify = record.simplify

    def wrong_in_one_row(*arguments):
        function, repaid = simplify(*arguments)
        return lambda *x: [y.index_fill(0, torch.tensor(0), 0.5) for y in function(*x)], repaid

    monkeypatch.setattr(record, "simplify", wrong_in_one_row)
    monkeypatch.setattr(fused, "REPAID", 10**9)


FAULTS = {"fused steps": break_machine, "recordings": break_recordings}


@pytest.mark.parametrize("resumed", [False, True], ids=["fresh", "resumed"])
@pytest.mark.parametrize("form", FAULTS)
def test_a_wrong_form_is_dropped_with_its_reason(form, resumed, monkeypatch, tmp_path):
    options = {"chains": 64, "checkpoint": tmp_path / "run"}
    if resumed:
        assert "without" not in quietly(linear(), draws=150, **options).reason
    FAULTS[form](monkeypatch)
    result = quietly(linear(), draws=300, **options)
    assert f"without {form}, because it disagreed with torch" in result.reason
    assert_gaussian(result["z"][:, 150:], *POSTERIOR)
    monkeypatch.undo()
    assert quietly(linear(), draws=300, **options).reason == result.reason


def test_a_recording_that_fails_on_resuming_only_slows_the_run(monkeypatch, tmp_path):
    monkeypatch.setattr(fused, "REPAID", 10**9)
    quietly(linear(), draws=10, checkpoint=tmp_path / "run")
    monkeypatch.setattr(record, "simplify", lambda *_: 1 / 0)
    result = quietly(linear(), draws=60, checkpoint=tmp_path / "run")
    assert "without recordings, because division by zero" in result.reason
    assert_gaussian(result["z"], *POSTERIOR)


def test_a_form_that_goes_wrong_later_is_reported():
    shift = [0.0]
    with (jit_state := JitState()).in_use():
        replayed = record.Replayed(lambda x: x + shift[0])
    for call in range(100):
        shift[0] = float(call >= 40)
        last = replayed(torch.zeros(2))
    assert (last == 1).all()
    assert list(jit_state.faults) == [RECORDINGS]
    assert "Earlier draws may be wrong" in jit_state.warnings[0]


def break_c_loops(monkeypatch):
    monkeypatch.setitem(native.OPERATORS, "add", "-")


def test_wrong_c_loops_give_way_to_torch(monkeypatch):
    options = {"chains": 4, "draws": 3, "warmup": 0, "init": torch.zeros(17)}
    expected = quietly(path(), dgm.ConstrainedHMC(steps=2, block_length=2), **options)
    break_c_loops(monkeypatch)
    found = quietly(path(), dgm.ConstrainedHMC(steps=2, block_length=2), **options)
    assert "without loops in C, because it disagreed with torch" in found.reason
    torch.testing.assert_close(found["path"], expected["path"])


def test_wrong_lowering_gives_way_to_the_function_as_written(monkeypatch):
    lower = native.lower
    for module in (native, batched):
        monkeypatch.setattr(module, "lower", lambda f, *rest: lower(lambda x, v: (x - v, x), *rest))
    x, v = draws(2, 3, 1), draws(2, 3, 5, 1)
    with (jit_state := JitState()).in_use():
        last, _ = Loop(None, lambda x, v: (x + v, x), 1, 0)(x, v)
    torch.testing.assert_close(last, x + v.sum(2))
    assert set(jit_state.fallbacks) == {C_LOOPS, ENTRYWISE_LOOPS}


class Counting(nn.Linear):
    calls = 0

    def forward(self, z):
        Counting.calls += 1
        return super().forward(z).tanh()


def test_compile_false_is_plain_eager_torch(monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("something was traced")

    for name in (
        "jit.trace.trace",
        "targets.conditioned.predictor.pruned",
        "jit.native.compiler._built",
    ):
        monkeypatch.setattr(f"dgm_infer.{name}", forbidden)
    problem = dgm.condition(dgm.Decoder(Counting(2, 3), 2), [0.1, 0.2, torch.nan], noise=0.5)
    Counting.calls = 0
    result = quietly(problem, chains=4, draws=100, warmup=0, init=[0, 0], compile=False)
    assert Counting.calls >= result.stats["n_steps"][0].sum()
    monkeypatch.undo()
    problem = path()
    for name in ("jit.trace.trace", "jit.native.compiler._built"):
        monkeypatch.setattr(f"dgm_infer.{name}", forbidden)
    for sampler in (dgm.ConstrainedHMC(steps=1, block_length=2), dgm.HMC(steps=1)):
        options = {"chains": 4, "draws": 2, "warmup": 0, "init": torch.zeros(17)}
        assert quietly(problem, sampler, compile=False, **options)["path"].isfinite().all()


def decoding(function):
    return dgm.condition(dgm.Decoder(function, 3), [0.1, 0.2, 0.3], noise=0.5)


@pytest.mark.parametrize(
    ("problem", "compiler", "expected"),
    [
        (linear, "", "steps will be fused"),
        (lambda: linear(noise=0.0), "", "be fused"),
        (lambda: dgm.Density(lambda x: -x * x, ()), "", "steps will be fused"),
        (linear, "no-such-cc", "not be fused, because there is no C compiler `no-such-cc`"),
        (
            lambda: decoding(lambda z: (z * z + 2).i0()),
            "",
            "not be fused, because the operation `aten.i0",
        ),
        (
            lambda: decoding(lambda z: z if z.abs().max() < 99 else z / 2),
            "",
            "because shapes or branches depend",
        ),
        (path, "", "the loops run in C, and agree with torch"),
        (path, "false", "loops will not run in C, because the C compiler `false` failed"),
    ],
)
def test_check_says_whether_steps_will_fuse(problem, compiler, expected, monkeypatch, capsys):
    monkeypatch.setenv("CC", compiler)
    dgm.check(problem(), chains=4)
    assert expected in capsys.readouterr().out.partition("Compiling:")[2]
