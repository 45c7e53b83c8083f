"""The sampler and the problem of the architecture page, added from outside the package."""

import ast
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import runs
import torch
from exact import assert_gaussian, linear_posterior, quietly
from manual import run
from scipy.stats import multivariate_normal

import dgm_infer as dgm
from dgm_infer.adaptation.adapter import Adapter
from dgm_infer.adaptation.step_size import StepSize
from dgm_infer.smc.annealing import anneal, last_stage
from dgm_infer.smc.population import Population
from dgm_infer.targets.problem import TargetOptions
from dgm_infer.targets.transformed import TemperedTarget

VALUES = [0.5, 1.5, 2.0]
EXACT = linear_posterior(np.ones((3, 1)), np.array(VALUES), 1.0)


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**run("architecture.md"))


@pytest.fixture(scope="module")
def tuned_walk(page):
    class WalkAdapter(Adapter):
        def init(self, state):
            return StepSize(state.step_size, 10.0, 0.4)

        def step(self, tuning, state, window, rng):
            state, rate = super().step(tuning, state, window, rng)
            tuning.update(rate)
            return state._replace(step_size=tuning.value), rate

    @dataclass(frozen=True, kw_only=True)
    class TunedWalk(page.Walk):
        def adapter(self, kernel, ranks):
            return WalkAdapter(kernel, ranks)

    return TunedWalk(step_size=0.01)


def test_the_new_sampler_on_the_new_problem(page):
    assert_gaussian(page.result["mean"], *EXACT)


def test_the_new_sampler_on_the_library_s_problems(page):
    result = quietly(runs.linear(runs.MANY, batch=True), page.Walk(step_size=0.3), chains=64)
    for index, data in enumerate(runs.MANY):
        assert_gaussian(result["z"][index], *linear_posterior(runs.MATRIX, data, 0.4))
    density = dgm.Density(lambda x: -(x * x).sum(-1) / 2, 1)
    assert_gaussian(quietly(density, page.Walk(), draws=300)["x"], np.zeros(1), np.eye(1))
    with pytest.raises(dgm.ModelError, match="Walk needs positive noise"):
        quietly(runs.curved(0.0), page.Walk())
    with pytest.raises(dgm.ModelError, match="Walk cannot sample a `BlackBox`"):
        quietly(runs.box(), page.Walk())


@pytest.mark.parametrize(
    "sampler", [None, dgm.EllipticalSlice(), dgm.ABCImportance(), dgm.GibbsTempering()], ids=repr
)
def test_the_library_s_samplers_on_the_new_problem(sampler, page):
    result = quietly(page.NormalMean(VALUES), sampler, chains=32, draws=200)
    assert_gaussian(result["mean"], *EXACT)


@pytest.mark.parametrize("sampler", [dgm.ConstrainedHMC(), dgm.ABCRejection(), dgm.SyntheticMCMC()])
def test_the_new_problem_refuses_what_it_cannot_offer(sampler, page):
    with pytest.raises(dgm.ModelError, match=r"Use `|leave `sampler` out"):
        quietly(page.NormalMean(VALUES), sampler)


def test_the_evidence_of_the_new_problem(page):
    found = dgm.evidence(page.NormalMean(VALUES), seed=0, progress=False)
    # The energy lacks the constants of four normal densities.
    exact = multivariate_normal(cov=np.eye(3) + 1).logpdf(VALUES) + 2 * np.log(2 * np.pi)
    assert abs(found.log_z - exact) < 4 * found.stderr < 0.1


def test_check(page, capsys):
    for problem in (page.NormalMean(VALUES), runs.linear()):
        dgm.check(problem, page.Walk())
        assert "Walk, because it was asked for" in capsys.readouterr().out


def test_an_adapter_tunes_the_new_kernel(page, tuned_walk):
    result = quietly(page.NormalMean(VALUES), tuned_walk, warmup=60, draws=200)
    assert abs(result.stats["acceptance_rate"].mean() - 0.4) < 0.05
    assert_gaussian(result["mean"], *EXACT)


def test_a_checkpoint_resumes_them_exactly(page, tuned_walk, tmp_path):
    def sample(path, values=VALUES):
        return quietly(page.NormalMean(values), tuned_walk, checkpoint=path, **runs.SHORT)

    whole, copies = runs.with_copies(sample, tmp_path, (0, 7, 35))
    for copy in copies:
        runs.assert_same(sample(copy), whole)
    with pytest.raises(dgm.ModelError, match="another model"):
        sample(copies[0], [0.5, 1.5, 2.1])


def test_a_saved_result_opens_with_or_without_their_code(page, tmp_path):
    page.result.save(path := tmp_path / "result")
    runs.assert_same(dgm.load(path), page.result)
    assert dgm.load(path).sampler == page.Walk()
    code = "import sys, dgm_infer as dgm; print(dgm.load(sys.argv[1])['mean'].shape)"
    shown = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert shown.strip() == str(page.result["mean"].shape)


def test_smc_moves_the_new_kernel(page):
    target = TemperedTarget(page.NormalMean(VALUES).target(TargetOptions()))
    kernel, rng = page.Walk().build(target), torch.Generator().manual_seed(0)
    particles = torch.randn(8192, 1, dtype=torch.float64, generator=rng)
    stage = last_stage(
        anneal(Population(Adapter(kernel), kernel.init(particles), 10), 1.0, rng), None
    )
    assert stage.beta.tolist() == [1.0]
    assert_gaussian(stage.particles.view(32, -1, 1), *EXACT)


@pytest.mark.parametrize("name", ["plan", "loop", "gathering", "check", "sample", "identity"])
def test_the_plan_and_the_loop_know_no_kind_of_problem_or_sampler(name):
    source = (Path(dgm.__file__).parent / "inference" / f"{name}.py").read_text()
    imports = [x.module for x in ast.walk(ast.parse(source)) if isinstance(x, ast.ImportFrom)]
    shared = {"base", "problem", "metadata", "memory", "edges", "choice", "chains", "serialisation"}
    for module in imports:
        _, folder, part, *_ = [*module.split("."), "", ""]
        assert folder != "sde"
        assert folder not in ("targets", "samplers") or part in shared, module
