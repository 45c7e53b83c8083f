"""How often a run has called each function that it replays."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Ledger:
    """The functions that a run replays, in the order in which it makes them.

    A recording may round differently from its function, so a resumed run must switch between them
    at the same calls as an unbroken one.

    Args:
        compiles: Whether to compile what is called often. `None` is where that repays its cost.
    """

    def __init__(self, compiles: bool | None = None) -> None:
        self.compiles = compiles
        self._calls: list[dict[str, int]] = []
        self._made = 0

    def open(self) -> dict[str, int]:
        """The counts for one more function."""
        self._made += 1
        self._calls += [{}] * (self._made > len(self._calls))
        return self._calls[self._made - 1]

    def state(self) -> list[dict[str, int]]:
        return self._calls

    def restore(self, state: list[dict[str, int]]) -> None:
        for own, stored in zip(self._calls, state, strict=False):
            own.clear()
            own.update(stored)
        self._calls += state[len(self._calls) :]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _LEDGER.set(self)
        try:
            yield
        finally:
            _LEDGER.reset(token)


_LEDGER: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


def current_ledger() -> Ledger:
    """That of the run in progress, else a new one."""
    return _LEDGER.get() or Ledger()
