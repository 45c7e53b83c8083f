"""What a user sees of a run."""

import copy
import re
import signal

import numpy as np
import pytest
import torch
from exact import CURVED, TWO_MODES, quietly, small_network
from torch import nn

import dgm_infer as dgm
from dgm_infer.results import variables
from dgm_infer.samplers.chains import Chains
from dgm_infer.samplers.tempering import pilot

SHORT = {"chains": 4, "draws": 10, "warmup": 10}
BOTH = pytest.mark.parametrize(
    "sampler", [dgm.HMC(), dgm.ConstrainedHMC()], ids=["hmc", "constrained"]
)


def image_problem(module=None):
    module = module or small_network(3, 6).append(nn.Unflatten(-1, (2, 3)))
    image = torch.tensor([[0.1, 0.2, torch.nan], [0.4, 0.5, 0.6]], dtype=torch.float64)
    mask = torch.tensor([[True], [False]])
    return dgm.condition(dgm.Decoder(module, 3, noise=0.3), image, mask=mask)


@BOTH
def test_the_seed_fixes_the_draws_and_global_state_is_left(sampler):
    problem, state = image_problem(), torch.get_rng_state()
    first, again, other, fresh = (
        quietly(problem, sampler, seed=seed, **SHORT)["z"] for seed in (1, 1, 2, None)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert not torch.equal(first, fresh)
    dgm.pretrained("mnist-vae").simulate(1)
    assert torch.equal(torch.get_rng_state(), state)


@BOTH
def test_the_users_module_is_left_as_it_was(sampler):
    module = nn.Sequential(
        nn.Linear(3, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Unflatten(1, (2, 3))
    )
    before = copy.deepcopy(module.state_dict())
    with torch.inference_mode():
        result = quietly(image_problem(module), sampler, **SHORT)
    assert result.stats["accepted"].any()
    assert module.training
    assert all(p.requires_grad and p.grad is None for p in module.parameters())
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_shapes_and_completion():
    problem = image_problem()
    result = quietly(problem, **SHORT)
    assert list(result) == ["z", "x"]
    assert result["z"].shape == (4, 10, 3)
    assert {value.shape for value in result.stats.values()} == {(4, 10)}
    completed = result.completed()
    assert completed.shape == (4, 10, 2, 3)
    assert (completed[..., 0, :2] == torch.tensor([0.1, 0.2], dtype=torch.float64)).all()
    assert torch.equal(completed.flatten(2)[..., 2:], result["x"].flatten(2)[..., 2:])
    torch.testing.assert_close(result["x"], problem.generator(result.inputs)["x"])
    with pytest.raises(KeyError, match="'z', 'x'"):
        result["y"]


def test_large_variables_are_decoded_by_the_model_as_it_was(monkeypatch):
    monkeypatch.setattr(variables, "KEPT_BYTES", 0)
    module = small_network(3, 6).append(nn.Unflatten(-1, (2, 3)))
    bare = module[0].weight.detach()[0]
    models = module, lambda z: module(z), lambda z: module(z) + bare
    copied, borrowed, enclosed = (quietly(image_problem(m), **SHORT) for m in models)
    before = [copied["x"], borrowed["x"]]
    nn.init.zeros_(module[0].weight)
    assert all(map(torch.equal, [copied["x"], borrowed["x"]], before))
    with pytest.raises(dgm.ModelError, match="changed since sampling"):
        enclosed["x"]


def test_summary_of_a_known_posterior():
    problem = dgm.condition(dgm.Decoder(lambda z: z, 2), [1.0, np.nan], noise=1.0)
    result = dgm.sample(problem, seed=0, progress=False)
    table = result.summary()
    assert table.labels == ["z[0]", "z[1]"]
    assert ((table["mean"] - torch.tensor([0.5, 0.0])).abs() < 4 * table["mcse"]).all()
    np.testing.assert_allclose(table["sd"], [0.5**0.5, 1], rtol=0.03)
    np.testing.assert_allclose(table["mcse"], table["sd"] / table["ess_bulk"].sqrt(), rtol=0.1)
    assert table["r_hat"].max() < 1.02
    header = " ".join(str(table).splitlines()[1].split())
    assert header == "mean sd mcse ess_bulk ess_tail r_hat"
    assert result.summary("x").labels == ["x[0]", "x[1]"]


def test_one_chain_can_be_diagnosed():
    result = dgm.sample(image_problem(), chains=1, draws=6000, seed=0, progress=False)
    assert result.summary()["r_hat"].max() < 1.02


@pytest.mark.parametrize(
    ("noise", "expected"), [(0, dgm.ConstrainedHMC), (1e-4, dgm.ConstrainedHMC), (0.5, dgm.HMC)]
)
def test_the_choice_of_sampler_and_the_bars_are_shown(noise, expected, capsys):
    result = quietly(CURVED.problem(noise), progress=True, **SHORT)
    printed = capsys.readouterr()
    assert type(result.sampler) is expected
    assert f"Using {expected.__name__}: {result.reason}" in printed.err
    assert all(f"{stage}:" in printed.err for stage in ("start", "warm-up", "sampling"))
    assert not printed.out


def test_no_progress_is_silent(capsys):
    quietly(image_problem(), **SHORT)
    assert capsys.readouterr() == ("", "")


EITHER_SIDE = torch.tensor([[1.5, 0.0], [-0.9, 0.0]]).repeat(64, 1)  # With `init` nothing jumps.


@pytest.mark.parametrize(
    ("problem", "sampler", "options", "message"),
    [
        (TWO_MODES.problem(0.05), None, {"draws": 100, "init": EITHER_SIDE}, "2 separate modes"),
        (CURVED.problem(1.0), dgm.HMC(step_size=1e4), {"draws": 20}, "never moved.*failed"),
        (CURVED.problem(1.0), None, {"draws": 3}, "too few"),
        (CURVED.problem(1.0), None, {"chains": 1, "draws": 20}, "`draws`"),
    ],
)
def test_untrustworthy_runs_warn(problem, sampler, options, message, monkeypatch):
    monkeypatch.setattr("dgm_infer.modes.redraws.MOST_REDRAWS", 0)  # They would cross the modes.
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        dgm.sample(problem, sampler, seed=0, warmup=50, progress=False, **options)
    assert any(re.search(message, str(each.message)) for each in caught)


def interrupt_at(monkeypatch, call):
    """At this iteration of any chains, in warm-up or after it."""
    calls = iter(range(10**6))

    def interrupting(method):
        def iterate(*arguments):
            if next(calls) == call:
                signal.raise_signal(signal.SIGINT)
            return method(*arguments)

        return iterate

    for name in ("warm_up", "step"):
        monkeypatch.setattr(Chains, name, interrupting(getattr(Chains, name)))


@BOTH
def test_ctrl_c_returns_the_draws_so_far(sampler, monkeypatch):
    whole = quietly(image_problem(), sampler, **SHORT)
    interrupt_at(monkeypatch, 16)
    with pytest.warns(dgm.ConvergenceWarning) as caught:
        part = dgm.sample(image_problem(), sampler, seed=0, progress=False, **SHORT)
    assert "6 of 10 draws" in str(caught[0].message)
    assert torch.equal(part["z"], whole["z"][:, :6])
    assert part.stats["energy"].shape == (4, 6)


def test_ctrl_c_before_any_draw_interrupts(monkeypatch):
    interrupt_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        quietly(image_problem(), **SHORT)


def test_ctrl_c_in_evidence_is_reported(monkeypatch):
    def run(call):
        with monkeypatch.context() as patch:
            interrupt_at(patch, call)
            dgm.evidence(image_problem(), dgm.GibbsTempering(), seed=0, progress=False, **SHORT)

    with pytest.raises(KeyboardInterrupt):
        run(pilot.WARMUP + 3)  # Among the pilot's draws, which are not the user's.
    with pytest.warns(dgm.ConvergenceWarning, match="rests on 6 of 10 draws"):
        run(pilot.WARMUP + pilot.DRAWS + 16)
