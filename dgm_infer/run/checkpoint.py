"""A checkpoint: one SQLite file, to which each save adds the new draws and the latest state.

A save is one transaction, so a kill or a full disk leaves the one before. Rows hold the trees of
`storage`, each with a checksum. The last two states are kept, so that ranks always share one.
"""

import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from dgm_infer.errors import ModelError
from dgm_infer.storage import packed, unpacked

APPLICATION, VERSION = 0x64676D69, 1
SHORTEST_WAIT, PATIENCE = 2.0, 50  # Seconds; and times as long as the last save took.
PIECE = 2**28  # Bytes in a row. SQLite refuses much more.
SCHEMA = (
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
    "CREATE TABLE trees (kind TEXT, iteration INTEGER, piece INTEGER, checksum INTEGER, data BLOB)",
    "CREATE UNIQUE INDEX place ON trees (kind, iteration, piece)",
)


class Checkpoint:
    """Opening it changes nothing.

    Attributes:
        header: What `begin` stored, or `None` if the file is new.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._next = path, time.monotonic() + SHORTEST_WAIT
        self.header: Any = None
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
            raise ModelError(
                f"Another run is writing to {self.path}. Give each its own."
            ) from error
        except sqlite3.DatabaseError as error:
            raise ModelError(
                f"{self.path} is truncated, damaged or not a checkpoint ({error}), and was left as "
                "it is. Restore it from a copy, or give another path to start afresh."
            ) from error

    def begin(self, header: Any) -> None:
        """Start the file, or start it again."""
        with self._open() as base:
            base.execute("BEGIN IMMEDIATE")
            for statement in SCHEMA if self.header is None else ("DELETE FROM trees",):
                base.execute(statement)
            _write(base, "header", 0, header)
            base.execute("COMMIT")
        self.header = header

    @property
    def is_due(self) -> bool:
        """Whether it is time to save. Saving takes at most 2% of the time."""
        return time.monotonic() >= self._next

    def save(self, iteration: int, state: Any, draws: Any) -> None:
        """The state after `iteration` iterations, and the draws since the last save."""
        begin = time.monotonic()
        with self._open() as base:
            base.execute("BEGIN IMMEDIATE")
            older = "SELECT MAX(iteration) FROM trees WHERE kind = 'state'"
            base.execute(f"DELETE FROM trees WHERE kind = 'state' AND iteration < ({older})")
            _write(base, "state", iteration, state)
            _write(base, "draws", iteration, draws)
            base.execute("COMMIT")
        now = time.monotonic()
        self._next = now + max(SHORTEST_WAIT, PATIENCE * (now - begin))

    def latest(self) -> int:
        """The iterations before the last save."""
        with self._open() as base:
            return base.execute("SELECT MAX(iteration) FROM trees").fetchone()[0]

    def state(self, iteration: int) -> Any:
        """Also forgets any later save."""
        with self._open() as base:
            state = _read(base, "state", iteration) if iteration else None
            if iteration < self.latest():
                base.execute("DELETE FROM trees WHERE iteration > ?", (iteration,))
        return state

    def draws(self) -> Iterator[Any]:
        """Those of each save, in order."""
        query = "SELECT DISTINCT iteration FROM trees WHERE kind = 'draws' ORDER BY iteration"
        with self._open() as base:
            for (iteration,) in base.execute(query).fetchall():
                yield _read(base, "draws", iteration)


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
