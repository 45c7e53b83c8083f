"""A run's count of each function's calls, and the reasons why some were not compiled."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from dgm_infer.errors import first_line
from dgm_infer.jit.native.compiler import NoCompiler
from dgm_infer.jit.torch_internals import MISSING

# The faster forms in which a function may run, as messages name them.
RECORDINGS, FUSED_STEPS = "recordings", "fused steps"
REWRITES = "rewrites of its graph"
C_LOOPS, ENTRYWISE_LOOPS, TORCH_COMPILER = "loops in C", "entrywise loops", "torch's compiler"


class JitState:
    """A run's call counts, and which faster forms its functions have taken or been denied.

    A function switches to a faster form, such as a recorded graph, after a set number of calls. The
    two may round differently, so a resumed run must switch at the same call as an unbroken one.

    Args:
        compiles: Whether to compile what is called often. `None` does so where that repays its
            cost. `False`, or a torch that lacks a private name, means plain eager torch.
        fuses_at_once: Whether to try fusing on a function's first call. `compiles` implies it.

    Attributes:
        may_fuse: False for a model whose time goes to arithmetic, which fusing would not save.
        call_counts: For each named function, its calls with each set of shapes.
        fallbacks: The first reason why each faster form could not be used by some function.
        faults: The faster forms that were in use, and then failed a comparison with torch.
        in_force: The faster forms that some function has taken.
        isolates: Whether an `Isolation` looks for the chains that raised, or lets it propagate.
        raised: The exceptions that a `Loop` turned into NaN for one member of its batch.
    """

    def __init__(self, compiles: bool | None = None, fuses_at_once: bool = False) -> None:
        self.compiles = compiles
        self.fuses_at_once = fuses_at_once or bool(compiles)
        self.may_fuse = True
        self.fallbacks: dict[str, str] = {}
        self.faults: dict[str, str] = {}
        self.in_force: set[str] = set()
        self.isolates = True
        self.raised: set[str] = set()
        self.call_counts: dict[str, dict[str, int]] = {}
        self._why_no_compiler = ""
        if MISSING and compiles is not False:
            self.compiles = False
            for form in (RECORDINGS, FUSED_STEPS):
                self.fall_back(form, f"torch {torch.__version__} has no `{MISSING[0]}`")

    def counts_for(self, name: str | None) -> dict[str, int]:
        """The call counts of the function called `name`. Those of `None` are new, and not saved."""
        return {} if name is None else self.call_counts.setdefault(name, {})

    def fall_back(self, form: str, cause: str | Exception, was_in_use: bool = False) -> None:
        """Keep the reason why a function does without `form`, such as `FUSED_STEPS`."""
        reason = cause if isinstance(cause, str) else first_line(cause)
        self.fallbacks.setdefault(form, reason)
        if isinstance(cause, NoCompiler):
            self._why_no_compiler = reason
        if was_in_use:
            self.faults.setdefault(form, reason)

    def record_check(self, form: str, fault: str | None, uses: int) -> bool:
        """Note the `fault`, if any, found in `form` after `uses` uses. True if there was none."""
        if fault:
            self.fall_back(form, fault, was_in_use=uses > 0)
        else:
            self.in_force.add(form)
        return not fault

    @property
    def remark(self) -> str:
        """The fallbacks, as clauses to add to a result's `reason`."""
        return "".join(
            f"; some code ran without {form}, because {reason}"
            for form, reason in sorted(self.fallbacks.items())
        )

    @property
    def warnings(self) -> list[str]:
        """A message for each faster form that may have spoilt draws before it was dropped."""
        return [
            f"The run stopped using {form} part of the way through, because {reason}. Earlier "
            "draws may be wrong. If the model changes from call to call, fix that; otherwise run "
            "again with `compile=False`."
            for form, reason in sorted(self.faults.items())
        ]

    def mention_a_missing_compiler(self) -> None:
        """If the run wanted a C compiler and had none, warn of the cost, once in a process."""
        if self._why_no_compiler:
            _warn_once(
                f"The run was slower than it could be, because {self._why_no_compiler}. The "
                "answers are the same, but small models take about twice as long and SDEs ten "
                "times. Install GCC or clang (on a Mac, `xcode-select --install`), or name one in "
                "the environment variable `CC`."
            )

    def restore(self, call_counts: dict[str, dict[str, int]]) -> None:
        """Take a checkpoint's counts, in place, since functions already hold their own."""
        for name in [*self.call_counts, *call_counts]:
            stored = dict(call_counts.get(name, {}))
            counts = self.counts_for(name)
            counts.clear()
            counts.update(stored)

    @contextmanager
    def without_isolation(self) -> Iterator[None]:
        """While this lasts, an exception that one chain causes is raised for the whole batch."""
        self.isolates = False
        try:
            yield
        finally:
            self.isolates = True

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _JIT_STATE.set(self)
        try:
            yield
        finally:
            _JIT_STATE.reset(token)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


_JIT_STATE: ContextVar[JitState | None] = ContextVar("jit_state", default=None)


def current_jit_state() -> JitState:
    """The `JitState` of the run in progress, or a new one outside a run."""
    return _JIT_STATE.get() or JitState()


def part_name(name: str | None, part: str) -> str | None:
    """The name under which `part` of the function `name` counts its calls."""
    return None if name is None else f"{name}.{part}"
