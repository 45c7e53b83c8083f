"""Build C with the machine's compiler, and load it. Each source is built once in a process."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import torch

from dgm_infer.errors import first_line
from dgm_infer.jit.native.program import Unsupported

C_FOLDER = str(Path(__file__).parent)
TIMEOUT = 120
EMPTY = "void run(void) {}"
TYPES = {torch.float64: "double", torch.float32: "float"}
# None of these changes what NaN and infinity do.
PLAIN = "-O2 -shared -fPIC -fno-math-errno -fno-trapping-math"
THREADED = f"{PLAIN} -march=native -fopenmp"
VECTORISED = f"{THREADED} -mprefer-vector-width=512 -ftree-vectorize -DVECTOR_MATH -lmvec"


def with_macros(file: str, **macros: object) -> str:
    """C source that defines `macros` and then includes `file`, one of those in this folder."""
    lines = [f"#define {name} {value}".replace("\n", " \\\n") for name, value in macros.items()]
    return "\n".join([*lines, f'#include "{file}"\n'])


def build(source: str, *choices: str) -> ctypes.CDLL:
    """Compile and load `source` with `$CC` or `cc`, and the first `choices` of flags that work.

    Raises `Unsupported` with the compiler's complaint.
    """
    built = _built(source, os.environ.get("CC") or "cc", choices)
    if isinstance(built, str):
        raise Unsupported(built)
    return built


@functools.lru_cache(maxsize=256)
def _built(source: str, command: str, choices: tuple[str, ...]) -> ctypes.CDLL | str:
    """The library, or why there is none."""
    for flags in choices:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                code, path = Path(folder, "program.c"), str(Path(folder, "program.so"))
                code.write_text(source)
                arguments = [str(code), "-I", C_FOLDER, "-o", path, *flags.split(), "-lm"]
                words = [*shlex.split(command), *arguments]
                subprocess.run(words, check=True, capture_output=True, timeout=TIMEOUT)
                library = ctypes.CDLL(path)
                library.run.argtypes = [ctypes.c_int64] * 4 + [ctypes.c_void_p]
                library.run.restype = None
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
