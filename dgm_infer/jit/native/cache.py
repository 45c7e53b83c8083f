"""Compiled libraries, kept on disk between processes.

A library is built for one processor, and a home folder may be shared by a cluster. So its key
holds the machine as well as the source and the compiler.
"""

import functools
import hashlib
import os
import platform
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

MOST_LIBRARIES = 256  # Past this, those that have gone unused the longest are deleted.
PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


def key_of(source: str, compiler: Sequence[str], flags: Sequence[str]) -> str:
    """The key of `source` as this machine's `compiler`, a command and its arguments, builds it."""
    programs = [Path(found).resolve() for found in map(shutil.which, compiler) if found]
    versions = [(str(each), each.stat().st_size, each.stat().st_mtime_ns) for each in programs]
    parts = source, _included_files(), list(compiler), versions, list(flags), machine_identity()
    return _digest(repr(parts).encode())


def cached(key: str) -> Path | None:
    """The library under `key`, if there is one and it is whole."""
    with suppress(OSError, RuntimeError):
        for path in _folder().glob(f"{key}-*.so"):
            if path.stem == f"{key}-{_digest(path.read_bytes())}":  # Loading a part would crash.
                with suppress(OSError):
                    path.touch()
                return path
    return None


def keep(key: str, library: Path) -> None:
    """Store a copy of `library` under `key`, if there is a folder that can be written."""
    with suppress(OSError, RuntimeError):
        folder, content = _folder(), library.read_bytes()
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # No reader sees half a file.
            copy = Path(scratch, "library")
            copy.write_bytes(content)
            copy.replace(folder / f"{key}-{_digest(content)}.so")
        by_use = sorted(folder.glob("*-*.so"), key=lambda path: path.stat().st_mtime)
        for path in by_use[:-MOST_LIBRARIES]:
            path.unlink()


@functools.cache
def machine_identity() -> list[str]:
    """The host, its system, its C library and, on Linux, its processor's instructions."""
    identity = [platform.node(), platform.system(), platform.release(), platform.machine()]
    with suppress(OSError):  # Containers on different machines can share a host name.
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        identity += sorted({line for line in lines if line.startswith(PROCESSOR_FIELDS)})
    with suppress(AttributeError, OSError, ValueError):
        identity.append(os.confstr("CS_GNU_LIBC_VERSION") or "")
    return [*identity, platform.version()]  # On a Mac, that names the chip.


def _folder() -> Path:
    """The cache's folder. Raises `OSError` if another user could put code in it."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(home, "dgm-infer")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"others can write to {folder}")
    return folder


@functools.cache
def _included_files() -> list[str]:
    return [path.read_text() for path in sorted(Path(__file__).parent.glob("*.[ch]"))]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
