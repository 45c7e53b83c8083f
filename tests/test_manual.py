"""The manual's code, links and map of the papers. Some pages are run beside their features."""

import csv
import json
import re
from pathlib import Path

import build_site
import exponential
import numpy as np
import pytest
import run_tutorials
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


def test_reading_a_result():
    assert_mean(run("results.md")["draws"], 2.5 / 4.25)


def test_the_simulator_tutorial(tmp_path, monkeypatch):
    """The data fix the shocks, so each species' parameters have a likelihood of their own."""
    monkeypatch.chdir(tmp_path)
    names = run("tutorial-simulator.md")
    assert names["errors"].max() < 1e-8
    pelts = names["pelts"][:16].double()
    axes = [(-3, 1), (-5.5, -2.5), (-2.5, 0)]
    grid = torch.cartesian_prod(*(torch.linspace(*ends, 60).double() for ends in axes))
    birth, predation, sd = grid.exp().T[..., None]
    steps = torch.distributions.Normal(birth - predation * pelts[:-1, 1], sd)
    log_prior = -((grid - torch.tensor([-0.7, -3.7, -1.5])) / 0.7).square().sum(1) / 2
    weights = (log_prior + steps.log_prob(pelts[:, 0].log().diff()).sum(1)).softmax(0)
    assert_mean(names["result"]["birth"], weights @ birth[:, 0])
    assert_mean(names["result"]["sd"][..., 0], weights @ sd[:, 0])


@pytest.mark.slow
def test_the_decoder_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(dgm.FitWarning):
        names = run("tutorial-decoder.md")
    assert names["result"].fit.ok
    assert not names["inverted"].fit.ok
    assert abs(names["coverage"] - 0.9) < 4 * (0.9 * 0.1 / 400) ** 0.5


@pytest.mark.slow
def test_the_diffusion_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("tutorial-diffusion.md")
    assert_mean(names["result"]["x"][..., 1], names["weights"] @ names["prior"][:, 1])


def test_a_tutorials_output_is_rewritten():
    page = "Words\n\n```python\na = 2\n```\n\n```python\nprint(a)\n```\n\n```text\n{}\n```\n\nEnd\n"
    assert run_tutorials.with_fresh_output(page.format("stale")) == page.format(2)


def test_the_site_has_every_public_name_and_refuses_a_broken_link(tmp_path):
    pages, site = tmp_path / "pages", tmp_path / "site"
    build_site.copy_pages(pages)
    build_site.build_site(pages, site)
    reference = (site / "docs" / "reference.html").read_text()
    names = set(dgm.__all__) - {"operators", "constraints"}
    names |= {f"{m}.{x}" for m in ("operators", "constraints") for x in getattr(dgm, m).__all__}
    assert not [name for name in names if f'id="dgm_infer.{name}"' not in reference]
    assert "The number of tuning iterations" in reference  # From the docstring of `sample`.
    (pages / "docs" / "reference.md").write_text("# API\n\n[Nowhere](sde.md#no-such-heading)")
    with pytest.raises(SystemExit):
        build_site.build_site(pages, site)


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
