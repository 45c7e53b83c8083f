"""The numbers that each of the papers' scripts prints, in its quick mode."""

import importlib
import math
import re
import sys

import gp_probit
import manifolds
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtr

pytestmark = pytest.mark.slow


@pytest.fixture
def tables(tmp_path, monkeypatch, capsys):
    """Run a script, and give each table that it printed as a list of dicts."""

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path / "out.png")])
        importlib.import_module(name).main()
        assert (tmp_path / "out.png").stat().st_size > 5000
        printed, found = capsys.readouterr().out, []
        print(printed)  # For the report of a failure.
        for text in re.findall(r"(?:^\|.*\n)+", printed, re.MULTILINE):
            head, _, *rows = (
                [x.strip() for x in line[1:-1].split("|")] for line in text.splitlines()
            )
            found.append([dict(zip(head, row, strict=True)) for row in rows])
        return found

    return run


def numbers(cell):
    return [float(each) for each in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", cell)]


def value(cell):
    return numbers(cell)[0]


def assert_agree(first, second, rounding=0.0):
    """Two cells `mean ± error`, or exact numbers, are within four standard errors."""
    (a, error_a), (b, error_b) = ([*numbers(str(cell)), 0.0][:2] for cell in (first, second))
    assert abs(a - b) <= 4 * math.hypot(error_a, error_b) + rounding, (first, second)


def assert_mixed(rows):
    assert rows
    assert max(value(row["R-hat"]) for row in rows) < 1.05


def by_name(rows):
    return {next(iter(row.values())): row for row in rows}


def test_lotka_volterra(tables):
    samplers, rejection = tables("lotka_volterra")
    rows, mean = by_name(samplers), "Mean of log rate 1"
    for first, second in (
        ("HMC, Gaussian 10", "Slice, Gaussian 10"),
        ("Slice, ball 100", "ABC-MCMC, ball 100"),
    ):
        assert_mixed([rows[first], rows[second]])
        assert_agree(rows[first][mean], rows[second][mean])
    assert_mixed([rows["Constrained HMC, all data"]])
    for row in rejection:
        _, ours, theirs = map(value, row.values())
        assert (
            abs(ours - theirs) <= 4 * (ours + theirs) ** 0.5 + 3
        )  # Up to 3 fill no row of chains.
    assert value(rejection[0]["By plain NumPy"]) > 30


def test_generalised_lambda(tables):
    ((exact, default, wide, narrow),) = tables("generalised_lambda")
    assert_mixed([exact, default, wide, narrow])
    assert_agree(exact["Mean location"], default["Mean location"])
    truth = value(exact["Mean location"])
    assert abs(value(narrow["Mean location"]) - truth) < abs(value(wide["Mean location"]) - truth)


def test_gaussian_latent(tables):
    (rows,) = tables("gaussian_latent")
    assert_mixed(rows[1:])  # The first is the baseline that sticks.
    for row in rows[1:]:
        assert value(row["Worst mean"]) < 4
        assert abs(value(row["Sd ratio"]) - 1) < 0.03


def probit_log_variance(data, draws=20_000, functions=200):
    """Its posterior mean as `mean ± error`, from prior draws weighted by the likelihood."""
    rng, (count, size) = np.random.default_rng(0), data.features.shape
    variances, weights = rng.gamma(1.1, 10, draws), np.empty(draws)
    labels, places = data.counts.nonzero()
    for k, variance in enumerate(variances):
        points = data.features / rng.exponential(3, size)
        kernel = variance * np.exp(-cdist(points, points, "sqeuclidean") / 2)
        root = np.linalg.cholesky(kernel + 1e-8 * variance * np.eye(count))
        margins = (rng.standard_normal((functions, count)) @ root.T)[:, places] * (1 - 2 * labels)
        weights[k] = (ndtr(margins) ** data.counts[labels, places]).prod(1).mean()
    weights /= weights.sum()
    mean = weights @ np.log(variances)
    error = np.linalg.norm(weights * (np.log(variances) - mean))
    assert error < 0.05
    return f"{mean:.4f} ± {error:.4f}"


def test_gp_probit(tables):
    (rows,) = tables("gp_probit")
    exact = probit_log_variance(gp_probit.Biopsies.load(gp_probit.QUICK_ROWS))
    assert_mixed(rows[1:])  # The first is the baseline that sticks.
    for row in rows:
        assert_agree(row["Mean log variance"], exact)
    assert [value(row["Moves of u"]) == 1 for row in rows] == [False, False, True, True]


def test_fitzhugh_nagumo(tables):
    ((exact, constrained, standard),) = tables("fitzhugh_nagumo")
    assert_mixed([exact, constrained, standard])
    for name in ("sigma", "epsilon", "gamma", "beta"):
        assert_agree(constrained[name], standard[name])


def test_sir(tables):
    """Graham, Thiery & Beskos (2022), figure 4, has a recovery rate near 0.5."""
    (rows,) = tables("sir")
    assert_mixed(rows)
    assert 0.45 < value(by_name(rows)["gamma"]["Mean"]) < 0.55


def test_linear_gaussian(tables):
    (rows,), sd = tables("linear_gaussian"), float(manifolds.linear_covariance()[0, 0].sqrt())
    assert_mixed(rows)
    for row in rows:
        *_, mean, spread = row.values()
        assert_agree(mean, 0)
        assert abs(value(spread) / sd - 1) < 0.05


def test_bingham(tables):
    (rows,) = tables("bingham")
    assert_mixed(rows)
    for row in rows:
        assert_agree(row["Mean energy"], -998.75, rounding=0.005)


def test_torus(tables):
    (rows,) = tables("torus")
    for row in rows:
        assert_agree(row["Mean cos φ, exactly 0.25"], 0.25)
    assert value(rows[1]["Not reversible"]) > 1


def test_collaborative_filtering(tables):
    (rows,) = tables("collaborative_filtering")
    for constrained, free in zip(rows[::2], rows[1::2], strict=True):
        assert value(constrained["Growth"]) == 1 < value(free["Growth"])
        assert value(constrained["Held-out RMSE"]) < value(free["Held-out RMSE"])
        assert min(value(row["Accepted"]) for row in (constrained, free)) > 50


def test_limb_lengths(tables):
    ((exact, noisy),) = tables("limb_lengths")
    assert value(exact["Posterior mean, mm"]) < value(exact["Descent, one start, mm"])
    assert value(exact["Posterior mean, mm"]) < value(noisy["Posterior mean, mm"]) < 200


def test_boltzmann(tables):
    (rows,) = tables("boltzmann")
    assert max(value(row["RMSE of log Z"]) for row in rows) < 0.3
    assert max(value(row["RMSE of the mean"]) for row in rows[1:]) < 0.3


def test_mnist_evidence(tables):
    (rows,) = tables("mnist_evidence")
    for row in rows:
        assert value(row["Lower"]) < value(row["Estimate"]) < value(row["Upper"])
        assert value(row["Widest gap"]) < 1.5


@pytest.mark.filterwarnings("ignore:.*of the proposals diverged")
def test_radon(tables):
    """The model has a narrow ridge, where about 1% of `TemperedHMC`'s proposals diverge."""
    ((exact, *estimates),) = tables("radon")
    for row in estimates:
        assert_agree(row["log Z"], exact["log Z"], rounding=0.005)
        assert numbers(row["log Z"])[1] < 0.3


def test_exponential(tables):
    samplers, steps, gradients = tables("exponential")
    assert max(value(row["Persistent seeds"]) for row in samplers) < 0.1
    limit, *tried = (value(row["Total variation"]) for row in steps)
    assert min(tried) < limit
    widths = [value(row["Sd over the exact sd"]) for row in steps[1:]]
    assert widths[0] < 1 < widths[-1]
    mean, sd = numbers(gradients[1]["Synthetic gradient"])
    assert abs(mean + 7.3) < 0.6  # The paper's figure 2 has -7.3 ± 4.9.
    assert abs(sd - 4.9) < 0.6


def test_blowfly(tables):
    (walk, default), noise = tables("blowfly")
    for name in ("log P", "log δ", "log N₀"):
        assert_agree(walk[name], default[name])
    *_, wide, narrow = (value(row["Sd between seeds"]) for row in noise)
    assert narrow > 2 * wide  # A smooth model's would level off.


def test_logistic_regression(tables):
    """The sum of a pixel's two weights has a standard-normal posterior."""
    (rows,) = tables("logistic_regression")
    sums = {(row["Dynamics"], row["Gradient"]): value(row["Sd of the sums"]) for row in rows}
    assert abs(sums["SGNHT", "True"] - 1) < 0.1
    assert abs(sums["SGNHT", "SPSA, 10"] - 1) < 0.1
