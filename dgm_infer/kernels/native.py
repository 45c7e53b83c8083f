"""Compile a loop with the machine's C compiler, and call it on CPU tensors."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dgm_infer.kernels.lowering import Function, lower
from dgm_infer.kernels.source import loop_source
from dgm_infer.replay.trace import as_one_operation

LONGEST = 12_000  # Steps, which take the compiler some seconds.
TIMEOUT = 120
TYPES = {torch.float64: "double", torch.float32: "float"}
PLAIN = "-O2 -shared -fPIC -w -fno-math-errno -fno-trapping-math"
THREADED = f"{PLAIN} -march=native -fopenmp"
# Best first. None of them changes what NaN and infinity do.
FLAGS = (
    f"{THREADED} -mprefer-vector-width=512 -ftree-vectorize -DVECTOR_MATH -lmvec",
    THREADED,
    PLAIN,
)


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
    strides = [example.stride() for example in examples]

    @functools.lru_cache(maxsize=64)
    def output_shapes(*layouts: tuple[Any, ...]) -> list[tuple[int, ...]]:
        """C would not notice a wrong shape."""
        leading = layouts[-1][0][:3]
        for layout, count, example in zip(layouts, axes, examples, strict=True):
            if layout != (expected := (leading[:count] + example.shape, like.dtype, True)):
                raise RuntimeError(f"a compiled loop for {expected} was given {layout}")
        return [(*leading[: 2 + (k >= carried)], *x.shape) for k, x in enumerate(lowered.outputs)]

    def compiled_loop(*arguments: Tensor) -> list[Tensor]:
        shapes = output_shapes(*[(x.shape, x.dtype, x.is_cpu) for x in arguments])
        outputs = [like.new_empty(shape) for shape in shapes]
        # Each draw's entries must lie side by side.
        inputs = [
            x if x.stride()[count:] == own else x.contiguous()
            for x, count, own in zip(arguments, axes, strides, strict=True)
        ]
        table = array(
            "q", [n for x in inputs + outputs for n in (x.data_ptr(), *x.stride(), 0)[:4]]
        )
        run(*arguments[-1].shape[:3], torch.get_num_threads(), table.buffer_info()[0])
        return outputs

    return functools.partial(as_one_operation, compiled_loop)
