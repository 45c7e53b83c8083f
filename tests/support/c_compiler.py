"""Whether the tests of compiled code can run on this machine."""

from dgm_infer.jit.native.compiler import EMPTY, PLAIN, build, with_macros
from dgm_infer.jit.native.program import Unsupported


def has_compiler(flags: str = PLAIN) -> bool:
    """Whether a library can be built and loaded here."""
    try:
        build(with_macros("primitives.h", REAL="float") + EMPTY, flags)
    except Unsupported:
        return False
    return True
