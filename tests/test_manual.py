"""The manual's code, links and map of the papers. Some pages are run beside their features."""

import csv
import json
import re
from pathlib import Path

import exponential
import numpy as np
import pytest
import torch
from exact import assert_mean, assert_moments, grid_moments, quietly
from manual import ROOT, run

import dgm_infer as dgm
from dgm_infer.models.pretrained import shipped_file
from dgm_infer.pose.layouts import LAYOUTS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_evidence():
    names = run("evidence.md")
    assert abs(names["found"].log_z - np.log(4 * np.sqrt(2 * np.pi))) < 4 * names["found"].stderr
    assert_mean((names["result"]["x"] > 0.5).double(), 0.75)


def test_modes():
    names = run("modes.md")
    assert abs(names["heaviest"].weight - 0.7) < 4 * names["heaviest"].stderr < 0.02
    assert abs(names["draws"].mean() - 3) < 0.01


@pytest.mark.parametrize(
    "name",
    [
        "pixels",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("reversed_flow", "of_a_class", "latent")
        ),
    ],
)
def test_diffusion_recipes_match_importance_sampling(name):
    torch.manual_seed(0)
    model = run("diffusion.md")[name]
    prior = model.simulate(20_000, seed=1)
    values = prior["x"].flatten(1)[:, 0].double()
    observed, noise = values.quantile(0.8), float(values.std())
    problem = dgm.condition(model, observed.float(), operator=lambda x: x.flatten()[0], noise=noise)
    result = quietly(problem, dgm.HMC(steps=2), chains=64, draws=40, warmup=10)
    weights = (-(((values - observed) / noise) ** 2) / 2).softmax(0)
    assert_mean(result["x"].flatten(2)[..., 0], weights @ values, min_ess=100)


def test_black_boxes():
    assert exponential.distance(run("black-boxes.md")["result"]["theta"].numpy()) < 0.1


def test_data():
    names = run("data.md")
    assert names["result"].fit.ok
    found = torch.fft.rfft(names["result"]["x"]).mean((0, 1))
    assert (found - names["spectrum"])[:4].abs().max() < 0.5
    assert (names["joint"]["total"] - 1).abs().max() < 1e-8
    assert names["rare"]["x"].min() > 6

    def log_density(a):
        return names["censored"](a[:, None], torch.tensor([1.2, 2, 0.7, 2])).sum(1) - a * a / 2

    assert_moments(names["gauge"]["a"], grid_moments(log_density, -5, 6))


def test_the_familiar_models():
    names = run("coming-from.md")
    grid = torch.cartesian_prod(*[torch.linspace(-10, 14, 400)] * 2)
    logits = grid[:, :1] + grid[:, 1:] * names["dose"]
    terms = torch.distributions.Binomial(names["animals"], logits=logits).log_prob(
        torch.tensor([0.0, 1, 3, 0, 5])
    )
    weights = (terms[:, [0, 1, 2, 4]].sum(1) - grid.square().sum(1) / 8).softmax(0)
    assert_mean(names["missing"], 8 * weights @ logits[:, 3].sigmoid())
    assert names["change_point"]["change"].flatten().mode().values == 6
    assert names["correlated"]["correlation"].mean() > 0.4
    assert names["epidemic"].fit.ok


def test_long_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("long-runs.md")
    assert torch.equal(names["again"]["a"], names["result"]["a"])
    assert_mean(names["again"]["a"], 2.5 / 4.25)


@pytest.mark.slow
def test_pose(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    _, *rows = csv.reader(shipped_file("pose-example.csv").read_text().splitlines())
    seen = {joint: [*map(float, numbers)] for joint, *numbers in rows}
    flat = [x for name in LAYOUTS[25][0].names(25) for x in seen.get(name, [0, 0, 0])]
    Path("keypoints.json").write_text(json.dumps({"people": [{"pose_keypoints_2d": flat}]}))
    pose = run("pose.md")["pose"]
    assert pose.joints.shape[2:] == (len(pose.joint_names), 3) == (19, 3)
    assert float(capsys.readouterr().out.split("keypoints by ")[1].split()[0]) < 1.3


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
