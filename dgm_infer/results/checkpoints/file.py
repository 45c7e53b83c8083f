"""A checkpoint: one SQLite file, to which each save adds the new draws and the latest state.

A save is one transaction, so a kill or a full disk leaves the one before. Rows hold the trees of
`storage`, each with a checksum. The last two states are kept, so that ranks always share one.

The formats differ only in their states, which `migration` reads. An earlier file takes the new
number with its next save.
"""

import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from dgm_infer.errors import ModelError
from dgm_infer.storage import packed, unpacked

APPLICATION, VERSION = 0x64676D69, 3  # SQLite's mark of whose file it is; and the format.
SHORTEST_WAIT, PATIENCE = 2.0, 50  # Between saves: in seconds, and in durations of the last save.
PIECE = 2**28  # Bytes in a row. SQLite refuses much more.
LATEST = "SELECT MAX(iteration) FROM trees"
SCHEMA = (
    f"PRAGMA application_id = {APPLICATION}",
    "CREATE TABLE trees (kind TEXT, iteration INTEGER, piece INTEGER, checksum INTEGER, data BLOB)",
    "CREATE UNIQUE INDEX place ON trees (kind, iteration, piece)",
)
IN_USE = (
    "Another run is writing to {}. This one has changed nothing there. Wait for that run to end, "
    "or give each its own path."
)


class Checkpoint:
    """A run's saves. Opening changes nothing, and a write is refused after another run's.

    Attributes:
        header: What `begin` stored, or `None` if the file is new.
        latest: The iteration of the last save, as far as this run knows.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._next_save = time.monotonic() + SHORTEST_WAIT
        self.header: Any = None
        self.latest = 0
        if not path.exists() or not path.stat().st_size:
            return
        with self._open() as database:
            names = "application_id", "user_version", "page_count", "page_size"
            mark, version, pages, size = (_scalar(database, f"PRAGMA {k}") for k in names)
            if not pages:  # Its first save was cut short.
                return
            if mark != APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            if version > VERSION:
                raise ModelError(f"{path} has format {version}, from a later dgm-infer. Upgrade.")
            if path.stat().st_size < pages * size:
                raise sqlite3.DatabaseError("it is cut short")
            self.header = _read(database, "header", 0)
            self.latest = _scalar(database, LATEST)

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, isolation_level=None)) as database:
                yield database
        except sqlite3.OperationalError as error:
            raise ModelError(
                f"Cannot use the checkpoint {self.path} ({error}). Its last save is intact. Check "
                "that its folder exists and has room, then run the same call again."
            ) from error
        except sqlite3.IntegrityError as error:
            raise ModelError(IN_USE.format(self.path)) from error
        except sqlite3.DatabaseError as error:
            raise self.damaged(str(error)) from error

    def damaged(self, cause: str) -> ModelError:
        """The error for a file that cannot be resumed."""
        return ModelError(
            f"{self.path} is truncated, damaged or not a checkpoint ({cause}), and was left as it "
            "is. Restore it from a copy, or give another path to start afresh."
        )

    @contextmanager
    def _writing(self, iteration: int) -> Iterator[sqlite3.Connection]:
        """One transaction, after which the last save is that of `iteration`."""
        with self._open() as database:
            database.execute("BEGIN IMMEDIATE")
            # This catches a second writer that the lock missed, as through a hard link.
            if self.header is None:
                is_taken = _scalar(database, "SELECT COUNT(*) FROM sqlite_master")
            else:
                is_taken = _scalar(database, LATEST) != self.latest
            if is_taken:
                raise sqlite3.IntegrityError
            yield database
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("COMMIT")
        self.latest = iteration

    def begin(self, header: Any) -> None:
        """Start the file, or start it again."""
        with self._writing(0) as database:
            for statement in SCHEMA if self.header is None else ("DELETE FROM trees",):
                database.execute(statement)
            _write(database, "header", 0, header)
        self.header = header

    @property
    def is_due(self) -> bool:
        """Whether it is time to save. Saving takes at most 2% of the time."""
        return time.monotonic() >= self._next_save

    def save(self, iteration: int, state: Any, draws: Any) -> None:
        """Store the state after `iteration` iterations, and the draws since the last save."""
        begin = time.monotonic()
        with self._writing(iteration) as database:
            older = f"{LATEST} WHERE kind = 'state'"
            database.execute(f"DELETE FROM trees WHERE kind = 'state' AND iteration < ({older})")
            _write(database, "state", iteration, state)
            _write(database, "draws", iteration, draws)
        now = time.monotonic()
        self._next_save = now + max(SHORTEST_WAIT, PATIENCE * (now - begin))

    def state(self, iteration: int) -> Any:
        """The state after `iteration`, or `None` if no start was saved. Deletes later saves."""
        with self._open() as database:
            first = "SELECT 1 FROM trees WHERE kind = 'state' AND iteration = 0"
            exists = iteration or database.execute(first).fetchone()
            state = _read(database, "state", iteration) if exists else None
        if iteration < self.latest:
            with self._writing(iteration) as database:
                database.execute("DELETE FROM trees WHERE iteration > ?", (iteration,))
        return state

    def draws(self) -> Iterator[tuple[int, Any]]:
        """The iteration and the new draws of each save, in order."""
        query = "SELECT DISTINCT iteration FROM trees WHERE kind = 'draws' ORDER BY iteration"
        with self._open() as database:
            for (iteration,) in database.execute(query).fetchall():
                yield iteration, _read(database, "draws", iteration)


def _scalar(database: sqlite3.Connection, query: str) -> int:
    return database.execute(query).fetchone()[0]


def _write(database: sqlite3.Connection, kind: str, iteration: int, tree: Any) -> None:
    data = memoryview(packed(tree))
    checksum = zlib.crc32(data)
    rows = ((kind, iteration, k, checksum, data[k : k + PIECE]) for k in range(0, len(data), PIECE))
    database.executemany("INSERT INTO trees VALUES (?, ?, ?, ?, ?)", rows)


def _read(database: sqlite3.Connection, kind: str, iteration: int) -> Any:
    query = "SELECT checksum, CAST(data AS BLOB) FROM trees WHERE kind = ? AND iteration = ?"
    rows = database.execute(f"{query} ORDER BY piece", (kind, iteration)).fetchall()
    data = b"".join(piece or b"" for _, piece in rows)
    if not rows or zlib.crc32(data) != rows[0][0]:
        raise sqlite3.DatabaseError("a checksum is wrong")
    return unpacked(data)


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
            database = stack.enter_context(closing(sqlite3.connect(lock, 0, isolation_level=None)))
            database.execute("PRAGMA journal_mode = MEMORY")
            database.execute("BEGIN EXCLUSIVE")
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
