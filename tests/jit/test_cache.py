"""Builds are kept between processes, and never taken from another machine or another user."""

import os
import subprocess
import sys
import warnings

import pytest
from c_compiler import has_compiler
from runs import run

from dgm_infer.jit import state
from dgm_infer.jit.native import cache, compiler

pytestmark = pytest.mark.skipif(not has_compiler(), reason="needs a C compiler")
SOURCE = "int answer(void) { return 42; } void run(void) {}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "dgm-infer"


@pytest.fixture
def compilations(folder, monkeypatch):
    """Builds `SOURCE` as a new process would, and gives the times that the compiler has run."""
    commands, launch = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *x, **k: commands.append(x) or launch(*x, **k))

    def build(source=SOURCE, flags=compiler.PLAIN):
        compiler._built.cache_clear()
        assert compiler.build(source, flags).answer() == 42
        return len(commands)

    return build


def test_another_process_loads_the_build(folder):
    compiler._built.cache_clear()
    compiler.build(SOURCE)
    script = f"""
import subprocess
from dgm_infer.jit.native.compiler import build
subprocess.run = None
assert build({SOURCE!r}).answer() == 42
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_another_source_flag_compiler_or_machine_builds_anew(compilations, monkeypatch):
    assert (compilations(), compilations()) == (1, 1)
    assert compilations(SOURCE + "\n") == 2
    assert compilations(flags=compiler.PLAIN + " -O1") == 3
    monkeypatch.setenv("CC", "cc -g")
    assert compilations() == 4
    identity = cache.machine_identity()
    monkeypatch.setattr(cache, "machine_identity", lambda: [*identity, "avx512f"])
    assert (compilations(), compilations()) == (5, 5)


def test_a_damaged_library_is_not_loaded(compilations, folder):
    compilations()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:1000])
    assert (compilations(), compilations()) == (2, 2)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_read(compilations, folder):
    compilations()
    folder.chmod(0o777)
    assert compilations() == 2


def test_it_builds_where_nothing_can_be_kept(compilations, folder):
    folder.write_text("a file in the folder's place")
    assert (compilations(), compilations()) == (1, 2)


def test_the_cache_is_bounded(compilations, folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_LIBRARIES", 2)
    for count in range(4):
        compilations(SOURCE + "\n" * count)
    assert len(list(folder.iterdir())) == 2


def test_a_missing_compiler_is_mentioned_once(monkeypatch):
    monkeypatch.setenv("CC", "an-absent-compiler")
    state._warn_once.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        run("sde", warmup=0, draws=4, chains=2, compile=False)
        assert not caught
        for _ in range(2):
            run("sde", warmup=0, draws=4, chains=2)
    (warning,) = caught
    assert "no C compiler `an-absent-compiler`" in str(warning.message)
    assert "as long" in str(warning.message)
