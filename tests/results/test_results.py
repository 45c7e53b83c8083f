"""Results in files, in notebooks, in ArviZ and in pictures."""

import pickle
from pathlib import Path

import arviz
import matplotlib
import nbformat
import numpy as np
import pytest
import runs
import torch
from exact import quietly
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nbclient import NotebookClient
from runs import SHORT, assert_same, linear, run
from safetensors.torch import load_file, save_file

import dgm_infer as dgm
from dgm_infer.inference.plan import Request, make_plan

ROOT = Path(__file__).resolve().parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "result-1.safetensors"


@pytest.mark.parametrize("name", ["nuts", "blocks", "gibbs", "synthetic", "sde", "metropolis"])
def test_a_saved_result_is_whole(name, tmp_path):
    result = run(name, warmup=2)
    result.save(tmp_path / "result")
    loaded = dgm.load(str(tmp_path / "result"))
    assert_same(loaded, result)
    assert (loaded.sampler, str(loaded.summary())) == (result.sampler, str(result.summary()))
    assert torch.equal(loaded.completed(), result.completed())
    assert torch.equal(loaded.inputs, result.inputs)


def test_format_1_opens():
    result = dgm.load(FIXTURE)
    assert (result.sampler, result["z"].shape) == (dgm.HMC(), (8, 12, 3))
    torch.testing.assert_close(result["x"], result["z"] @ torch.tensor(runs.MATRIX).T)
    assert (result.completed() == torch.tensor(runs.DATA)).all()
    assert result.summary().labels == ["z[0]", "z[1]", "z[2]"]
    assert result.fit is None


def test_format_2_opens():
    """A batch of two complex spectra, of which the model cannot explain the second."""
    result = dgm.load(FIXTURE.with_name("result-2.safetensors"))
    torch.testing.assert_close(result["x"], torch.fft.fft(result["a"]))
    assert result.completed()[:, 0, 0, 1].tolist() == [1 + 1j, 30j]
    assert [fit.ok for fit in result.fit] == [True, False]


def test_format_3_opens():
    """Two modes that no chain crossed, whose weights the start knew."""
    result = dgm.load(FIXTURE.with_name("result-3.safetensors"))
    assert not (result["x"] > 0).diff(dim=1).any()
    heavy, light = result.summary().modes
    assert (heavy.weight, light.weight) == (0.75, 0.25)
    assert heavy.stderr < 0.03  # By chance alone it would be over 0.1.


def test_format_4_opens():
    """A batch of two, each with a level and with counts of which one is missing."""
    completed = dgm.load(FIXTURE.with_name("result-4.safetensors")).problem(1).completed()
    assert completed["level"].unique().tolist() == [2.0]
    assert completed["counts"][..., 1].unique().tolist() == [7.0]
    assert len(completed["counts"][..., 0].unique()) > 1


@settings(max_examples=30, derandomize=True, suppress_health_check=list(HealthCheck), deadline=None)
@given(st.floats(0, 0.9999))
def test_a_truncated_result_is_refused(tmp_path, share):
    data = FIXTURE.read_bytes()
    (tmp_path / "cut").write_bytes(data[: int(share * len(data))])
    with pytest.raises(dgm.ModelError, match="truncated"):
        dgm.load(tmp_path / "cut")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    save_file({"a": torch.ones(1)}, tmp_path / "weights")
    save_file(
        load_file(FIXTURE), tmp_path / "later", {"format": "dgm-infer result", "version": "5"}
    )
    quietly(linear(), checkpoint=tmp_path / "run", **SHORT)
    cases = {"pickle": "never opened", "weights": "other tensors", "later": "Upgrade"}
    for name, message in (cases | {"run": "checkpoint", "none": "Check the path"}).items():
        with pytest.raises(dgm.ModelError, match=message):
            dgm.load(tmp_path / name)
    with pytest.raises(dgm.ModelError, match="Cannot write"):
        dgm.load(FIXTURE).save(tmp_path / "no" / "folder")


def test_chosen_variables_are_all_that_is_kept():
    model = dgm.Simulator(lambda a, e: a + e.mean(), {"a": (), "e": (20_000,)})
    problem = dgm.condition(model, 1.0, noise=1.0)
    with pytest.raises(dgm.ModelError, match="`variables`"):
        quietly(problem, dgm.Independence(), chains=64, draws=2000)
    request = Request(dgm.Independence(), chains=64)
    with pytest.raises(dgm.ModelError, match="`variables`"):
        make_plan(problem, request)
    assert make_plan(problem, request._replace(keeps_inputs=False)).size.draws == 1000
    options = {"chains": 4, "draws": 10, "warmup": 0, "init": torch.zeros(20_001)}
    kept, whole = (
        quietly(problem, dgm.Independence(), variables=k, **options) for k in ("a", None)
    )
    assert list(kept) == kept.summary().labels == ["a"]
    assert torch.equal(kept["a"], whole["a"])
    for access in (lambda: kept.inputs, kept.completed):
        with pytest.raises(dgm.ModelError, match="not kept"):
            access()
    with pytest.raises(dgm.ModelError, match="Choose from"):
        quietly(linear(), variables=["y"])


def test_names_are_escaped_in_html():
    model = dgm.Simulator(lambda **named: sum(named.values()), {"<b>&": (), "c": ()})
    page = quietly(dgm.condition(model, 1.0, noise=1.0), **SHORT)._repr_html_()
    assert "<th>&lt;b&gt;&amp;</th>" in page
    assert "<b>" not in page


@pytest.mark.parametrize("batch", [False, True])
def test_arviz(batch):
    matplotlib.use("agg")
    data = np.where([True, False], runs.MANY if batch else runs.DATA, np.nan)
    result = quietly(linear(data, batch=batch), **SHORT | {"chains": 4})
    exported = result.to_arviz()
    assert {"diverging", "energy", "acceptance_rate", "step_size", "n_steps"} <= set(
        exported.sample_stats
    )
    np.testing.assert_array_equal(exported.observed_data["x"], data)
    table = arviz.summary(exported, round_to=8)
    np.testing.assert_allclose(table["mean"], result.summary()["mean"].flatten(), atol=1e-6)
    assert arviz.plot_trace(exported) is not None
    assert arviz.plot_pair(result.problem(0).to_arviz() if batch else exported) is not None


@pytest.mark.parametrize("shape", [(784,), (1, 6, 8), (3, 6, 8)], ids=str)
def test_pictures_are_plotted(shape):
    model = dgm.Decoder(lambda z: z[:, :1].tanh().expand(-1, np.prod(shape)).view(-1, *shape), 2)
    mask = np.arange(shape[-1]) < 2
    result = quietly(
        dgm.condition(model, np.zeros(shape), mask=mask, noise=9.0), dgm.Independence(), **SHORT
    )
    assert dgm.plot(result)._repr_png_().startswith(b"\x89PNG")


def test_paths_are_plotted_from_a_file(tmp_path):
    run("sde", warmup=2).save(tmp_path / "result")
    seen, state = dgm.plot(dgm.load(tmp_path / "result")).axes
    np.testing.assert_allclose(seen.lines[-1].get_ydata(), np.sin(np.arange(8.0)))
    assert len(state.lines[0].get_xdata()) == 17
    with pytest.raises(dgm.ModelError, match="ArviZ"):
        dgm.plot(dgm.load(FIXTURE))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inpainting", "simulator"])
def test_notebooks_run(name, tmp_path):
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for each in outputs for kind in each.get("data", {})}
    assert "ConvergenceWarning" not in str(outputs)
    assert "sampling" in str(outputs)
