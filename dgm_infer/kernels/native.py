"""Compile a loop with the machine's C compiler, and call it on CPU tensors."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from dgm_infer.kernels.lowering import Function, lower
from dgm_infer.kernels.source import loop_source

LONGEST = 12_000  # Steps, which take the compiler some seconds.
TIMEOUT = 120
TYPES = {torch.float64: "double", torch.float32: "float"}
PLAIN = "-O2 -shared -fPIC -w -fno-math-errno -fno-trapping-math"
THREADED = f"{PLAIN} -march=native -fopenmp"
# Best first. None of them changes what NaN and infinity do.
FLAGS = (f"{THREADED} -mprefer-vector-width=512 -ftree-vectorize -DVECTOR_MATH -lmvec", THREADED, PLAIN)


def compiler() -> str:
    """The command that the environment variable `CC` names, else `cc`."""
    return os.environ.get("CC") or "cc"


@functools.lru_cache(maxsize=256)
def _compiled(source: str, command: str) -> Callable[..., None] | None:
    for flags in FLAGS:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                code, library = Path(folder, "loop.c"), str(Path(folder, "loop.so"))
                code.write_text(source)
                words = [*shlex.split(command), str(code), "-o", library, *flags.split(), "-lm"]
                subprocess.run(words, check=True, capture_output=True, timeout=TIMEOUT)
                run = ctypes.CDLL(library).run
        except subprocess.TimeoutExpired:
            return None
        except (OSError, ValueError, AttributeError, subprocess.CalledProcessError):
            continue
        run.argtypes, run.restype = [ctypes.c_int64] * 4 + [ctypes.c_void_p], None
        return run
    return None


def has_compiler() -> bool:
    """Whether a library can be built and loaded here."""
    return _compiled("void run(void) {}", compiler()) is not None


def native_loop(
    body: Function, examples: Sequence[Tensor], carried: int, fixed: int, reverse: bool
) -> Function | None:
    """`body` as a loop with the arguments and results of `Loop`, if it can be compiled."""
    like = examples[0]
    if like.device.type != "cpu" or like.dtype not in TYPES or not has_compiler():
        return None
    if (lowered := lower(body, examples, LONGEST)) is None:
        return None
    source = loop_source(lowered, carried, fixed, reverse, TYPES[like.dtype])
    if (run := _compiled(source, compiler())) is None:
        return None
    axes = [2 + (k >= carried + fixed) for k in range(len(examples))]

    def call(*arguments: Tensor) -> list[Tensor]:
        leading = arguments[-1].shape[:3]
        inputs = [
            _addressable(x, leading[:count], example)
            for x, count, example in zip(arguments, axes, examples, strict=True)
        ]
        outputs = [
            like.new_empty(*leading[: 2 + (k >= carried)], *array.shape)
            for k, array in enumerate(lowered.outputs)
        ]
        table = [n for x in inputs + outputs for n in (x.data_ptr(), *(*x.stride(), 0)[:3])]
        run(*leading, torch.get_num_threads(), (ctypes.c_int64 * len(table))(*table))
        return outputs

    return call


def _addressable(tensor: Tensor, leading: torch.Size, example: Tensor) -> Tensor:
    """`tensor` with each draw's entries side by side. C would not notice a wrong layout."""
    expected = (leading + example.shape, example.dtype, example.device)
    if (tensor.shape, tensor.dtype, tensor.device) != expected:
        raise RuntimeError(f"a loop for {expected} was given {tensor.shape}, {tensor.dtype}")
    return tensor if tensor.stride()[len(leading) :] == example.stride() else tensor.contiguous()
