"""Large models stay within memory, or are refused at once."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from exact import quietly
from torch.distributions import Gamma
from torch.utils._python_dispatch import TorchDispatchMode

import dgm_infer as dgm
from dgm_infer.generators import cost
from dgm_infer.results import variables

WIDE = 3000
GAINS = torch.linspace(0.5, 1.5, WIDE)


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor):
            size = output.untyped_storage().nbytes() // output.element_size()
            self.entries = max(self.entries, size)
        return output


def wide(z):
    return (z[:, :1] * GAINS).tanh() + z[:, 1:2] * GAINS.flip(0) + z[:, 2:]


@pytest.mark.parametrize("exact", [0, 1])
def test_no_matrix_is_observed_by_observed(exact, monkeypatch):
    monkeypatch.setattr(cost, "CPU_BUDGET", 2**21)
    noise = torch.ones(WIDE).masked_fill(torch.arange(WIDE) < exact, 0.0)
    problem = dgm.condition(dgm.Decoder(wide, 3), torch.zeros(WIDE), noise=noise)
    with Largest() as largest:
        result = quietly(problem, dgm.ConstrainedHMC(), chains=2, draws=2, warmup=2, init=[0.0] * 3)
    assert result.stats["acceptance_rate"].max() > 0
    assert WIDE < largest.entries < WIDE**2 / 10


def test_what_cannot_fit_is_refused_before_the_model_has_done_much():
    rows = []

    def decode(z):
        rows.append(len(z))
        return z.repeat(1, 50)

    problem = dgm.condition(dgm.Decoder(decode, 4096), torch.zeros(204_800), noise=1.0)
    with pytest.raises(dgm.ModelError, match=r"about [\d,.]+ GiB, past .* for Jacobians.*HMC\(\)"):
        quietly(problem, dgm.ConstrainedHMC())
    assert max(rows) <= 3


def test_too_many_images_are_not_decoded_at_once(monkeypatch):
    monkeypatch.setattr(variables, "KEPT_BYTES", 0)
    monkeypatch.setattr(variables, "MAX_BYTES", 10_000)
    problem = dgm.condition(dgm.Decoder(wide, 3), torch.zeros(WIDE), noise=1.0)
    result = quietly(problem, chains=2, draws=2, warmup=0, init=[0.0] * 3)
    assert result["z"].shape == (2, 2, 3)
    with pytest.raises(dgm.ModelError, match=r"past the limit.*Decode some"):
        result.completed()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["hmc", "constrained"])
def test_a_dcgan_samples_in_under_4_gb(sampler):
    root = Path(__file__).resolve().parents[2]
    script = root / "tests" / "support" / "dcgan_memory.py"
    command = [sys.executable, script, sampler, "--chains", "2", "--skip-start"]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    print(printed)
    found = re.search(r"(\d+)% accepted.*off by (\S+); peak (\d+)", printed, re.DOTALL)
    accepted, error, megabytes = map(float, found.groups())
    assert accepted > 20
    assert error < 0.1
    assert megabytes < 4000


class Endless(dgm.Generator):
    def __init__(self):
        super().__init__()
        self.input_dim = 10**9


@pytest.mark.parametrize(
    "call",
    [
        lambda: dgm.Decoder(torch.tanh, 10**9),
        lambda: dgm.Decoder(torch.tanh, (1000, 1000, 1000)),
        lambda: dgm.Simulator(lambda e: e.sum(), {"e": (10**9,)}),
        lambda: dgm.Simulator(lambda e: e.sum(), {"e": Gamma(1.0, 1.0).expand([10**9])}),
        lambda: dgm.SDE(torch.neg, torch.diag, params={"a": (10**9,)}, initial=[0.0], times=[1]),
        lambda: Endless().simulate(),
        lambda: dgm.condition(Endless(), 1.0),
        lambda: dgm.Decoder(torch.tanh, 1).simulate(10**9),
        lambda: dgm.pretrained("mnist-vae").simulate(10**7),
    ],
)
def test_huge_models_and_simulations_are_refused_before_anything_is_allocated(call):
    with Largest() as largest, pytest.raises(dgm.ModelError, match="past the limit"):
        call()
    assert largest.entries < 10**6


def test_simulate_works_in_chunks_where_the_model_is_wide_inside(monkeypatch):
    model = dgm.Decoder(lambda z: wide(z).mean(-1), 3)
    expected = model.simulate(1000, seed=0)
    monkeypatch.setattr("dgm_infer.generators.base.UNCHUNKED_BYTES", 10**6)
    with Largest() as largest:
        torch.testing.assert_close(model.simulate(1000, seed=0), expected)
    assert largest.entries < 100 * WIDE
