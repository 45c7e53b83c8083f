"""Checkpoints of every format keep their draws, and go on to the right posterior."""

import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import runs
import torch
from exact import assert_gaussian, assert_mean, linear_posterior, quietly
from kalman import GRID, smooth
from runs import DATA, MATRIX, RUNS, SHORT, linear, run
from scipy import stats

import dgm_infer as dgm
from dgm_infer.inference.loop import Run
from dgm_infer.results.checkpoints.file import VERSION, Checkpoint
from dgm_infer.storage import unpacked

FIXTURES = Path(__file__).parents[1] / "fixtures"
DRAWS = dict.fromkeys(RUNS, 1000) | dict.fromkeys(["hmc", "nuts", "sde", "surface"], 100)
DRAWS |= {"constrained": 150, "rattle": 200, "metropolis": 500, "synthetic": 500, "sgnht": 400}
# The fixtures of format 3 lack these, and take them from the blank state.
OPTIONAL_KEYS = {"/state/parameters/force", "/tuning/growth", "/tuning/first_step"}
OPTIONAL_KEYS |= {"/tuning/gathered/acceptances", "/tuning/gathered/beginnings"}
OPTIONAL_KEYS |= {"/state/parameters/inner_steps"}
OPTIONAL_TABLES = tuple(f"/state/parameters/{name}/" for name in ("modes", "funnel", "redraws"))


def extracted(archive, name, folder):
    with zipfile.ZipFile(FIXTURES / f"{archive}.zip") as files:
        return Path(files.extract(name, folder))


def rows(path, kind):
    """The trees in the file, read without the library's `Checkpoint`."""
    with closing(sqlite3.connect(path)) as base:
        query = "SELECT data FROM trees WHERE kind = ? ORDER BY iteration"
        return [unpacked(data) for (data,) in base.execute(query, (kind,))]


def assert_kept(result, stored):
    parcels = [parcel for (parcel,) in stored if parcel]
    for name, found in (("inputs", result._variables.draws), ("energy", result.stats["energy"])):
        expected = torch.cat([parcel[name] for parcel in parcels], dim=1)
        found = found.flatten(0, 1) if result._metadata.batch else found
        torch.testing.assert_close(
            found[:, : expected.shape[1]], expected, rtol=0, atol=0, equal_nan=True
        )


def moments(values, log_weights):
    weights = torch.as_tensor(log_weights).softmax(0)
    return weights @ values, weights @ values**2


def prior_draws(size):
    return torch.randn(10**6, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def exact_moments(name, result):
    """Some draws `(chain, draw, k)`, with their exact means and mean squares."""
    if name == "hmc":  # The observed pixels are blank in every digit, so they tell nothing.
        return result["z"][..., :2], 0.0, 1.0
    if name == "blocks":
        u = prior_draws(3)
        residual = (u[:, :2].sinh() + u[:, 2:] * u[:, :2] - torch.tensor(DATA)) / 0.5
        return result["u"], *moments(u, -residual.square().sum(-1) / 2)
    if name == "constrained":  # Where u[2] > -1, it fixes the others, whose Jacobian is diagonal.
        last = torch.linspace(-0.999, 6, 4000, dtype=torch.float64)[:, None]
        low, high = torch.full((2, 4000, 2), 4.0).double() * torch.tensor([-1, 1])[:, None, None]
        for _ in range(50):
            u = (low + high) / 2
            is_low = u.sinh() + last * u < torch.tensor(DATA)
            low, high = u.where(is_low, low), high.where(is_low, u)
        log_weights = -(u**2 / 2 + (u.cosh() + last).log()).sum(-1) - last[:, 0] ** 2 / 2
        kept = result["u"][..., 2:]
        return kept.where(kept > -0.999, torch.nan), *moments(last, log_weights)
    if name == "sde":
        sd = np.exp(0.5 * GRID[0][..., None, None])

        def step(dt):
            return (1 - dt) * np.ones_like(sd), sd**2 * dt

        data, first = np.sin(np.arange(8.0)), torch.tensor(GRID[0]).reshape(-1, 1)
        log_likelihood = smooth(step, [0.0], np.zeros((1, 1)), np.ones(8), 2, (1.0,), data, 0.2)[0]
        log_weights = torch.tensor(log_likelihood).flatten() - first[:, 0] ** 2 / 2
        return result.inputs[..., :1], *moments(first, log_weights)
    if name in ("surface", "rattle", "metropolis"):  # The narrow entry, which all three mix in.
        variances = np.array([30.0, 1.0, 0.02]) ** 2 / 2
        return result["x"][..., 2:], 0.0, variances[2] - variances[2] ** 2 / variances.sum()
    if name in ("synthetic", "sgnht"):
        # The synthetic likelihood of two replicates, averaged over their noise.
        theta, first, second = prior_draws(3).T
        variance = 1 + (first - second) ** 2 / 2
        log_weights = stats.norm(theta + (first + second) / 2, variance.sqrt()).logpdf(0.5)
        return result["theta"][..., :1], *moments(theta[:, None], log_weights)
    mean, covariance = linear_posterior(MATRIX, DATA, 0.4)
    return result["z"][1] if name == "nuts" else result["z"], mean, mean**2 + covariance.diagonal()


def assert_posterior(name, result):
    draws, mean, square = exact_moments(name, result)
    batches = draws.reshape(40, -1, draws.shape[-1]).double()  # Five to a chain, for the error.
    for values, expected in ((batches, mean), (batches**2, square)):
        # A NaN marks a draw outside the region that the exact moments are for.
        filled = values.where(~values.isnan(), torch.as_tensor(expected))
        assert_mean(filled, expected, min_ess=100)


@pytest.mark.parametrize("name", [name for name in RUNS if name != "rejection"])
def test_format_1_goes_on_from_its_warm_up(name, tmp_path, monkeypatch):
    path = extracted("checkpoints-1", name, tmp_path)
    assert Checkpoint(path).latest == 7
    monkeypatch.delattr(Run, "start")
    assert_posterior(name, run(name, checkpoint=path, draws=DRAWS[name]))


@pytest.mark.parametrize("name", [name for name in RUNS if name != "rejection"])
@pytest.mark.parametrize("is_long", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_format_1_keeps_its_draws_and_extends_them(name, is_long, tmp_path):
    path = extracted("checkpoints-1-finished", name, tmp_path)
    stored = rows(path, "draws")
    result = run(
        name, checkpoint=path, chains=None, warmup=None, draws=DRAWS[name] if is_long else 15
    )
    assert_kept(result, stored)
    assert rows(path, "state")[-1]["format"] == VERSION
    if is_long:
        assert_posterior(name, result)


def test_format_1_hands_out_the_rest_of_a_rejection_run(tmp_path):
    path = extracted("checkpoints-1", "rejection", tmp_path)
    stored = rows(path, "draws")
    result = run("rejection", checkpoint=path, draws=None)
    assert_kept(result, stored)
    assert len(result["z"].flatten(0, 1).unique(dim=0)) == 8 * 12
    mean, _ = linear_posterior(MATRIX, DATA, 0.4)
    assert_mean(result["z"].reshape(48, 2, 3), mean, min_ess=40)


def test_format_1_gives_the_draws_of_its_saved_result(tmp_path):
    path = extracted("checkpoints-1", "finished", tmp_path)
    result = quietly(linear(), checkpoint=path, **SHORT | {"draws": 500})
    assert torch.equal(result["z"][:, :12], dgm.load(FIXTURES / "result-1.safetensors")["z"])
    assert_gaussian(result["z"], *linear_posterior(runs.MATRIX, runs.DATA, 0.4))


@pytest.mark.parametrize("name", ["slice", "synthetic", "sgnht"])
def test_format_2_keeps_its_draws_and_extends_them(name, tmp_path):
    stored = dgm.load(extracted("checkpoints-2", f"{name}.safetensors", tmp_path)).inputs
    result = run(name, checkpoint=extracted("checkpoints-2", name, tmp_path), draws=DRAWS[name])
    assert torch.equal(result.inputs[:, :12], stored)
    assert_posterior(name, result)


def keys(tree, path=""):
    """The paths of the named values in a stored state."""
    if isinstance(tree, list):
        return {key for each in tree for key in keys(each, path)}
    if not isinstance(tree, dict) or "#view" in tree:
        return {path}
    return {key for name, each in tree.items() for key in keys(each, f"{path}/{name}")}


@pytest.mark.parametrize("name", RUNS)
def test_format_3_has_the_keys_that_are_written_now(name, tmp_path):
    """Each fixture stopped after 7 iterations, which for rejection are draws."""
    path = extracted("checkpoints-3", name, tmp_path / "old")
    old = rows(path, "state")[-1]
    _, (copy,) = runs.with_copies(lambda new: run(name, checkpoint=new, draws=12), tmp_path, (7,))
    new = rows(copy, "state")[-1]
    assert set(old) == set(new)
    written = {key for key in keys(new["groups"]) if not key.startswith(OPTIONAL_TABLES)}
    assert keys(old["groups"]) == written - OPTIONAL_KEYS
    assert not [key for key in keys(new["groups"]) if "/_" in key]
    assert (run(name, checkpoint=path).inputs.diff(dim=-2) != 0).any()
