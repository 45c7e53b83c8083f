"""A whole run of the benchmarks in several sittings."""

import sys

import pytest

from benchmarks.record import Record

HERE = {"processor": "one"}


def python(code):
    return [sys.executable, "-c", code]


def test_a_later_sitting_knows_what_has_finished(tmp_path):
    first = Record(tmp_path, HERE)
    first.run("met --flag", python("print('a row')"), 60)
    first.run("missed", python("raise SystemExit(1)"), 60)
    with pytest.raises(SystemExit, match="killed"):
        first.run("killed", python("import os; os.kill(os.getpid(), 9)"), 60)
    assert Record(tmp_path, HERE).statuses == {"met --flag": 0, "missed": 1}
    assert (tmp_path / "met_--flag.txt").read_text() == "a row\n"


def test_a_run_cannot_go_on_elsewhere(tmp_path):
    Record(tmp_path, HERE).run("first", python(""), 60)
    with pytest.raises(SystemExit, match="another processor"):
        Record(tmp_path, {"processor": "two"})
