"""A lock that lets one run at a time write to a checkpoint."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dgm_infer.errors import ModelError

IN_USE = (
    "Another run is writing to {}. This one has changed nothing there. Wait for that run to end, "
    "or give each its own path."
)


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold the file `path.lock` while this lasts, or refuse if another run holds it.

    The lock is an open SQLite transaction. That works between threads and between processes on
    every platform, ends when its process is killed, and does not pass to forked workers. It is
    not on the checkpoint itself, which others may read meanwhile.
    """
    lock = Path(f"{path.resolve()}.lock")
    with ExitStack() as stack:
        try:
            base = stack.enter_context(closing(sqlite3.connect(lock, 0, isolation_level=None)))
            base.execute("PRAGMA journal_mode = MEMORY")
            base.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            # Otherwise the folder cannot be written, which a save reports if one is needed.
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ModelError(IN_USE.format(path)) from error
        else:
            stack.callback(_remove_if_empty, lock)
        yield


def _remove_if_empty(lock: Path) -> None:
    with suppress(OSError):  # Windows keeps a file that is open.
        if not lock.stat().st_size:
            lock.unlink()
