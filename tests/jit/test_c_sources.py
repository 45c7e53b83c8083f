"""The C builds without a warning, in every mode."""

import pytest
import torch
from c_compiler import has_compiler

from dgm_infer.jit.native.compiler import GLIBC_VECTORS, PLAIN, X86, build
from dgm_infer.jit.native.loop import loop_source
from dgm_infer.jit.native.lowering import lower
from dgm_infer.jit.native.machine import machine_source

MODES = {"plain": PLAIN, "x86": X86, "glibc": GLIBC_VECTORS}


def step(x, fixed, shocks):
    moved = torch.where(x > fixed, x.exp() * shocks, x.atan2(shocks)).clamp(max=torch.inf)
    return moved / fixed.sqrt(), x.tanh()


def loop_of(body):
    def source(dtype):
        return loop_source(lower(body, [torch.ones(2, dtype=dtype)] * 3, 1000), 1, 1, True, dtype)

    return source


SOURCES = {
    "machine": machine_source,
    "constrained": lambda dtype: machine_source(dtype, "constrained.c"),
    "loop": loop_of(step),
    "loop that ignores its inputs": loop_of(lambda x, fixed, shocks: [torch.ones_like(x)]),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", SOURCES)
def test_it_builds_without_warnings(name, mode, dtype):
    flags = MODES[mode]
    if not has_compiler(flags):
        pytest.skip("needs a C compiler with these flags")
    assert "-w" not in flags.split()
    build(SOURCES[name](dtype), f"{flags} -Wall -Wextra -Werror")
