"""Build C with the machine's compiler, and load it. A source is built once on a machine."""

import ctypes
import functools
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import torch

from dgm_infer.errors import first_line
from dgm_infer.jit.native import cache
from dgm_infer.jit.native.program import Unsupported
from dgm_infer.jit.torch_internals import openmp_entry

C_FOLDER = str(Path(__file__).parent)
TIMEOUT = 120
EMPTY = "void run(void) {}"
TYPES = {torch.float64: "double", torch.float32: "float"}
# None of these changes what NaN and infinity do.
PLAIN = "-O2 -shared -fPIC -fno-math-errno -fno-trapping-math -ftree-vectorize -fopenmp-simd"
X86 = f"{PLAIN} -march=native -mprefer-vector-width=512"
GLIBC_VECTORS = f"{X86} -DGLIBC_VECTORS -lmvec"
# From the fastest flags to the plainest. Every 64-bit ARM has NEON without being asked.
CHOICES = (GLIBC_VECTORS, X86, PLAIN) if platform.machine() in ("x86_64", "AMD64") else (PLAIN,)


class NoCompiler(Unsupported):
    """No C can be built here, whatever the model."""


def with_macros(file: str, **macros: object) -> str:
    """C source that defines `macros` and then includes `file`, one of those in this folder."""
    lines = [f"#define {name} {value}".replace("\n", " \\\n") for name, value in macros.items()]
    return "\n".join([*lines, f'#include "{file}"\n'])


def require_compiler() -> None:
    """Raise `NoCompiler` unless a library can be built and loaded. Lowering would be wasted."""
    try:
        build(EMPTY, PLAIN)
    except Unsupported as error:
        raise NoCompiler(str(error)) from None


def build(source: str, *choices: str) -> ctypes.CDLL:
    """Compile and load `source` with `$CC` or `cc`, and the first `choices` of flags that work.

    The default is `CHOICES`. Raises `Unsupported` with the compiler's complaint.
    """
    built = _built(source, os.environ.get("CC") or "cc", choices or CHOICES)
    if isinstance(built, str):
        raise Unsupported(built)
    return built


@functools.lru_cache(maxsize=256)
def _built(source: str, command: str, choices: tuple[str, ...]) -> ctypes.CDLL | str:
    """The library, or why there is none."""
    for flags in choices:
        try:
            compiler = shlex.split(command)
            key = cache.key_of(source, compiler, choices)
            if stored := cache.cached(key):
                with suppress(OSError):  # The folder may forbid running what is in it.
                    return _loaded(stored)
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                code, path = Path(folder, "program.c"), Path(folder, "program.so")
                code.write_text(source)
                words = [*compiler, str(code), "-I", C_FOLDER, "-o", str(path), *flags.split()]
                subprocess.run([*words, "-lm"], check=True, capture_output=True, timeout=TIMEOUT)
                library = _loaded(path)
                cache.keep(key, path)
                return library
        except subprocess.TimeoutExpired:
            return f"the C compiler `{command}` took over {TIMEOUT} s"
        except FileNotFoundError:
            return f"there is no C compiler `{command}`"
        except subprocess.CalledProcessError as error:
            complaint = error.stderr.decode(errors="replace").partition("error:")[2]
            cause = complaint.strip().partition("\n")[0] or f"exit status {error.returncode}"
        except (OSError, ValueError, AttributeError) as error:
            cause = first_line(error)
    return f"the C compiler `{command}` failed ({cause})"


def _loaded(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    library.run.argtypes = [ctypes.c_int64] * 4 + [ctypes.c_void_p]
    library.run.restype = None
    if hasattr(library, "parallel"):
        ctypes.c_void_p.in_dll(library, "parallel").value = openmp_entry()
    return library
