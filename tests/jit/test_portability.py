"""The C's arithmetic without glibc's vector functions, with clang, and on an emulated ARM."""

import math
import shutil

import emulation
import pytest
import torch
from c_compiler import has_compiler
from exact import assert_gaussian, linear_posterior, quietly
from runs import DATA, MATRIX, linear
from test_fused import LAYERS, at_once, check_layers, draws
from test_loops import FUNCTIONS
from torch.func import jacrev, vmap
from torch.testing import assert_close

import dgm_infer as dgm
from dgm_infer.jit.fused import Fused
from dgm_infer.jit.loop import Map
from dgm_infer.jit.native import compiler
from dgm_infer.jit.native.machine import Machine

ELEMENTARY = ("exp", "expm1", "log", "log1p", "tanh", "erf")
SLOW = ("clang", "plain clang", "arm gcc", "arm clang")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(params=["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def toolchain(request, monkeypatch):
    name = request.param
    if name.startswith("arm"):
        if not emulation.IS_POSSIBLE:
            pytest.skip(f"needs {', '.join(emulation.PROGRAMS)}")
        emulated = emulation.Emulation(monkeypatch, name.removeprefix("arm "))
        yield
        assert emulated.calls
        return
    if "clang" in name:
        monkeypatch.setenv("CC", "clang")
    if "plain" in name:
        monkeypatch.setattr(compiler, "CHOICES", (compiler.PLAIN,))
    if not (shutil.which("clang") if "clang" in name else has_compiler()):
        pytest.skip("needs this compiler")
    yield


def hard_numbers(dtype):
    """Every scale of either sign, the usual range densely, and the ends of each function's."""
    kind = torch.finfo(dtype)
    exponents = torch.linspace(math.log2(kind.tiny * kind.eps), math.log2(kind.max) - 1e-3, 20_000)
    near_one = 1 + draws(5000) * draws(5000, seed=1).mul(4).exp() * 1e-4
    overflow = math.log(kind.max) * torch.linspace(0.9, 1.2, 3000).double()
    special = torch.tensor([0, 1, kind.max, kind.tiny, torch.inf, torch.nan], dtype=torch.float64)
    sizes = torch.cat([exponents.double().exp2(), 3 * draws(50_000), near_one, overflow, special])
    return torch.cat([sizes, -sizes]).to(dtype)[:, None]


@DTYPES
@pytest.mark.parametrize("name", ELEMENTARY)
def test_elementary_functions_are_within_four_units_in_the_last_place(name, dtype, toolchain):
    function, x, kind = getattr(torch, name), hard_numbers(dtype), torch.finfo(dtype)
    (found,) = Machine.of(lambda x: [function(x)], [x[:1]], 0)(1, x)
    exact = function(x.double()).to(dtype)
    is_finite = exact.isfinite()
    assert_close(found[~is_finite], exact[~is_finite], equal_nan=True)
    unit = exact.abs().clamp(min=kind.tiny).double().log2().floor().exp2() * kind.eps
    assert ((found - exact).abs() / unit)[is_finite].max() <= 4


@DTYPES
def test_layers_and_their_gradients(dtype, toolchain):
    names = sorted(LAYERS)
    for first in range(0, len(names), 3):
        check_layers(["linear", *names[first : first + 3]], 17, dtype)


def test_nan_and_infinity_pass_through_products_and_choices(toolchain):
    def function(x):
        return x.log().relu() + x.sigmoid() @ torch.eye(2).double() + x.maximum(x.flip(1))

    step = at_once(Fused, function)
    step(draws(8, 2).abs())
    special = torch.tensor([-1, 0, 1e3, -1e3, torch.inf, -torch.inf, torch.nan]).double()
    x = torch.cartesian_prod(special, special)
    assert_close(step(x), function(x), equal_nan=True)
    assert step.is_fused


def test_loops_and_their_jacobians(toolchain):
    def both(x):
        def values(x):
            return torch.cat([FUNCTIONS[name](x) for name in ("powers", "library", "network")])

        return values(x), jacrev(values)(x)

    x, compiled = draws(3, 7, 3), Map(both, 1)
    assert_close(list(compiled(x)), list(vmap(vmap(both))(x)))
    assert compiled.forward.is_compiled


@pytest.mark.slow
def test_the_posterior_is_exact(toolchain):
    result = quietly(linear(), dgm.HMC(), chains=256, warmup=40, draws=60, compile=True)
    assert "ran without" not in result.reason
    assert_gaussian(result["z"], *linear_posterior(MATRIX, DATA, 0.4))
