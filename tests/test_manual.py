"""The manual's code, links and map of the papers. Some pages are run beside their features."""

import re
from pathlib import Path

import exponential
import numpy as np
import pytest
import torch
from exact import assert_mean

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        exec(code, names)
    return names


def test_evidence():
    names = run("evidence.md")
    assert abs(names["found"].log_z - np.log(4 * np.sqrt(2 * np.pi))) < 4 * names["found"].stderr
    assert_mean((names["result"]["x"] > 0.5).double(), 0.75)


def test_black_boxes():
    assert exponential.distance(run("black-boxes.md")["result"]["theta"].numpy()) < 0.1


def test_long_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("long-runs.md")
    assert torch.equal(names["again"]["a"], names["result"]["a"])
    assert_mean(names["again"]["a"], 2.5 / 4.25)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_files_that_the_manual_names_exist():
    text = "".join((ROOT / "docs" / page).read_text() for page in ("papers.md", "architecture.md"))
    names = re.findall(r"`([\w/]+\.py)`", text)
    homes = [ROOT, ROOT / "dgm_infer", ROOT / "examples" / "papers"]
    assert len(names) > 40
    assert not [name for name in names if not any((home / name).exists() for home in homes)]
