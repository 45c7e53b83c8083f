"""Modules as people leave them: each gives the plain model's derivatives, and comes back intact."""

import copy
import functools
import sys
import threading

import pytest
import torch
from exact import assert_true_geometry, quietly, small_network
from torch import nn
from torch.nn.utils import parametrizations

import dgm_infer as dgm
from dgm_infer.generators import cost
from dgm_infer.inference.plan import Request, make_plan

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
TINY = {"chains": 4, "draws": 3, "warmup": 0, "init": [0.1, 0.2, 0.3]}


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class OldStyle(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


class Once(OldStyle):
    backward = staticmethod(torch.autograd.function.once_differentiable(OldStyle.backward))


class Attention(nn.Module):
    def forward(self, x):
        tokens = x.view(-1, 1, 2, 4)
        return nn.functional.scaled_dot_product_attention(tokens, tokens, tokens).flatten(1) + x


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.lock = threading.Lock()

    def forward(self, x):
        self.calls += 1
        return x


class Cast(nn.Module):
    def forward(self, x):
        return x.float()


def autocast(x):
    with torch.autocast("cpu"):
        return x @ torch.eye(8)


def network(layer=None):
    return small_network(3, 6).float().insert(2, layer or nn.Identity())


def linear():
    return small_network(8, 8)[0].float()


LAYERS = {
    "batch-norm": lambda: nn.BatchNorm1d(8),
    "dropout": nn.Dropout,
    "layer-norm": lambda: nn.LayerNorm(8),
    "attention": Attention,
    "in-place": lambda: nn.SiLU(inplace=True),
    "rescale": lambda: Apply(lambda x: x.add_(1).div_(2)),
    "glu": lambda: Apply(lambda x: nn.functional.glu(torch.cat([x, x.flip(1)], 1))),
    "hardsigmoid": nn.Hardsigmoid,
    "spectral-hook": lambda: nn.utils.spectral_norm(linear()),
    "weight-hook": lambda: nn.utils.weight_norm(linear()),
    "spectral": lambda: parametrizations.spectral_norm(linear()),
    "weight": lambda: parametrizations.weight_norm(linear()),
    "old-function": lambda: Apply(OldStyle.apply),
    "once": lambda: Apply(Once.apply),
    "uncopyable-counter": Counter,
}
WRAPS = {
    "module": lambda m: m,
    "closure": lambda m: lambda z: m(z),
    "partial": lambda m: functools.partial(nn.Module.__call__, m),
}
WRAPPERS = {
    "script": torch.jit.script,
    "trace": lambda m: torch.jit.trace(m.eval(), torch.ones(2, 3)),
    "compile": torch.compile,
    "parallel": nn.DataParallel,
    "nested": lambda m: nn.Sequential(nn.DataParallel(torch.compile(m))),
}


def conditioned(model, noise=0.3):
    return dgm.condition(dgm.Decoder(model, 3), torch.zeros(6), noise=noise)


def snapshot(module):
    tensors = [*module.parameters(), *module.buffers()]
    tensors += [v for m in module.modules() for v in vars(m).values() if torch.is_tensor(v)]
    facts = [(id(t), t.dtype, t.requires_grad, t.is_leaf and t.grad, t.tolist()) for t in tensors]
    return facts, [part.training for part in module.modules()]


@pytest.mark.parametrize("wrap", ["module", "closure"])
@pytest.mark.parametrize("layer", LAYERS)
def test_layers(layer, wrap):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = network(LAYERS[layer]())
        model(torch.randn(5, 3))  # As training leaves it.
    before, problem = snapshot(model), conditioned(WRAPS[wrap](model))
    result = quietly(problem, dgm.ConstrainedHMC(steps=1), **TINY)
    assert result.stats["accepted"].any()
    assert result["x"].isfinite().all()
    assert_true_geometry(problem)
    assert snapshot(model) == before
    torch.testing.assert_close(result["x"][0], model.eval()(result["z"][0]))


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrappers(wrapper, wrap):
    plain = network(nn.BatchNorm1d(8))
    model = WRAPPERS[wrapper](copy.deepcopy(plain))
    before = snapshot(model)[1], copy.deepcopy(model.state_dict())
    assert_true_geometry(conditioned(WRAPS[wrap](model)), plain.double().eval())
    assert snapshot(model)[1] == before[0]
    torch.testing.assert_close(model.state_dict(), before[1], rtol=0, atol=0)


@pytest.mark.parametrize("wrap", ["module", "closure"])
def test_distributed_data_parallel(wrap, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        model = nn.parallel.DistributedDataParallel(network())
        assert_true_geometry(conditioned(WRAPS[wrap](model)), network().double())
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize(
    "cast",
    [
        Cast(),
        Apply(lambda x: x.to(torch.float32)),
        Apply(lambda x: x.type(torch.FloatTensor)),
        Apply(lambda x: x.half().to(x.dtype)),
        Apply(autocast),
    ],
    ids=["float", "to", "type", "half", "autocast"],
)
def test_casts_give_way(cast):
    assert_true_geometry(conditioned(network(cast)), network().double())
    z = torch.ones(1, 3)
    problem = conditioned(network(cast))
    found = quietly(problem, dgm.HMC(step_size=1e-9), **TINY | {"init": z})["x"][0, 0]
    torch.testing.assert_close(found, network()(z)[0])


@pytest.mark.parametrize("wrap", ["module", "closure"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_weights(dtype, wrap):
    model = network().to(dtype)
    assert_true_geometry(conditioned(WRAPS[wrap](model)), copy.deepcopy(model).double())
    assert model[0].weight.dtype == dtype


@pytest.mark.parametrize(
    "build",
    [
        lambda: torch.jit.script(network().append(Cast())),
        lambda: torch.jit.freeze(torch.jit.script(network().eval())),
    ],
    ids=["cast", "frozen"],
)
def test_torchscript_that_stays_in_float32_is_run_in_float32(build):
    problem = dgm.condition(dgm.Decoder(build(), 3), [0.1] + [torch.nan] * 5)
    result = quietly(problem, **TINY)
    assert result.inputs.dtype == torch.float32
    assert result.stats["accepted"].float().mean() > 0.5
    assert (result["x"][..., 0] - 0.1).abs().max() < 1e-4


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "constrained"])
def test_the_callers_context_changes_nothing(context, sampler):
    def run():
        model, gain = network(nn.BatchNorm1d(8)), torch.full((6,), 2.0)
        return quietly(conditioned(lambda z: gain * model(z)), sampler, **TINY)["x"]

    settings = torch.backends.cudnn.conv.fp32_precision, torch.backends.mha.get_fastpath_enabled()
    with context():
        found = run()
    torch.testing.assert_close(found, run())
    assert torch.backends.cudnn.conv.fp32_precision == settings[0]
    assert torch.backends.mha.get_fastpath_enabled() == settings[1]


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (Apply(lambda x: nn.functional.dropout(x, 0.2)), "own random numbers"),
        (Apply(lambda x: x + 0.01 * torch.randn_like(x)), "own random numbers"),
        (nn.BatchNorm1d(8, track_running_stats=False), "affect one another"),
        (nn.TransformerEncoderLayer(8, 2, 8), "affect one another"),
        (Apply(torch.no_grad()(torch.sin)), "not differentiable"),
    ],
)
def test_what_cannot_work_is_explained(layer, message):
    with pytest.raises(dgm.ModelError, match=message):
        dgm.check(conditioned(network(layer)))


@pytest.mark.parametrize(
    ("layer", "expected"),
    [
        (nn.Identity(), (True, True, "retained", False)),
        (nn.ReLU(), (True, True, "retained", True)),
        (nn.LayerNorm(8), (True, True, "recomputed", False)),
        (Apply(OldStyle.apply), (True, False, "recomputed", False)),
        (Apply(Once.apply), (False, False, "differences", False)),
    ],
    ids=["smooth", "relu", "layer-norm", "old-function", "once"],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_fastest_right_differentiation_mode_is_taken(layer, expected, dtype):
    plan = make_plan(
        conditioned(network(layer)), Request(dgm.ConstrainedHMC(), 1, 1, 0, dtype=dtype)
    )
    mode, _, kinked, *_ = plan.target.derivatives
    assert (mode.forward, mode.batched, mode.force, kinked) == expected


@pytest.mark.parametrize("sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "constrained"])
def test_chunks_change_no_draw(sampler, monkeypatch):
    data = torch.linspace(-1, 1, 18).view(3, 6).double()
    data[1, 2] = torch.nan

    def run():
        problem = dgm.condition(dgm.Decoder(small_network(3, 6), 3), data, noise=0.3, batch=True)
        return quietly(problem, sampler, **TINY)["z"]

    whole = run()
    for budget in (2000, 7000):
        monkeypatch.setattr(cost, "CPU_BUDGET", budget)
        torch.testing.assert_close(run(), whole)
