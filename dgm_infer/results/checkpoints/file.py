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
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from dgm_infer.errors import ModelError
from dgm_infer.results.checkpoints.lock import IN_USE
from dgm_infer.storage import packed, unpacked

APPLICATION, VERSION = 0x64676D69, 3
SHORTEST_WAIT, PATIENCE = 2.0, 50  # Seconds; and times as long as the last save took.
PIECE = 2**28  # Bytes in a row. SQLite refuses much more.
SCHEMA = (
    f"PRAGMA application_id = {APPLICATION}",
    "CREATE TABLE trees (kind TEXT, iteration INTEGER, piece INTEGER, checksum INTEGER, data BLOB)",
    "CREATE UNIQUE INDEX place ON trees (kind, iteration, piece)",
)


class Checkpoint:
    """Opening it changes nothing. A write is refused if another run has written since the last.

    Attributes:
        header: What `begin` stored, or `None` if the file is new.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._next = path, time.monotonic() + SHORTEST_WAIT
        self.header: Any = None
        self._known = 0  # The iteration of the last save, as far as this run knows.
        if not path.exists() or not path.stat().st_size:
            return
        with self._open() as base:
            names = "application_id", "user_version", "page_count", "page_size"
            mark, version, pages, size = (base.execute(f"PRAGMA {k}").fetchone()[0] for k in names)
            if not pages:  # Its first save was cut short.
                return
            if mark != APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            if version > VERSION:
                raise ModelError(f"{path} has format {version}, from a later dgm-infer. Upgrade.")
            if path.stat().st_size < pages * size:
                raise sqlite3.DatabaseError("it is cut short")
            self.header = _read(base, "header", 0)
            self._known = _latest(base)

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, isolation_level=None)) as base:
                yield base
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
        with self._open() as base:
            base.execute("BEGIN IMMEDIATE")
            # This catches a second writer that the lock missed, as through a hard link.
            if self.header is None:
                is_taken = base.execute("SELECT COUNT(*) FROM sqlite_master").fetchone()[0]
            else:
                is_taken = _latest(base) != self._known
            if is_taken:
                raise sqlite3.IntegrityError
            yield base
            base.execute(f"PRAGMA user_version = {VERSION}")
            base.execute("COMMIT")
        self._known = iteration

    def begin(self, header: Any) -> None:
        """Start the file, or start it again."""
        with self._writing(0) as base:
            for statement in SCHEMA if self.header is None else ("DELETE FROM trees",):
                base.execute(statement)
            _write(base, "header", 0, header)
        self.header = header

    @property
    def is_due(self) -> bool:
        """Whether it is time to save. Saving takes at most 2% of the time."""
        return time.monotonic() >= self._next

    def save(self, iteration: int, state: Any, draws: Any) -> None:
        """The state after `iteration` iterations, and the draws since the last save."""
        begin = time.monotonic()
        with self._writing(iteration) as base:
            older = "SELECT MAX(iteration) FROM trees WHERE kind = 'state'"
            base.execute(f"DELETE FROM trees WHERE kind = 'state' AND iteration < ({older})")
            _write(base, "state", iteration, state)
            _write(base, "draws", iteration, draws)
        now = time.monotonic()
        self._next = now + max(SHORTEST_WAIT, PATIENCE * (now - begin))

    def latest(self) -> int:
        """The iterations before the last save."""
        return self._known

    def state(self, iteration: int) -> Any:
        """The state after `iteration`, or `None` before the start's. Later saves are deleted."""
        with self._open() as base:
            first = "SELECT 1 FROM trees WHERE kind = 'state' AND iteration = 0"
            exists = iteration or base.execute(first).fetchone()
            state = _read(base, "state", iteration) if exists else None
        if iteration < self._known:
            with self._writing(iteration) as base:
                base.execute("DELETE FROM trees WHERE iteration > ?", (iteration,))
        return state

    def draws(self) -> Iterator[tuple[int, Any]]:
        """The iteration and the new draws of each save, in order."""
        query = "SELECT DISTINCT iteration FROM trees WHERE kind = 'draws' ORDER BY iteration"
        with self._open() as base:
            for (iteration,) in base.execute(query).fetchall():
                yield iteration, _read(base, "draws", iteration)


def _latest(base: sqlite3.Connection) -> int:
    return base.execute("SELECT MAX(iteration) FROM trees").fetchone()[0]


def _write(base: sqlite3.Connection, kind: str, iteration: int, tree: Any) -> None:
    data = memoryview(packed(tree))
    checksum = zlib.crc32(data)
    rows = ((kind, iteration, k, checksum, data[k : k + PIECE]) for k in range(0, len(data), PIECE))
    base.executemany("INSERT INTO trees VALUES (?, ?, ?, ?, ?)", rows)


def _read(base: sqlite3.Connection, kind: str, iteration: int) -> Any:
    query = "SELECT checksum, CAST(data AS BLOB) FROM trees WHERE kind = ? AND iteration = ?"
    rows = base.execute(f"{query} ORDER BY piece", (kind, iteration)).fetchall()
    data = b"".join(piece or b"" for _, piece in rows)
    if not rows or zlib.crc32(data) != rows[0][0]:
        raise sqlite3.DatabaseError("a checksum is wrong")
    return unpacked(data)
