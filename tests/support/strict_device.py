"""Importing this builds and registers the device "strict", which stands in for a GPU.

It runs the CPU's kernels, but raises for a stray CPU tensor or generator as CUDA does, and for what
CUDA cannot do under `torch.use_deterministic_algorithms`. It counts the host's waits for it.
Apple's rules add: no float64, no `non_blocking` copy, and no operation without an MPS kernel.

It cannot show cuDNN, NCCL, Triton, a GPU's rounding or its speed. A process can register it only
before its first backward pass, and for good, so its tests have processes of their own.
"""

import ctypes
import os
import subprocess
import tempfile
import types
from contextlib import contextmanager
from pathlib import Path

import torch
import torchgen
import yaml

from dgm_infer.jit.native import cache

SOURCE, TORCH = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent
COMPILER = os.environ.get("CXX", "c++")
FLAGS = [
    *("-std=c++20", "-O1", "-w", "-shared", "-fPIC", f"-I{TORCH}/include"),
    *(f"-L{TORCH}/lib", f"-Wl,-rpath,{TORCH}/lib", "-lc10", "-ltorch_cpu"),
]


def _loaded():
    key = cache.key_of(SOURCE.read_text() + torch.__version__, [COMPILER], FLAGS)
    if stored := cache.cached(key):
        return ctypes.CDLL(stored)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "strict.so")
        subprocess.run([COMPILER, SOURCE, "-o", path, *FLAGS], check=True, timeout=600)
        cache.keep(key, path)
        return ctypes.CDLL(path)


def _missing_on_mps():
    """The operations that have a CPU kernel and no MPS kernel, by this torch's own table."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    for entry in yaml.load(table.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        backends = {x.strip() for names in entry.get("dispatch", ()) for x in names.split(",")}
        if "CPU" in backends and not any(x == "MPS" or x.startswith("Composite") for x in backends):
            name, _, overload = entry["func"].partition("(")[0].partition(".")
            yield f"{name}.{overload}"


_library = _loaded()
for _name in _missing_on_mps():
    _library.note_missing_on_mps(_name.encode())
_follows_apple = ctypes.c_bool.in_dll(_library, "follows_apple")
_host_syncs = ctypes.c_int64.in_dll(_library, "host_syncs")

_module = types.ModuleType("strict")
_module.is_available = _module.is_initialized = lambda: True
_module.current_device = lambda: 0
# A very small GPU, so that runs which fill it are quick.
_module.get_device_properties = lambda device: types.SimpleNamespace(multi_processor_count=1)
_module.device_count = lambda: 1
_module.manual_seed_all = lambda seed: None
_module.get_rng_state = lambda device=None: None
_module.set_rng_state = lambda state, device=None: None
_module.get_amp_supported_dtype = lambda: [torch.float16]
_module._is_in_bad_fork = lambda: False
torch.utils.rename_privateuse1_backend("strict")
torch._register_device_module("strict", _module)


@contextmanager
def rules_of(platform):
    """Follow `"cuda"`, with deterministic algorithms demanded, or `"apple"`."""
    _follows_apple.value = platform == "apple"
    torch.use_deterministic_algorithms(platform == "cuda")
    try:
        yield
    finally:
        _follows_apple.value = False
        torch.use_deterministic_algorithms(False)


def host_syncs():
    """How many times so far the host would have waited for a GPU."""
    return _host_syncs.value
